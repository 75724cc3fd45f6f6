//! Counts of keys.

use crate::Timestamp;

/// How many groups keys can be counted in.
pub const KEY_GROUPS: usize = 16;

/// Gives the group that a key is counted in, below [`KEY_GROUPS`], or `None` to leave it out of every count.
pub type KeyGroup = fn(&[u8]) -> Option<u8>;

/// Without a rule, all keys are in the first group.
#[inline]
pub(crate) fn group_of(rule: Option<KeyGroup>, key: &[u8]) -> Option<usize> {
    let group = rule.map_or(Some(0), |rule| rule(key))?;
    Some(usize::from(group) % KEY_GROUPS)
}

/// How many keys are present, and how long that lasts if nothing is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Census {
    /// Their number.
    pub keys: u64,
    /// None of them expires before this.
    pub next_expiry: Timestamp,
    /// No key that was left out for having expired did so after this, or after the watermark if that is later.
    pub last_expiry: Timestamp,
}

/// The present keys of one group.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    /// Their number.
    pub keys: u64,
    /// How many of them will expire.
    pub expiring: u64,
    expiry_sum: u128,
}

impl Tally {
    pub(crate) fn add(&mut self, expires: Option<Timestamp>) {
        self.keys += 1;
        if let Some(expires) = expires {
            self.expiring += 1;
            self.expiry_sum += u128::from(expires.0);
        }
    }

    pub(crate) fn remove(&mut self, expires: Option<Timestamp>) {
        self.keys -= 1;
        if let Some(expires) = expires {
            self.expiring -= 1;
            self.expiry_sum -= u128::from(expires.0);
        }
    }

    pub(crate) fn to_sums(self) -> [u128; 3] {
        [self.keys.into(), self.expiring.into(), self.expiry_sum]
    }

    pub(crate) fn from_sums([keys, expiring, expiry_sum]: [u128; 3]) -> Self {
        Self { keys: keys as u64, expiring: expiring as u64, expiry_sum }
    }

    /// The mean of the expiry times, if there are any.
    pub fn mean_expiry(&self) -> Option<Timestamp> {
        self.expiry_sum.checked_div(self.expiring.into()).map(|mean| Timestamp(mean as u64))
    }
}

/// A [`Census`] of each group of keys.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupCensus {
    /// By the groups' numbers.
    pub groups: [Tally; KEY_GROUPS],
    /// As in [`Census`], for all groups together.
    pub next_expiry: Timestamp,
    /// As in [`Census`], for all groups together.
    pub last_expiry: Timestamp,
    /// Grows by one with each key that expires. Only an index that has every key in memory knows it.
    pub expired: Option<u64>,
}

impl GroupCensus {
    pub(crate) fn empty() -> Self {
        Self {
            groups: [Tally::default(); KEY_GROUPS],
            next_expiry: Timestamp::LATEST,
            last_expiry: Timestamp::ZERO,
            expired: None,
        }
    }

    pub(crate) fn add(&mut self, group: usize, is_present: bool, expires: Option<Timestamp>) {
        if is_present {
            self.groups[group].add(expires);
            self.next_expiry = self.next_expiry.min(expires.unwrap_or(Timestamp::LATEST));
        } else {
            self.last_expiry = self.last_expiry.max(expires.unwrap_or_default());
        }
    }

    /// Adds the census of another partition.
    pub fn merge(&mut self, other: &Self) {
        for (own, theirs) in self.groups.iter_mut().zip(other.groups) {
            own.keys += theirs.keys;
            own.expiring += theirs.expiring;
            own.expiry_sum += theirs.expiry_sum;
        }
        self.next_expiry = self.next_expiry.min(other.next_expiry);
        self.last_expiry = self.last_expiry.max(other.last_expiry);
        self.expired = self.expired.zip(other.expired).map(|(own, theirs)| own + theirs);
    }

    /// All groups together.
    pub fn total(&self) -> Census {
        let keys = self.groups.iter().map(|tally| tally.keys).sum();
        Census { keys, next_expiry: self.next_expiry, last_expiry: self.last_expiry }
    }
}
