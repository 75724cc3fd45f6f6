//! One step of a scrub: the log finds damaged records, and the index says which of them are current values.
//!
//! A damaged page stays until its segment is collected. So once a pass has left such a segment behind, and whoever
//! scrubs has had the chance to mend its values, GC is asked to take it.
//!
//! Invariant: a scrub has a segment collected only if that loses nothing, and cannot turn the log read-only.

use semel_nvme_emu::DeviceError;

use super::{Engine, Index};
use crate::error::{ReadOnly, Result};
use crate::log::{Kind, SegmentId, SegmentUse, Suspect, Verdict};
use crate::scrub::Layer;
use crate::{Damage, Error, ScrubCursor, ScrubStep, Timestamp};

impl<I: Index> Engine<I> {
    pub(super) async fn scrub_step(&self, mut cursor: ScrubCursor) -> Result<ScrubStep> {
        self.check_open()?;
        let mut step = ScrubStep::default();
        if cursor.segments == 0 {
            step.superblock_rewritten = self.log.scrub_superblock().await?;
        }
        if let Some(damaged) = self.log.damaged_segment_behind(&mut cursor) {
            step.segment_rewritten = self.rewrite(damaged, cursor.layer).await?;
        }
        let Some(pages) = self.log.next_to_scrub(&mut cursor) else {
            return Ok(ScrubStep { progress: 1.0, ..step });
        };
        let verdict = self.log.scrub_pages(&pages).await?;
        step.damage = self.damage_in(&verdict, cursor.layer).await?;
        self.check_open()?;
        cursor.has_met_damage |= !verdict.bad_pages.is_empty();
        Ok(ScrubStep {
            next: Some(cursor),
            progress: self.log.scrub_progress(&cursor),
            bytes: verdict.bytes,
            damaged_pages: verdict.bad_pages.len() as u64,
            ..step
        })
    }

    /// The device of a closed log may have been wiped since.
    fn check_open(&self) -> Result<()> {
        if self.log.is_closed() { Err(ReadOnly::Closed.into()) } else { Ok(()) }
    }

    async fn damage_in(&self, verdict: &Verdict, layer: Layer) -> Result<Vec<Damage>> {
        let mut found = Vec::new();
        // The blocks beneath VFTL are the upper layer's pages, whose own checksums tell which keys are hit.
        let suspects = if layer == Layer::Keys { &verdict.suspects[..] } else { &[] };
        for suspect in suspects {
            let damage = Damage::Value { key: suspect.key.to_vec().into(), version: suspect.meta.version };
            if !found.contains(&damage) && self.is_current(suspect).await? {
                found.push(damage);
            }
        }
        if verdict.hidden_pages > 0 {
            found.push(Damage::Hidden { pages: verdict.hidden_pages });
        }
        Ok(found)
    }

    /// Whether a record is its key's current value, or a part of that.
    async fn is_current(&self, Suspect { loc, meta, key }: &Suspect) -> Result<bool> {
        let is_part = meta.kind == Kind::Part;
        let is_value = matches!(meta.kind, Kind::Value | Kind::Blob);
        if !(is_value || is_part && self.blobs.has_part(key, meta, *loc)) {
            return Ok(false);
        }
        let mut reader = self.log.reader();
        reader.fill_cache = false;
        let newest = match self.index.find(&mut reader, key, Timestamp::LATEST, false).await {
            Ok(Some(newest)) => newest,
            Ok(None) => return Ok(false),
            // The way to the key is damaged too, so no read of it succeeds.
            Err(Error::Corrupt | Error::Device(DeviceError::Host(_))) => return Ok(true),
            Err(error) => return Err(error),
        };
        let is_same = newest.meta.version == meta.version && (is_part || newest.loc == *loc);
        Ok(is_same && !newest.meta.is_absent_at(self.log.watermark()))
    }

    /// Whether a segment's damage is all in what is no longer current, and GC can read the rest.
    async fn is_safe_to_collect(&self, damaged: SegmentUse, layer: Layer) -> Result<bool> {
        let mut first = 0;
        while let Some(pages) = self.log.pages_from(damaged, first) {
            let verdict = self.log.scrub_pages(&pages).await?;
            if verdict.would_stop_gc || !self.damage_in(&verdict, layer).await?.is_empty() {
                return Ok(false);
            }
            first = pages.end();
        }
        Ok(true)
    }

    /// Has GC collect a segment if that is safe and there is room for it, and says whether the segment is gone.
    async fn rewrite(&self, damaged: SegmentUse, layer: Layer) -> Result<bool> {
        let log = &self.log;
        let has_room = || {
            log.writable().is_ok() && self.room.has(self.room.wanted_for(0, false) + self.room.segments(1))
        };
        if !self.is_safe_to_collect(damaged, layer).await? || !has_room() {
            return Ok(false);
        }
        match log.make_collectable(damaged).await {
            Err(Error::Full) => return Ok(false),
            outcome => outcome?,
        }
        let has_stopped = || log.writable().is_err();
        log.progress.until(|| self.condemned.get().is_none() || has_stopped()).await;
        self.condemned.set(Some(damaged));
        log.progress.notify();
        let gc_has_passed = || self.condemned.get() != Some(damaged) && !self.collecting.get();
        log.progress.until(|| !log.has(damaged) || gc_has_passed() || has_stopped()).await;
        Ok(!log.has(damaged))
    }

    /// The segment that a scrub wants collected, if GC can afford that now. It is asked only once.
    pub(super) fn take_condemned(&self, writer_waits: bool) -> Option<SegmentId> {
        let damaged = self.condemned.take()?;
        let is_collectable =
            self.log.has(damaged) && self.log.is_collectable(self.log.space().get(damaged.segment));
        let can_afford = !writer_waits && self.room.has(self.room.wanted_for(0, false));
        (is_collectable && can_afford).then_some(damaged.segment)
    }
}
