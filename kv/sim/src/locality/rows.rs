//! The rows' keys and values. A value counts its row's updates, so one that is stale, or an update that is lost or made
//! twice, shows.

use std::cell::Cell;
use std::collections::BTreeMap;

use bytes::Bytes;
use semel_cluster::router::Router;
use semel_store::value::Value;
use semel_store::{Error, Result};

use super::setup::{Row, Setup};

/// What is known of one row's updates.
pub(super) struct Account {
    pub(super) key: Bytes,
    pub(super) begun: Cell<u64>,
    pub(super) acknowledged: Cell<u64>,
}

impl Account {
    /// The count in a value, whose read began when `floor` updates had been acknowledged.
    pub(super) fn check(&self, value: Option<Bytes>, floor: u64) -> Result<u64> {
        let count = value.and_then(|value| value.first_chunk().copied()).map(u64::from_le_bytes);
        let wrong = || Error::Io(format!("{} read back stale or wrong", self.key.escape_ascii()));
        count.filter(|count| (floor..=self.begun.get()).contains(count)).ok_or_else(wrong)
    }
}

pub(super) fn value(count: u64, bytes: usize) -> Value {
    let mut value = count.to_le_bytes().to_vec();
    value.resize(bytes, 0);
    Value::String(value.into())
}

/// A hash tag for each shard. Where the cluster does not heed tags, they are just a part of the key.
fn tags(router: &Router, setup: &Setup) -> Vec<String> {
    let tag_for = |shard: usize| {
        let mut tags = (0u32..).map(|number| format!("{{{shard}.{number}}}"));
        tags.find(|tag| usize::from(router.shard_of(tag.as_bytes()).0) == shard).unwrap_or_default()
    };
    (0..setup.shards).map(tag_for).collect()
}

pub(super) fn open_accounts(router: &Router, setup: &Setup, rows: Vec<Row>) -> BTreeMap<Row, Account> {
    let tags = tags(router, setup);
    let open = |row: Row| {
        let key = format!("{}{}:{}", tags[row.shard], row.table, row.number).into();
        (row, Account { key, begun: Cell::new(0), acknowledged: Cell::new(0) })
    };
    rows.into_iter().map(open).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_must_lie_between_what_was_acknowledged_and_what_was_begun() {
        let account = Account { key: "row".into(), begun: Cell::new(5), acknowledged: Cell::new(3) };
        let passes = |count| account.check(value(count, 20).into_string().ok(), 3).is_ok();
        assert_eq!([2, 3, 5, 6].map(passes), [false, true, true, false]);
        assert!(account.check(None, 0).is_err());
    }
}
