//! Sizes as coreutils reads and prints them.

/// Rounds up to at most three digits and a letter, as `ls -h` does.
pub(crate) fn human(bytes: u64) -> String {
    let (bytes, mut unit) = (u128::from(bytes), 1);
    for letter in ["", "K", "M", "G", "T", "P", "E"] {
        match ((bytes * 10).div_ceil(unit), bytes.div_ceil(unit)) {
            (tenths @ ..100, _) if unit > 1 => return format!("{}.{}{letter}", tenths / 10, tenths % 10),
            (_, whole @ ..1024) => return format!("{whole}{letter}"),
            _ => unit *= 1024,
        }
    }
    bytes.to_string()
}

/// Parses a number of bytes. `K` and `KiB` are 1024, `KB` is 1000, and so on up to `E`.
pub(crate) fn parse(text: &str) -> Result<u64, &'static str> {
    let (digits, suffix) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = || {
        let Some((letter, rest)) = suffix.split_at_checked(1) else { return suffix.is_empty().then_some(1) };
        let power = "KMGTPE".find(&letter.to_ascii_uppercase())? as u32 + 1;
        match rest {
            "" | "iB" => Some(1024_u64.pow(power)),
            "B" => Some(1000_u64.pow(power)),
            _ => None,
        }
    };
    let bytes = digits.parse::<u64>().ok().zip(unit()).and_then(|(number, unit)| number.checked_mul(unit));
    bytes.ok_or("expected a size below 16E, such as 4096, 10K, 5MB or 1T")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_rounded_up() {
        let printed = [0, 1023, 1024, 1025, 10239, 10241, (1 << 20) - 1, u64::MAX].map(human);
        assert_eq!(printed, ["0", "1023", "1.0K", "1.1K", "10K", "11K", "1.0M", "16E"]);
    }

    #[test]
    fn suffixes_are_binary_unless_they_end_in_b() {
        assert_eq!(["7", "2k", "2KiB", "2KB", "1T"].map(parse), [7, 2048, 2048, 2000, 1 << 40].map(Ok));
        for bad in ["", "K", "1X", "1.5K", "16E", "1é", "-1"] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }
}
