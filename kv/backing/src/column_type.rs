//! What a column's type makes of a value, as far as that can be told without asking the database.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

/// The type of a column. The manifest stores it, so new variants go last.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each is named for its SQL type")]
pub enum ColumnType {
    Integer {
        bits: u8,
    },
    Boolean,
    /// `text` or `varchar`, of at most so many characters.
    Text {
        limit: Option<usize>,
    },
    /// `char`, which is padded with spaces.
    Char {
        width: usize,
    },
    Numeric {
        digits: Option<Digits>,
    },
    Float,
    Uuid,
    Enum {
        labels: Vec<String>,
    },
    Date,
    /// Without a limit on its precision.
    Timestamp {
        has_zone: bool,
    },
    Json,
    Other,
}

/// The digits of a `numeric` on each side of its point.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names say it all")]
pub struct Digits {
    pub whole: usize,
    pub fraction: usize,
}

/// What becomes of a value.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict<'a> {
    /// The database will give back exactly this.
    Normal(Cow<'a, str>),
    /// Only the database can tell.
    Unsure,
    /// It would be refused, because it is not this.
    IsNot(String),
}

fn integer(text: &str, bits: u8) -> Verdict<'_> {
    let most = i64::MAX >> (64 - bits);
    let least = -most - 1;
    match text.trim_ascii().parse::<i64>() {
        Ok(number) if (least..=most).contains(&number) => Verdict::Normal(number.to_string().into()),
        _ => Verdict::IsNot(format!("an integer from {least} to {most}")),
    }
}

fn boolean(text: &str) -> Verdict<'_> {
    match text.trim_ascii().to_ascii_lowercase().as_str() {
        "t" | "true" | "y" | "yes" | "on" | "1" => Verdict::Normal("t".into()),
        "f" | "false" | "n" | "no" | "off" | "0" => Verdict::Normal("f".into()),
        _ => Verdict::IsNot("a boolean".into()),
    }
}

/// SQL cuts off spaces beyond a limit, and refuses anything else there.
fn limited(text: &str, limit: usize, is_padded: bool) -> Verdict<'_> {
    let end = text.char_indices().nth(limit).map_or(text.len(), |(place, _)| place);
    let (kept, excess) = text.split_at(end);
    if excess.bytes().any(|byte| byte != b' ') {
        return Verdict::IsNot(format!("text of at most {limit} characters"));
    }
    if !is_padded {
        return Verdict::Normal(kept.into());
    }
    let padding = " ".repeat(limit - kept.chars().count());
    Verdict::Normal(format!("{kept}{padding}").into())
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

fn any_number(text: &str) -> Verdict<'_> {
    if text.trim_ascii().parse::<f64>().is_ok() { Verdict::Unsure } else { Verdict::IsNot("a number".into()) }
}

/// A plain decimal that needs no rounding is padded here.
fn numeric(text: &str, digits: Option<Digits>) -> Verdict<'_> {
    /// The most digits that a `numeric` can be declared with.
    const LONGEST: usize = 1000;
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = digits.unwrap_or(Digits { whole: LONGEST, fraction: fraction.len() });
    let is_plain = !whole.is_empty() && is_digits(whole) && is_digits(fraction) && text.len() <= LONGEST;
    if !is_plain || fraction.len() > digits.fraction {
        return any_number(text);
    }
    let whole = whole.trim_start_matches('0');
    if whole.len() > digits.whole {
        return Verdict::IsNot(format!("a number with at most {} digits before its point", digits.whole));
    }
    let is_zero = whole.is_empty() && fraction.bytes().all(|digit| digit == b'0');
    let sign = if text.starts_with('-') && !is_zero { "-" } else { "" };
    let point = if digits.fraction > 0 { "." } else { "" };
    Verdict::Normal(format!("{sign}{whole:0>1}{point}{fraction:0<width$}", width = digits.fraction).into())
}

fn uuid(text: &str) -> Verdict<'_> {
    let bare = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).unwrap_or(text);
    let mut hex = bare.replace('-', "").to_ascii_lowercase();
    if hex.len() != 32 || !hex.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return Verdict::IsNot("a UUID".into());
    }
    for place in [20, 16, 12, 8] {
        hex.insert(place, '-');
    }
    Verdict::Normal(hex.into())
}

/// Three numbers with so many digits each, such as those of `2024-02-29`.
fn three_numbers(text: &str, separator: char, widths: [usize; 3]) -> Option<[u32; 3]> {
    let mut parts = text.split(separator);
    let [first, second, third] =
        widths.map(|width| parts.next().filter(|part| part.len() == width && is_digits(part))?.parse().ok());
    parts.next().is_none().then_some([first?, second?, third?])
}

fn is_normal_date(text: &str) -> bool {
    let Some([year, month, day]) = three_numbers(text, '-', [4, 2, 2]) else { return false };
    let is_leap_year = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    let days = match month {
        1 | 3 | 5 | 7 | 8 | 10 | 12 => 31,
        4 | 6 | 9 | 11 => 30,
        2 => 28 + u32::from(is_leap_year),
        _ => 0,
    };
    year > 0 && (1..=days).contains(&day)
}

fn is_normal_time(text: &str) -> bool {
    let (clock, fraction) = text.split_once('.').unwrap_or((text, "1"));
    let is_normal_fraction =
        (1..=6).contains(&fraction.len()) && is_digits(fraction) && !fraction.ends_with('0');
    is_normal_fraction && matches!(three_numbers(clock, ':', [2, 2, 2]), Some([0..24, 0..60, 0..60]))
}

fn is_normal_timestamp(text: &str, has_zone: bool) -> bool {
    let local = if has_zone { text.strip_suffix("+00") } else { Some(text) };
    let parts = local.and_then(|local| local.split_once(' '));
    parts.is_some_and(|(date, time)| is_normal_date(date) && is_normal_time(time))
}

fn json(text: &str) -> Verdict<'_> {
    match serde_json::from_str::<serde::de::IgnoredAny>(text) {
        Ok(_) => Verdict::Unsure,
        Err(_) => Verdict::IsNot("JSON".into()),
    }
}

impl ColumnType {
    pub(crate) fn judge<'a>(&self, value: &'a [u8]) -> Verdict<'a> {
        let Some(text) = str::from_utf8(value).ok().filter(|text| !text.contains('\0')) else {
            return Verdict::IsNot("UTF-8 without a zero byte".into());
        };
        let as_it_is_if = |is_normal| if is_normal { Verdict::Normal(text.into()) } else { Verdict::Unsure };
        match self {
            Self::Integer { bits } => integer(text, *bits),
            Self::Boolean => boolean(text),
            Self::Text { limit: None } => Verdict::Normal(text.into()),
            Self::Text { limit: Some(limit) } => limited(text, *limit, false),
            Self::Char { width } => limited(text, *width, true),
            Self::Numeric { digits } => numeric(text, *digits),
            Self::Float => any_number(text),
            Self::Uuid => uuid(text),
            Self::Enum { labels } if labels.iter().any(|label| label == text) => Verdict::Normal(text.into()),
            Self::Enum { labels } => Verdict::IsNot(format!("one of {}", labels.join(", "))),
            Self::Date => as_it_is_if(is_normal_date(text)),
            Self::Timestamp { has_zone } => as_it_is_if(is_normal_timestamp(text, *has_zone)),
            Self::Json => json(text),
            Self::Other => Verdict::Unsure,
        }
    }

    /// The same for a value in a key, which has no padding.
    pub(crate) fn judge_in_key<'a>(&self, value: &'a [u8]) -> Verdict<'a> {
        match (self, self.judge(value)) {
            (Self::Char { .. }, Verdict::Normal(text)) => {
                Verdict::Normal(text.trim_end_matches(' ').to_owned().into())
            }
            (_, verdict) => verdict,
        }
    }
}
