//! Printing bytes that a user chose.

use std::fmt::{self, Write};

/// Displays any bytes on one line, with nothing that a terminal or a log reader would act on.
///
/// Control characters, direction overrides and bytes that are not UTF-8 become `\xNN`, and a
/// backslash is doubled, so two different names never print alike.
#[derive(Clone, Copy, Debug)]
pub struct Escaped<'a>(pub &'a [u8]);

impl Escaped<'_> {
    /// Displays a message as safely, but leaves backslashes alone: it may quote escaped names.
    #[doc(hidden)]
    pub fn prose(message: &str) -> impl fmt::Display {
        fmt::from_fn(move |f| message.chars().try_for_each(|c| write_harmless(f, c)))
    }
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                if c == '\\' { f.write_str("\\\\")? } else { write_harmless(f, c)? }
            }
            write_hex(f, chunk.invalid())?;
        }
        Ok(())
    }
}

fn write_harmless(f: &mut fmt::Formatter<'_>, c: char) -> fmt::Result {
    match c {
        '\n' => f.write_str("\\n"),
        '\t' => f.write_str("\\t"),
        _ if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') => {
            write_hex(f, c.encode_utf8(&mut [0; 4]).as_bytes())
        }
        _ => f.write_char(c),
    }
}

fn write_hex(f: &mut fmt::Formatter<'_>, bytes: &[u8]) -> fmt::Result {
    bytes.iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_and_stray_bytes_are_escaped() {
        assert_eq!(Escaped(b"R\xe9sa\n\x1b[2J\\").to_string(), r"R\xe9sa\n\x1b[2J\\");
        assert_eq!(Escaped("é\u{202e}".as_bytes()).to_string(), r"é\xe2\x80\xae");
        assert_eq!(Escaped::prose("a\\x1b\r").to_string(), r"a\x1b\x0d");
    }
}
