//! What a scrub is told, and what it finds. [`crate::Ftl::scrub`] takes one step.

use bytes::Bytes;

use crate::Version;

/// Which of an image's logs is scrubbed. Only VFTL has two.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Layer {
    #[default]
    Keys,
    Beneath,
}

/// How far a pass over an image has come.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ScrubCursor {
    /// Chooses the segment at which the pass begins.
    pub(crate) seed: u32,
    /// The segments that the image had then, or 0 before the first step.
    pub(crate) segments: u32,
    /// How many of them are done.
    pub(crate) done: u32,
    /// The next page of the one after those.
    pub(crate) page: u32,
    /// Whether that one has had a damaged page.
    pub(crate) has_met_damage: bool,
    pub(crate) layer: Layer,
}

impl ScrubCursor {
    /// The start of a pass that goes once round the image, from a place that `seed` chooses.
    pub fn new(seed: u32) -> Self {
        Self { seed, ..Self::default() }
    }

    pub(crate) fn leave_segment(&mut self) {
        self.done += 1;
        self.page = 0;
        self.has_met_damage = false;
    }
}

/// Damage that costs data.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Damage {
    /// A key's current value cannot be read from flash. The read cache may still have it.
    Value {
        /// The key.
        key: Bytes,
        /// The version that is damaged.
        version: Version,
    },
    /// Pages are damaged together with the summary that lists their keys.
    Hidden {
        /// How many pages.
        pages: u64,
    },
}

/// What one step of a scrub has read and found.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ScrubStep {
    /// Where to go on, or `None` at the end of the pass.
    pub next: Option<ScrubCursor>,
    /// The share of the image that the pass has behind it, from 0 to 1. Free space counts, though it is not read.
    pub progress: f64,
    /// The bytes that were verified.
    pub bytes: u64,
    /// The pages that fail their checksum or cannot be read, whether or not they hold anything still needed.
    pub damaged_pages: u64,
    /// What has been lost. A value that lies in several steps can come up in each.
    pub damage: Vec<Damage>,
    /// Whether a copy of the superblock was damaged, and has been written again.
    pub superblock_rewritten: bool,
    /// Whether a segment with damaged pages has been collected, so that they are gone.
    pub segment_rewritten: bool,
}

impl ScrubStep {
    /// The step that was taken from `cursor`, as a part of a pass over the log of keys and then the one beneath.
    pub(crate) fn of_two_layers(self, cursor: ScrubCursor) -> Self {
        if cursor.layer == Layer::Beneath {
            return Self { progress: 0.5 + self.progress / 2.0, ..self };
        }
        let beneath = ScrubCursor { layer: Layer::Beneath, ..ScrubCursor::new(cursor.seed) };
        Self { next: self.next.or(Some(beneath)), progress: self.progress / 2.0, ..self }
    }
}
