//! Numbers in fields. Plain digits take a quick path; a spelling that could mean two numbers is refused.

use super::error::{LineError, shown};

pub(super) const SECTOR_BYTES: u64 = 512;
pub(super) const MICROSECOND_NS: u64 = 1_000;
pub(super) const MILLISECOND_NS: u64 = 1_000_000;
pub(super) const SECOND_NS: u64 = 1_000_000_000;

/// So that an offset and a size can be added.
const MAX_AMOUNT: u64 = 1 << 62;
/// Any number of this many digits fits in 64 bits.
const MAX_DIGITS: usize = 19;
const GROUP_MARKS: [char; 7] = [',', '.', ' ', '\'', '\u{2019}', '\u{a0}', '\u{202f}'];

fn digits(field: &[u8]) -> Option<u64> {
    if field.is_empty() || field.len() > MAX_DIGITS {
        return None;
    }
    let mut number = 0;
    for &byte in field {
        if !byte.is_ascii_digit() {
            return None;
        }
        number = number * 10 + u64::from(byte - b'0');
    }
    Some(number)
}

/// A field as text, without the no-break spaces that pasting leaves. What is not UTF-8 is read as Latin-1.
pub(super) fn text(field: &[u8]) -> String {
    match std::str::from_utf8(field) {
        Ok(text) => text.trim().to_owned(),
        Err(_) => field.iter().map(|&byte| char::from(byte)).collect::<String>().trim().to_owned(),
    }
}

/// A spreadsheet writes 4096 as `4096.0` or `4096,00`. With three zeros it could be 4,096,000.
pub(super) fn without_zero_fraction(text: &str) -> &str {
    [".0", ".00", ",0", ",00"].iter().find_map(|zeros| text.strip_suffix(zeros)).unwrap_or(text)
}

/// A whole number, also in hexadecimal or as a spreadsheet writes one.
pub(super) fn whole(field: &[u8]) -> Option<u64> {
    digits(field).or_else(|| {
        let text = text(field);
        let number = without_zero_fraction(&text);
        match number.strip_prefix("0x") {
            Some(hex) => u64::from_str_radix(hex, 16).ok(),
            None => number
                .parse()
                .ok()
                .or_else(|| exponent_form(&text).filter(|full| !full.may_be_rounded)?.text.parse().ok()),
        }
    })
}

/// Whether `text` starts with digits in groups of three, as `1,048,576` and `1 500.25` do.
pub(super) fn is_grouped(text: &str) -> bool {
    let groups: Vec<_> = text.split(GROUP_MARKS).collect();
    let [first, second, ..] = groups[..] else { return false };
    let are_digits = groups.iter().all(|group| digits(group.as_bytes()).is_some());
    are_digits && first.len() <= 3 && !first.starts_with('0') && second.len() == 3
}

/// A number in exponent form, written out.
struct Expanded {
    text: String,
    /// Whether zeros had to be added, in whose place a spreadsheet may have had other digits.
    may_be_rounded: bool,
}

fn exponent_form(text: &str) -> Option<Expanded> {
    let (mantissa, exponent) = text.split_once(['e', 'E'])?;
    let (before, after) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, ""));
    let all = format!("{before}{after}");
    if before.is_empty() || !all.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let point = before.len() as isize + isize::from(exponent.parse::<i8>().ok()?);
    let Ok(point) = usize::try_from(point) else {
        return Some(Expanded {
            text: format!("0.{}{all}", "0".repeat(point.unsigned_abs())),
            may_be_rounded: false,
        });
    };
    let padded = format!("{all:0<point$}");
    let (units, fraction) = padded.split_at(point);
    let text = match fraction.trim_end_matches('0') {
        "" if !units.is_empty() => units.into(),
        fraction => format!("0{units}.{fraction}"),
    };
    Some(Expanded { text, may_be_rounded: point > all.len() })
}

/// An offset, a size or a count, times its `unit`.
pub(super) fn amount(field: &[u8], unit: u64, what: &'static str) -> Result<u64, LineError> {
    match whole(field).and_then(|units| units.checked_mul(unit)) {
        Some(amount) if amount < MAX_AMOUNT => Ok(amount),
        _ => Err(why_no_amount(field, what)),
    }
}

#[cold]
fn why_no_amount(field: &[u8], what: &'static str) -> LineError {
    let text = shown(text(field).as_bytes());
    if text.is_empty() {
        LineError::Missing { what }
    } else if is_grouped(&text) {
        LineError::ThousandsSeparators { text }
    } else if exponent_form(&text).is_some_and(|full| full.may_be_rounded) {
        LineError::Exponent { what, text }
    } else {
        LineError::Amount { what, text }
    }
}

/// As in `2024-01-31`, `1/31/24` or `10:05`, but not in `5.0E-01` or `n/a`.
pub(super) fn is_date(field: &[u8]) -> bool {
    field.windows(2).any(|pair| pair[0].is_ascii_digit() && b"-/:".contains(&pair[1]))
}

/// The nanoseconds since 1970 of a date and a time of day by ISO 8601. Without an offset it is in UTC.
pub(super) fn iso_date(text: &str) -> Option<u64> {
    if !text.contains(':') {
        return None;
    }
    let in_utc = || jiff::tz::Offset::UTC.to_timestamp(text.parse().ok()?).ok();
    let time = text.parse::<jiff::Timestamp>().ok().or_else(in_utc)?;
    time.as_nanosecond().try_into().ok()
}

/// How a column spells its times.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct TimeUnit {
    pub(super) ns: u64,
    /// Whether its times usually have a fraction, so that `1,500` is one and a half.
    pub(super) is_decimal: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Time {
    pub(crate) ns: u64,
    /// Whether it was in an exponent form that lacks some of its digits.
    pub(super) may_be_rounded: bool,
}

impl Time {
    pub(super) fn exact(ns: u64) -> Self {
        Self { ns, may_be_rounded: false }
    }
}

impl TimeUnit {
    pub(super) const fn whole(ns: u64) -> Self {
        Self { ns, is_decimal: false }
    }

    pub(super) const fn decimal(ns: u64) -> Self {
        Self { ns, is_decimal: true }
    }

    pub(super) fn parse(self, field: &[u8]) -> Result<Time, LineError> {
        match self.plain(field) {
            Some(ns) => Ok(Time::exact(ns)),
            None => self.parse_unusual(&text(field)),
        }
    }

    /// Digits with at most one point, read without floating point: a date in seconds has 19 digits down to ns.
    fn plain(self, field: &[u8]) -> Option<u64> {
        if let Some(units) = digits(field) {
            return units.checked_mul(self.ns);
        }
        let point = field.iter().position(|&byte| byte == b'.')?;
        // Nothing counts fractions of a nanosecond, which tells DiskSim's times from MQSim's.
        if self.ns == 1 {
            return None;
        }
        let mut ns = if point == 0 { 0 } else { digits(&field[..point])?.checked_mul(self.ns)? };
        let mut place_ns = self.ns;
        for digit in &field[point + 1..] {
            place_ns /= 10;
            ns = ns.checked_add(u64::from(char::from(*digit).to_digit(10)?) * place_ns)?;
        }
        (field.len() > 1).then_some(ns)
    }

    #[cold]
    fn parse_unusual(self, text: &str) -> Result<Time, LineError> {
        let could_be_thousands = is_grouped(text) && !self.is_decimal;
        let with_point = without_zero_fraction(text).trim_start_matches('+').replace(',', ".");
        if let Some(ns) = self.plain(with_point.as_bytes()).filter(|_| !could_be_thousands) {
            return Ok(Time::exact(ns));
        }
        if let Some(full) = exponent_form(text)
            && let Some(ns) = self.plain(full.text.as_bytes())
        {
            return Ok(Time { ns, may_be_rounded: full.may_be_rounded });
        }
        if let Some(ns) = iso_date(text) {
            return Ok(Time::exact(ns));
        }
        if text.is_empty() {
            return Err(LineError::Missing { what: "time" });
        }
        if text.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(LineError::TimeTooLate { text: shown(text.as_bytes()) });
        }
        let text = shown(text.as_bytes());
        // To MQSim's format, DiskSim's `140.250` must look like no number, and not like a misspelt one.
        let is_plain_decimal = text.parse::<f64>().is_ok();
        if is_grouped(&text) && !is_plain_decimal {
            return Err(LineError::ThousandsSeparators { text });
        }
        Err(LineError::Time { text })
    }
}
