//! The versions of the table of databases, which a store keeps in memory so that no command has to read it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use bytes::Bytes;
use semel_ftl::{Lookup, Ticket, Timestamp, Write};

use crate::databases::DATABASES_KEY;
use crate::{Databases, Result};

struct Swap {
    time: Timestamp,
    table: Databases,
}

#[derive(Default)]
pub(crate) struct Swaps {
    /// Spares readers the lock while there are none.
    has_any: AtomicBool,
    /// Oldest first, back to the one in force at the watermark.
    list: RwLock<Vec<Swap>>,
}

/// Readers of the table wait while this lives, so a time that is taken meanwhile is never seen without its swap.
pub(crate) struct Swapping<'a>(RwLockWriteGuard<'a, Vec<Swap>>);

/// The stored table that some writes set, if any does.
pub(crate) fn table_in(writes: &[Write]) -> Option<&Bytes> {
    writes.iter().find(|write| write.key == DATABASES_KEY)?.value.as_ref()
}

impl Swaps {
    /// Takes the versions of the table's key, newest first.
    pub(super) fn restore(&self, versions: Vec<Lookup>) -> Result<()> {
        let mut list = Vec::new();
        for lookup in versions.into_iter().rev() {
            if let Some((version, stored)) = lookup.version.zip(lookup.value) {
                list.push(Swap { time: version.time, table: Databases::decode(&stored, Ticket::default())? });
            }
        }
        if !list.is_empty() {
            *self.begin().0 = list;
        }
        Ok(())
    }

    #[inline]
    fn list(&self) -> Option<RwLockReadGuard<'_, Vec<Swap>>> {
        self.has_any.load(Ordering::Acquire).then(|| self.list.read().unwrap_or_else(PoisonError::into_inner))
    }

    #[inline]
    pub(crate) fn at(&self, at: Timestamp) -> Databases {
        let in_force = |list: &[Swap]| list.iter().rev().find(|swap| swap.time <= at).map(|swap| swap.table);
        self.list().and_then(|list| in_force(&list)).unwrap_or_default()
    }

    pub(crate) fn has_any_after(&self, at: Timestamp) -> bool {
        self.list().is_some_and(|list| list.last().is_some_and(|swap| swap.time > at))
    }

    /// Forgets the swap at `time`, which the device has refused.
    pub(crate) fn withdraw(&self, time: Timestamp) {
        self.begin().0.retain(|swap| swap.time != time);
    }

    pub(crate) fn begin(&self) -> Swapping<'_> {
        let list = self.list.write().unwrap_or_else(PoisonError::into_inner);
        self.has_any.store(true, Ordering::Release);
        Swapping(list)
    }
}

impl Swapping<'_> {
    /// Puts `table` in force from `time` on, and forgets those that `watermark` has passed.
    pub(crate) fn finish(mut self, table: Databases, time: Timestamp, watermark: Timestamp) {
        let list = &mut *self.0;
        let table = table.following(&list.last().map(|swap| swap.table).unwrap_or_default());
        let behind_watermark = list.partition_point(|swap| swap.time <= watermark);
        list.drain(..behind_watermark.saturating_sub(1));
        list.push(Swap { time, table });
    }
}
