//! The moving keys that have been written since they were copied.
//!
//! They must dwindle for the move to end. So there is a limit on them, which falls by half of what is copied: writers
//! get half the speed of the copy. The last few are copied behind a *fence* that stops all writes of moving keys. It
//! lapses by itself, so a destination that falls silent cannot keep them from being written.

use std::collections::BTreeMap;

use bytes::Bytes;
use semel_ftl::Write;
use semel_replication::{Spans, weight};
use semel_runtime::Instant;
use semel_store::keys::{KeyClass, Placement};

/// The limit while the first copy is under way.
pub(super) const MOST_CHANGED_BYTES: usize = 256 << 20;
/// What is copied behind the fence.
const FENCED_BYTES: usize = 256 << 10;

pub(super) struct Changes {
    spans: Spans,
    placement: Placement,
    /// Each key, and the weight of its last write.
    keys: BTreeMap<Bytes, usize>,
    bytes: usize,
    limit_bytes: usize,
    fenced_until: Instant,
}

impl Changes {
    pub(super) fn new(spans: Spans, placement: Placement) -> Self {
        let fenced_until = Instant::default();
        Self {
            spans,
            placement,
            keys: BTreeMap::new(),
            bytes: 0,
            limit_bytes: MOST_CHANGED_BYTES,
            fenced_until,
        }
    }

    pub(super) fn is_moving(&self, key: &[u8]) -> bool {
        KeyClass::of(key).is_routed() && self.spans.contains(self.placement.of(key))
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn note(&mut self, writes: &[Write]) {
        for write in writes {
            if self.is_moving(&write.key) {
                let bytes = weight(std::slice::from_ref(write));
                self.bytes += bytes;
                // A key may be a slice of a large message, which must not be kept alive.
                self.bytes -= self.keys.insert(Bytes::copy_from_slice(&write.key), bytes).unwrap_or(0);
            }
        }
    }

    pub(super) fn admits(&self, writes: &[Write], now: Instant) -> bool {
        let is_fenced = self.is_fenced(now);
        let is_full = self.bytes >= self.limit_bytes;
        let is_held_back = |write: &Write| is_fenced || (is_full && !self.keys.contains_key(&write.key));
        !writes.iter().any(|write| is_held_back(write) && self.is_moving(&write.key))
    }

    /// Takes out keys of about `bytes`, to be copied.
    pub(super) fn take(&mut self, bytes: usize) -> Vec<Bytes> {
        let mut keys = Vec::new();
        let mut taken = 0;
        while taken < bytes
            && let Some((key, weight)) = self.keys.pop_first()
        {
            keys.push(key);
            taken += weight;
        }
        self.bytes -= taken;
        keys
    }

    /// Lowers the limit as `bytes` are about to be copied. True once few enough are left for the fence.
    pub(super) fn tighten(&mut self, bytes: usize) -> bool {
        let is_ready = self.bytes.min(self.limit_bytes) <= FENCED_BYTES;
        self.limit_bytes = self.limit_bytes.min(self.bytes).saturating_sub(bytes / 2).max(FENCED_BYTES);
        is_ready
    }

    pub(super) fn fence_until(&mut self, until: Instant) {
        self.fenced_until = until;
    }

    pub(super) fn is_fenced(&self, now: Instant) -> bool {
        now < self.fenced_until
    }
}
