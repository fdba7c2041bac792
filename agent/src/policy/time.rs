//! An instant, in the spellings that people and YAML tools write.
//!
//! jiff reads RFC 3339 and RFC 2822. The other spellings are rewritten as RFC 3339 first. A time
//! without a zone is never guessed at, because the author's zone and the node's often differ.

use jiff::Timestamp;
use jiff::civil::DateTime;

const WANTED: &str = "is not a date and time with a zone, such as 2027-01-31T18:00:00Z";
const MONTHS: [&str; 12] =
    ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"];

/// The error is a phrase to put after the quoted text.
pub(crate) fn parse(text: &str) -> Result<Timestamp, String> {
    if let Ok(time) = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text) {
        // RFC 2822 reads a zone name that it does not know as UTC.
        let zone = text.split_whitespace().find(|word| word.starts_with(['+', '-']));
        let zone = zone.or(text.split_whitespace().last()).unwrap_or_default();
        return offset(&zone.to_ascii_uppercase()).map(|_| time);
    }
    let text = text.trim().to_ascii_uppercase().replace('\u{2212}', "-");
    let text = from_date_command(&text).unwrap_or(text);
    let (date, rest) = split(&text, |c| c.is_ascii_digit() || matches!(c, '-' | '/'));
    let [year, month, day] = date_parts(date).ok_or(WANTED)?;
    let date = format!("{year}-{month:0>2}-{day:0>2}");
    if rest.is_empty() || is_utc(rest.trim()) {
        let zone = if rest.is_empty() { " and no time zone" } else { "" };
        return Err(format!(
            "has no time of day{zone}; write {date}T00:00:00Z for midnight in UTC"
        ));
    }
    let rest = rest.trim_start().trim_start_matches(['T', '_']).trim_start();
    let (clock, zone) = split(rest, |c| c.is_ascii_digit() || matches!(c, ':' | '.' | ','));
    let (clock, fraction) = clock.split_once(['.', ',']).unwrap_or((clock, "0"));
    let [hour, minute, second] = clock_parts(clock).ok_or(WANTED)?;
    let fraction = fraction.get(..9).unwrap_or(fraction);
    // ISO 8601 writes the end of a day as 24:00.
    let is_midnight =
        hour == "24" && [minute, second, fraction].concat().bytes().all(|b| b == b'0');
    let hour = if is_midnight { "0" } else { hour };
    let local = format!("{date}T{hour:0>2}:{minute:0>2}:{second:0>2}.{fraction:0<1}");
    let invalid = |error: jiff::Error| format!("is not a valid time: {error}");
    let mut local: DateTime = local.parse().map_err(invalid)?;
    if is_midnight {
        local = local.tomorrow().map_err(invalid)?;
    }
    if zone.trim().is_empty() {
        return Err(format!(
            "has no time zone; write {local}Z for UTC, or add an offset such as +01:00"
        ));
    }
    let offset = offset(zone)?;
    // People write the last day of 9999 for "never", and jiff ends a day before it.
    if local.date() >= jiff::civil::date(9999, 12, 29) {
        return Ok(Timestamp::MAX);
    }
    format!("{local}{offset}").parse().map_err(invalid)
}

fn split(text: &str, belongs: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !belongs(c)).unwrap_or(text.len()))
}

fn is_number(text: &str, digits: std::ops::RangeInclusive<usize>) -> bool {
    digits.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_utc(zone: &str) -> bool {
    matches!(zone, "Z" | "UTC" | "GMT" | "UT")
}

/// Reorders what `date` prints: `SUN JAN 31 18:00:00 UTC 2027`.
fn from_date_command(text: &str) -> Option<String> {
    let words: Vec<&str> = text.split_whitespace().collect();
    let [_, month, day, clock, zone @ .., year] = &words[..] else { return None };
    let month = MONTHS.iter().position(|name| name == month)? + 1;
    Some(format!("{year}-{month}-{day} {clock} {}", zone.join(" ")))
}

/// Reads `2027-01-31`, `2027-1-31`, `2027/01/31` or `20270131`.
fn date_parts(date: &str) -> Option<[&str; 3]> {
    let parts: [&str; 3] = match is_number(date, 8..=8) {
        true => [&date[..4], &date[4..6], &date[6..]],
        false => Vec::from_iter(date.split(['-', '/'])).try_into().ok()?,
    };
    let is_valid = is_number(parts[0], 4..=4) && parts[1..].iter().all(|n| is_number(n, 1..=2));
    is_valid.then_some(parts)
}

/// Reads `18:00:00`, `8:00`, `180000`, `1800` or `18`.
fn clock_parts(clock: &str) -> Option<[&str; 3]> {
    let mut parts: Vec<&str> = match is_number(clock, 4..=4) || is_number(clock, 6..=6) {
        true => (0..clock.len()).step_by(2).map(|at| &clock[at..at + 2]).collect(),
        false => clock.split(':').collect(),
    };
    parts.resize(parts.len().max(3), "0");
    parts.try_into().ok().filter(|parts: &[&str; 3]| parts.iter().all(|n| is_number(n, 1..=2)))
}

/// Rewrites a zone as `+01:00`. A name may follow an offset, as Go, Java and JavaScript write it:
/// `+0100 CET`, `+01:00[Europe/Paris]`, `GMT+0100 (CET)`.
fn offset(zone: &str) -> Result<String, String> {
    let zone = zone.trim();
    let (name, rest) = split(zone, |c| c.is_ascii_alphabetic());
    if matches!(name, "AM" | "PM") {
        return Err("has AM or PM; use the 24-hour clock and a time zone".into());
    }
    let is_comment = |rest: &str| rest.is_empty() || rest.starts_with([' ', '[', '(']);
    let signed = rest.trim_start();
    let Some(unsigned) = signed.strip_prefix(['+', '-']) else {
        return match name {
            _ if is_utc(name) && is_comment(rest) => Ok("Z".into()),
            _ if name.is_empty() && !rest.starts_with('[') => Err(WANTED.into()),
            _ => Err("names its time zone, which can be ambiguous; write Z for UTC, or an offset \
                      such as +01:00"
                .into()),
        };
    };
    let (digits, rest) = split(unsigned, |c| c.is_ascii_digit() || c == ':');
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() > 2 => digits.split_at(digits.len() - 2),
        None => (digits, "00"),
    };
    let is_valid = is_number(hours, 1..=2) && is_number(minutes, 2..=2) && is_comment(rest);
    match is_valid && (name.is_empty() || is_utc(name)) {
        true => Ok(format!("{}{hours:0>2}:{minutes}", &signed[..1])),
        false => Err("has no valid time zone; write Z for UTC, or an offset such as +01:00".into()),
    }
}
