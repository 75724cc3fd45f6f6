//! Key patterns such as `order:{id}:line:{number}`.
//!
//! A key gives one list of values, and those give that key again, so no two keys name the same row.

use smallvec::SmallVec;

/// A column in braces, and the text after it.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Slot {
    column: String,
    then: String,
}

/// The form of a table's keys.
#[derive(Debug, Clone, PartialEq, Eq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Pattern {
    prefix: String,
    slots: Vec<Slot>,
}

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let wrong = |why: &str| format!("the key {text:?} {why}; a pattern looks like \"account:{{id}}\"");
        let mut pieces = text.split('{');
        let prefix = pieces.next().unwrap_or_default().to_owned();
        let mut slots: Vec<Slot> = Vec::new();
        for piece in pieces {
            let (column, then) = piece.split_once('}').ok_or_else(|| wrong("has a { without a }"))?;
            if slots.last().is_some_and(|slot| slot.then.is_empty()) {
                return Err(wrong("has nothing between two columns"));
            }
            if slots.iter().any(|slot| slot.column == column) {
                return Err(wrong("names a column twice"));
            }
            slots.push(Slot { column: column.into(), then: then.into() });
        }
        if prefix.contains('}') || slots.iter().any(|slot| slot.then.contains('}')) {
            return Err(wrong("has a } without a {"));
        }
        if slots.is_empty() {
            return Err(wrong("names no column"));
        }
        if prefix.is_empty() {
            return Err(wrong("does not start with fixed text"));
        }
        if text.trim() != text {
            return Err(wrong("starts or ends with a space"));
        }
        Ok(Self { prefix, slots })
    }
}

impl std::fmt::Display for Pattern {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.prefix)?;
        self.slots.iter().try_for_each(|Slot { column, then }| write!(f, "{{{column}}}{then}"))
    }
}

fn find(text: &[u8], part: &[u8]) -> Option<usize> {
    text.windows(part.len()).position(|window| window == part)
}

impl Pattern {
    /// The columns that it names, in its own order.
    pub fn columns(&self) -> impl Iterator<Item = &str> {
        self.slots.iter().map(|slot| slot.column.as_str())
    }

    /// Its fixed text. Two patterns with the same match the same keys.
    pub(crate) fn fixed_text(&self) -> Vec<&str> {
        let after_columns = self.slots.iter().map(|slot| slot.then.as_str());
        [self.prefix.as_str()].into_iter().chain(after_columns).collect()
    }

    pub(crate) fn matches(&self, key: &[u8]) -> bool {
        self.split(key).is_some()
    }

    /// The value of each column in `key`, if that matches. A value ends where the next fixed text first appears.
    pub(crate) fn split<'a>(&self, key: &'a [u8]) -> Option<SmallVec<[&'a [u8]; 4]>> {
        let mut rest = key.strip_prefix(self.prefix.as_bytes())?;
        let (last, others) = self.slots.split_last()?;
        let mut values = SmallVec::new();
        for slot in others {
            let end = find(rest, slot.then.as_bytes())?;
            values.push(&rest[..end]);
            rest = &rest[end + slot.then.len()..];
        }
        values.push(rest.strip_suffix(last.then.as_bytes())?);
        Some(values)
    }

    /// The key in which each column has the value that `value_of` gives.
    pub(crate) fn join<'a>(&self, value_of: impl Fn(&str) -> &'a str) -> String {
        let mut key = self.prefix.clone();
        for slot in &self.slots {
            key += value_of(&slot.column);
            key += &slot.then;
        }
        key
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_splits_at_the_first_separator() -> Result<(), String> {
        let pattern = Pattern::try_from("line:{order}:{name}!".to_owned())?;
        assert_eq!(pattern.split(b"line:7:a:b!").as_deref(), Some(&[&b"7"[..], b"a:b"][..]));
        assert_eq!(pattern.split(b"line:7!"), None);
        assert_eq!(pattern.split(b"line:7:a"), None);
        assert_eq!(pattern.join(|column| if column == "order" { "7" } else { "a:b" }), "line:7:a:b!");
        Ok(())
    }

    #[test]
    fn a_pattern_that_could_mean_two_things_is_refused() {
        for text in ["a", "{id}", "a{id", "a}{id}", "a{x}{y}", "a{x}:{x}", "a{x}}", "a{x} "] {
            assert!(Pattern::try_from(text.to_owned()).is_err(), "{text}");
        }
    }
}
