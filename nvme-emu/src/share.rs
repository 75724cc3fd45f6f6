//! A part of a device's chunks.
//!
//! The chunks are dealt out in turn. So every share gains some when the device grows, and if the number of shares divides
//! that of the channels, each has channels of its own.

use crate::{ChunkId, Geometry};

/// Which chunks of a device belong to one of several owners.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Share {
    index: u32,
    count: u32,
    head: u32,
}

impl Share {
    /// The `count` shares of a device. Its first `head` chunks go to the first share before the rest are dealt out, so
    /// they can be found without knowing the count.
    pub fn all(count: u32, head: u32) -> impl DoubleEndedIterator<Item = Self> {
        (0..count).map(move |index| Self { index, count, head })
    }

    /// Its place among the shares, from 0.
    pub fn index(self) -> u32 {
        self.index
    }

    fn own_head(self) -> u32 {
        if self.index == 0 { self.head } else { 0 }
    }

    /// The device's number for one of its chunks.
    pub(crate) fn on_device(self, chunk: ChunkId) -> ChunkId {
        let Some(round) = chunk.0.checked_sub(self.own_head()) else { return chunk };
        ChunkId(round.saturating_mul(self.count).saturating_add(self.head + self.index))
    }

    /// Its shape on a device of the shape `whole`. Any limit on active chunks is divided too.
    pub fn geometry(self, whole: &Geometry) -> Geometry {
        let dealt = whole.chunks.saturating_sub(self.head + self.index).div_ceil(self.count);
        Geometry {
            chunks: self.own_head().min(whole.chunks) + dealt,
            dies: (whole.dies / self.count).max(1),
            max_active: whole.max_active.map(|limit| limit / self.count),
            shares: self.count,
            ..whole.clone()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_chunk_belongs_to_exactly_one_share() {
        for (chunks, count, head) in [(100, 4, 2), (101, 3, 8), (9, 4, 8), (3, 2, 8), (64, 1, 2)] {
            let whole = Geometry::flat(4096, 8, chunks);
            let mut owned = Vec::new();
            for share in Share::all(count, head) {
                let own = share.geometry(&whole).chunks;
                owned.extend((0..own).map(|chunk| share.on_device(ChunkId(chunk)).0));
                assert!(share.on_device(ChunkId(own)).0 >= chunks);
            }
            owned.sort_unstable();
            assert_eq!(owned, Vec::from_iter(0..chunks));
        }
    }
}
