//! Keeping a transaction to what a store can do that orders only single keys.
//!
//! One that asks for more is spoilt. It cannot commit even if its caller goes on after the error, as a script may.

use bytes::Bytes;

use crate::keys::KeyClass;
use crate::limits::needs_transactions;
use crate::{Error, Result};

/// What a transaction has touched.
#[derive(Debug, Default)]
pub(super) enum Touched {
    #[default]
    Nothing,
    /// One key, and the tag of what it read there.
    Key(Bytes, Option<u64>),
    /// It has listed keys, which promises no more than Redis's SCAN does.
    Listing,
    Spoilt(Error),
}

impl Touched {
    pub(super) fn check(&self) -> Result<()> {
        match self {
            Self::Spoilt(error) => Err(error.clone()),
            _ => Ok(()),
        }
    }

    fn spoil(&mut self, error: Error) -> Result<()> {
        if !matches!(self, Self::Spoilt(_)) {
            *self = Self::Spoilt(error);
        }
        self.check()
    }

    /// Notes a write of `key`, or with a `tag` a read.
    pub(super) fn add(&mut self, key: &Bytes, tag: Option<u64>) -> Result<()> {
        if KeyClass::of(key) != KeyClass::User {
            return self.spoil(needs_transactions("a collection that outgrows one record"));
        }
        match self {
            Self::Nothing => *self = Self::Key(key.clone(), tag),
            Self::Key(own, Some(earlier)) if own == key && tag.is_some_and(|tag| tag != *earlier) => {
                return self.spoil(Error::Conflict);
            }
            Self::Key(own, earlier) if own == key => *earlier = earlier.or(tag),
            _ => return self.spoil(needs_transactions("several keys at once")),
        }
        Ok(())
    }

    pub(super) fn add_listing(&mut self) -> Result<()> {
        match self {
            Self::Nothing | Self::Listing => *self = Self::Listing,
            _ => return self.spoil(needs_transactions("several keys at once")),
        }
        Ok(())
    }
}
