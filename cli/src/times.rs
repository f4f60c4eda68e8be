//! Times as `touch` reads them and `ls` and `stat` print them, in the local zone.

use std::sync::LazyLock;

use farwalk_client::Timestamp;
use jiff::{Span, ZonedDateTime, civil::DateTime, tz::TimeZone};

const HALF_A_YEAR: i64 = 31_556_952 / 2;

static ZONE: LazyLock<TimeZone> = LazyLock::new(TimeZone::system);

/// A time outside the calendar's range is printed as seconds since 1970.
fn formatted(time: Timestamp, format: &str) -> String {
    match jiff::Timestamp::new(time.seconds(), time.nanos() as i32) {
        Ok(time) => time.to_zoned_datetime(ZONE.clone()).strftime(format).to_string(),
        Err(_) => time.seconds().to_string(),
    }
}

/// To the minute if it is recent, and else to the day.
pub(crate) fn brief(time: Timestamp) -> String {
    // The server's clock may be a little ahead.
    let is_recent = (-60..HALF_A_YEAR).contains(&Timestamp::now().seconds().saturating_sub(time.seconds()));
    formatted(time, if is_recent { "%b %e %H:%M" } else { "%b %e  %Y" })
}

pub(crate) fn full(time: Timestamp) -> String {
    formatted(time, "%Y-%m-%d %H:%M:%S.%N %z")
}

/// Parses the argument of `touch -d`.
pub(crate) fn date(text: &str) -> Result<Timestamp, &'static str> {
    let from_now = |span: &str| Some(ZonedDateTime::now().checked_add(span.parse::<Span>().ok()?).ok()?.timestamp());
    let parsed = match text.trim() {
        "now" | "today" => Some(jiff::Timestamp::now()),
        "yesterday" => from_now("1 day ago"),
        "tomorrow" => from_now("1 day"),
        text => match text.strip_prefix('@') {
            Some(seconds) => since_1970(seconds),
            None => absolute(text).or_else(|| from_now(text)),
        },
    };
    parsed.map(convert).ok_or("expected a time such as 2024-02-29, '2024-02-29 13:05:00', @1709211900 or '2 hours ago'")
}

fn absolute(text: &str) -> Option<jiff::Timestamp> {
    let text = text.replace(" UTC", "Z").replace(" +", "+").replace(" -", "-");
    text.parse().ok().or_else(|| local(text.parse().ok()?))
}

fn since_1970(seconds: &str) -> Option<jiff::Timestamp> {
    let (whole, fraction) = seconds.split_once('.').unwrap_or((seconds, ""));
    let digits = format!("{whole}{:0<9.9}", fraction);
    jiff::Timestamp::from_nanosecond(digits.parse().ok().filter(|_| !whole.is_empty())?).ok()
}

/// Parses the argument of `touch -t`.
pub(crate) fn stamp(text: &str) -> Result<Timestamp, &'static str> {
    let (minutes, seconds) = text.split_once('.').unwrap_or((text, "00"));
    let year = match minutes.len() {
        8 => ZonedDateTime::now().year().to_string(),
        10 => if minutes < "69" { "20" } else { "19" }.into(),
        _ => String::new(),
    };
    let digits = format!("{year}{minutes}{seconds}");
    let parsed = DateTime::strptime("%Y%m%d%H%M%S", &digits).ok().filter(|_| digits.len() == 14 && seconds.len() == 2);
    parsed.and_then(local).map(convert).ok_or("expected [[CC]YY]MMDDhhmm[.ss]")
}

fn local(time: DateTime) -> Option<jiff::Timestamp> {
    Some(time.to_zoned_datetime(ZONE.clone()).ok()?.timestamp())
}

fn convert(time: jiff::Timestamp) -> Timestamp {
    let nanos = time.as_nanosecond();
    Timestamp::new(nanos.div_euclid(1_000_000_000) as i64, nanos.rem_euclid(1_000_000_000) as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_keep_their_nanoseconds_and_offsets() {
        assert_eq!(date("@-1.25"), Ok(Timestamp::new(-2, 750_000_000)));
        assert_eq!(date("1970-01-01 01:00:01.000000002 +0100"), Ok(Timestamp::new(1, 2)));
        assert_eq!(date("1970-01-02 00:00 UTC"), Ok(Timestamp::new(86_400, 0)));
        assert_eq!(date(&full(Timestamp::new(1 << 30, 5))), Ok(Timestamp::new(1 << 30, 5)));
        assert_eq!(stamp("2402291305.07"), date("2024-02-29 13:05:07"));
        assert_eq!(stamp("202402290000"), date("2024-02-29"));
        assert!(date("2 hours ago").unwrap() < date("now").unwrap());
        for bad in ["", "@", "@1.x", "01/02/2024", "2023-02-29"] {
            assert!(date(bad).is_err() && stamp(bad).is_err(), "{bad}");
        }
    }
}
