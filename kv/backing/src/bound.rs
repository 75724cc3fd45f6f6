//! A CHECK constraint that compares a column with a number.

use std::cmp::Ordering;
use std::fmt;

use serde::{Deserialize, Serialize};

/// Decimals of up to this many digits are equal if their floats are.
const EXACT_DIGITS: usize = 15;

/// How a value must stand to a number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names say it all")]
pub enum Comparison {
    Less,
    AtMost,
    Unequal,
    AtLeast,
    Greater,
}

impl Comparison {
    /// Each of them.
    pub const ALL: [Self; 5] = [Self::Less, Self::AtMost, Self::Unequal, Self::AtLeast, Self::Greater];

    /// It in SQL.
    pub fn operator(self) -> &'static str {
        match self {
            Self::Less => "<",
            Self::AtMost => "<=",
            Self::Unequal => "<>",
            Self::AtLeast => ">=",
            Self::Greater => ">",
        }
    }

    fn holds(self, order: Ordering) -> bool {
        match self {
            Self::Less => order.is_lt(),
            Self::AtMost => order.is_le(),
            Self::Unequal => order.is_ne(),
            Self::AtLeast => order.is_ge(),
            Self::Greater => order.is_gt(),
        }
    }
}

/// A limit on a column's values.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bound {
    /// How they must stand to the number.
    pub comparison: Comparison,
    /// That, as a decimal.
    pub number: String,
}

impl Bound {
    /// Whether a decimal surely breaks it.
    pub(crate) fn excludes(&self, value: &str) -> bool {
        let Ok(given) = value.parse::<f64>() else { return false };
        let Ok(limit) = self.number.parse::<f64>() else { return false };
        let is_exact = value.len().max(self.number.len()) <= EXACT_DIGITS;
        let order = given.partial_cmp(&limit).filter(|order| order.is_ne() || is_exact);
        order.is_some_and(|order| !self.comparison.holds(order))
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.comparison.operator(), self.number)
    }
}
