//! A number of bytes, read and written as a Kubernetes quantity.

use std::fmt;
use std::str::FromStr;

/// It displays exactly, as `10Mi`, `1.5G` or `1234`, so what is shown can be put in a policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Quantity(pub u64);

/// From the largest to the smallest.
const UNITS: [(&str, u64); 12] = [
    ("Ei", 1 << 60),
    ("E", 10u64.pow(18)),
    ("Pi", 1 << 50),
    ("P", 10u64.pow(15)),
    ("Ti", 1 << 40),
    ("T", 10u64.pow(12)),
    ("Gi", 1 << 30),
    ("G", 10u64.pow(9)),
    ("Mi", 1 << 20),
    ("M", 10u64.pow(6)),
    ("Ki", 1 << 10),
    ("k", 10u64.pow(3)),
];

const WANTED: &str = "is not a number of bytes, such as 10Mi, 1G or 4096";

impl Quantity {
    /// Kubernetes's own limit.
    pub const MAX: u64 = i64::MAX as u64;

    /// For a measured amount: rounded down to one decimal of a binary unit, such as `9.5Mi`.
    pub fn rounded(self) -> String {
        let unit = UNITS.iter().find(|(name, size)| name.ends_with('i') && self.0 >= *size);
        let Some((name, size)) = unit else { return self.0.to_string() };
        in_tenths(u128::from(self.0) * 10 / u128::from(*size), name)
    }
}

fn in_tenths(tenths: u128, unit: &str) -> String {
    match tenths % 10 {
        0 => format!("{}{unit}", tenths / 10),
        rest => format!("{}.{rest}{unit}", tenths / 10),
    }
}

impl fmt::Display for Quantity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tenths = u128::from(self.0) * 10;
        let units = UNITS.iter().filter(|(_, size)| self.0 >= *size);
        let exact = units.filter(|(_, size)| tenths % u128::from(*size) == 0);
        let spellings = exact.map(|(name, size)| in_tenths(tenths / u128::from(*size), name));
        f.pad(&spellings.min_by_key(String::len).unwrap_or_else(|| self.0.to_string()))
    }
}

impl FromStr for Quantity {
    /// A phrase to put after the quoted text.
    type Err = String;

    /// A fraction of a byte, as in `1.1Ki`, is dropped, so a limit is never above what was written.
    fn from_str(text: &str) -> Result<Self, String> {
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
        let end = unsigned.find(|c: char| !c.is_ascii_digit() && c != '.');
        let (number, suffix) = unsigned.split_at(end.unwrap_or(unsigned.len()));
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if fraction.contains('.') || whole.len() + fraction.len() == 0 {
            return Err(WANTED.into());
        }
        if text.starts_with('-') {
            return Err("is negative; give a number of bytes, such as 10Mi".into());
        }
        if unsigned == whole && whole.len() > 1 && whole.starts_with('0') {
            return Err("has a leading zero, which some tools read as octal; remove it".into());
        }
        let unit = UNITS.iter().find(|(name, _)| *name == suffix).map(|(_, size)| *size);
        let exponent = match suffix.strip_prefix(['e', 'E']).map(str::parse::<i16>) {
            _ if unit.is_some() || suffix.is_empty() => 0,
            Some(Ok(exponent)) => exponent,
            _ => return Err(unknown_suffix(number, suffix)),
        };

        let digits = whole.bytes().chain(fraction.bytes()).map(|digit| u128::from(digit - b'0'));
        let point = whole.len() as isize + isize::from(exponent);
        let zeros = |count: isize| std::iter::repeat_n(0, count.max(0) as usize);
        let padding = point - (whole.len() + fraction.len()) as isize;
        let digits: Vec<u128> = zeros(-point).chain(digits).chain(zeros(padding)).collect();
        let (whole, fraction) = digits.split_at(point.max(0) as usize);
        if unit.is_none() && fraction.iter().any(|digit| *digit != 0) {
            return Err("is not a whole number of bytes; is a unit such as Mi missing?".into());
        }
        let size = u128::from(unit.unwrap_or(1));
        let part = fraction.iter().rfold(0, |carry, digit| (digit * size + carry) / 10);
        let units = whole.iter().try_fold(0u128, |sum, d| sum.checked_mul(10)?.checked_add(*d));
        let bytes = units.and_then(|units| units.checked_mul(size)?.checked_add(part));
        let bytes = bytes.filter(|bytes| *bytes <= Self::MAX.into());
        bytes.map(|bytes| Self(bytes as u64)).ok_or_else(|| "is too large; stay below 8Ei".into())
    }
}

fn unknown_suffix(number: &str, suffix: &str) -> String {
    let lower = suffix.trim().to_ascii_lowercase();
    let prefix = lower.strip_suffix('b').unwrap_or(&lower);
    let meant = |is_binary: bool| {
        let wanted = format!("{}{}", prefix.trim_end_matches('i'), ["", "i"][is_binary as usize]);
        UNITS.iter().map(|(name, _)| *name).find(|name| name.eq_ignore_ascii_case(&wanted))
    };
    match (meant(true), meant(false)) {
        (Some(binary), Some(decimal)) => {
            let problem = match suffix {
                "m" => "means thousandths of a byte",
                _ => "is not a Kubernetes quantity",
            };
            format!("{problem}; write {number}{binary} or {number}{decimal}")
        }
        _ if lower == "b" => format!("is not a Kubernetes quantity; for bytes, write {number}"),
        _ => WANTED.into(),
    }
}
