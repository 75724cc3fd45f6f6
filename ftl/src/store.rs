//! What [`crate::Ftl`] asks of whatever is behind it. Its methods document the contracts.

use std::future::ready;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use semel_nvme_emu::GrowError;

use crate::error::{Result, Unusable};
use crate::log::{DetachedLookup, DetachedRecord, DirectRead, FoundValue};
use crate::{
    Batch, Census, GroupCensus, Lookup, Report, ScrubCursor, ScrubStep, Stats, Ticket, Timestamp, Version,
};

/// A key that a scan met.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listed {
    /// The key.
    pub key: Bytes,
    /// The version in force.
    pub version: Version,
    /// Whether that has a value, rather than being a delete or expired.
    pub present: bool,
    /// When its value expires.
    pub expires: Option<Timestamp>,
}

/// One step of a scan.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ScanStep {
    /// The keys, which may be none though the scan goes on.
    pub keys: Vec<Listed>,
    /// Where to go on, below 2^63, or 0 at the end.
    pub cursor: u64,
}

impl ScanStep {
    /// The keys of this step that are present.
    pub fn census(&self) -> Census {
        let present = || self.keys.iter().filter(|listed| listed.present);
        let next_expiry = present().filter_map(|listed| listed.expires).min().unwrap_or(Timestamp::LATEST);
        let absent = self.keys.iter().filter(|listed| !listed.present);
        let last_expiry = absent.filter_map(|listed| listed.expires).max().unwrap_or_default();
        Census { keys: present().count() as u64, next_expiry, last_expiry }
    }
}

/// Which keys a scan must list.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    All,
    /// It may pass over those that are in no group.
    Counted,
}

pub(crate) type Pending<'a, T> = LocalBoxFuture<'a, Result<T>>;

pub(crate) enum Shortcut<'a> {
    Cached(FoundValue),
    Reading(DirectRead<'a>),
}

pub(crate) trait Store {
    fn is_ready(&self, batch: &Batch) -> bool;
    fn ready<'a>(&'a self, batch: &'a Batch) -> Pending<'a, ()>;
    fn apply(&self, batch: &Batch, version: Version) -> Result<Ticket>;
    /// The ticket of everything durable.
    fn durable_ticket(&self) -> Ticket;
    /// The ticket of everything applied.
    fn applied_ticket(&self) -> Ticket;
    fn commit(&self, ticket: Ticket) -> Pending<'_, ()>;
    fn lookup<'a>(&'a self, key: &'a [u8], at: Timestamp, with_value: bool) -> Pending<'a, Lookup>;
    fn warm(&self, _keys: &mut dyn Iterator<Item = &[u8]>) {}
    fn warm_values(&self, _keys: &mut dyn Iterator<Item = &[u8]>) {}
    /// What [`Store::lookup`] would give, if that is in memory and plain to see.
    fn lookup_cached(&self, _key: &[u8], _at: Timestamp) -> Option<Lookup> {
        None
    }
    fn detach_lookup(&self, _key: &[u8]) -> Option<DetachedLookup> {
        None
    }
    fn cache_detached(&self, _record: &DetachedRecord) {}
    /// Tries the short way to a value. [`Store::lookup`] has the last word wherever that gives nothing.
    fn shortcut(&self, _key: &[u8], _at: Timestamp) -> Option<Shortcut<'_>> {
        None
    }
    /// The answer that a record found that way gives, if it is plain to see.
    fn accept(&self, _hit: FoundValue, _at: Timestamp) -> Option<Lookup> {
        None
    }
    fn history<'a>(&'a self, key: &'a [u8], limit: usize, with_values: bool) -> Pending<'a, Vec<Lookup>>;
    fn scan(&self, cursor: u64, effort: usize, at: Timestamp, reach: Reach) -> Pending<'_, ScanStep>;
    /// The number of keys present at `at`, if that is known without a scan.
    fn census(&self, at: Timestamp) -> Option<GroupCensus>;
    fn watermark(&self) -> Timestamp;
    fn advance_watermark(&self, to: Timestamp);
    fn limit_watermark(&self, ceiling: Timestamp);
    fn horizon(&self) -> Timestamp;
    fn promise(&self, horizon: Timestamp) -> Pending<'_, ()>;
    fn compact(&self) -> Pending<'_, ()>;
    fn close(&self) -> Pending<'_, ()>;
    fn verify_pages(&self) -> Pending<'_, Report>;
    /// A store without flash has nothing to scrub.
    fn scrub(&self, _cursor: ScrubCursor) -> Pending<'_, ScrubStep> {
        Box::pin(ready(Ok(ScrubStep { progress: 1.0, ..ScrubStep::default() })))
    }
    fn grow(&self, _size: u64) -> Pending<'_, ()> {
        Box::pin(ready(Err(Unusable::Growth(GrowError::Unsupported).into())))
    }
    fn stats(&self) -> Stats;
    fn wear(&self) -> Vec<u32>;
}

/// The time against which a read at `at` judges expiry.
pub(crate) fn expiry_clock(at: Timestamp, watermark: Timestamp) -> Timestamp {
    if at == Timestamp::LATEST { watermark } else { at }
}
