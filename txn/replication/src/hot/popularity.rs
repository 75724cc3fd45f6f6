//! Choosing the hot set, at the one node that is sent every node's samples.

use std::time::Duration;

use bytes::Bytes;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::sampler::Sample;

/// The share of a key's counts that outlasts an epoch.
const DECAY: f32 = 0.875;
/// A key enters the set with this many samples, which chance alone seldom gives it.
const ENTRY_SAMPLES: f32 = 4.0;
/// It is forgotten with fewer than this.
const LEAST_SAMPLES: f32 = 0.5;
/// A key in the set ranks as if it were read this much more, so that near equals do not keep changing places.
const INCUMBENCY: f32 = 1.5;
const MAX_HOT_KEYS: usize = 8192;
/// No more keys are counted once they take this much memory.
const COUNTED_BYTES: usize = 16 << 20;
/// What a key takes beside its own bytes and its value's: in a cache, and while it is counted.
const COPY_OVERHEAD_BYTES: usize = 300;
const COUNT_OVERHEAD_BYTES: usize = 100;

/// A member of the hot set. Fields keep their order.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct HotKey {
    /// The stored key.
    pub key: Bytes,
    /// The longest value that is cached for it.
    pub room_bytes: usize,
}

impl HotKey {
    /// As many of `keys` as fit into `budget_bytes`, from the first on.
    pub fn fitting(keys: impl IntoIterator<Item = Self>, budget_bytes: usize) -> impl Iterator<Item = Self> {
        let mut bytes = 0;
        keys.into_iter().take_while(move |hot| {
            bytes += hot.key.len() + hot.room_bytes + COPY_OVERHEAD_BYTES;
            bytes <= budget_bytes
        })
    }
}

#[derive(Debug, Default)]
struct Counts {
    samples: f32,
    reads: f32,
    value_bytes: usize,
    writes_per_sec: f32,
    is_hot: bool,
}

impl Counts {
    /// A hit saves one message. A write costs an INV and an UPD for each of the `nodes`.
    fn is_worth_caching(&self, window: Duration, nodes: usize) -> bool {
        let writes = self.writes_per_sec * window.as_secs_f32();
        let is_popular = self.is_hot || self.samples >= ENTRY_SAMPLES;
        is_popular && self.rank() >= writes * 2.0 * nodes as f32
    }

    fn rank(&self) -> f32 {
        if self.is_hot { self.reads * INCUMBENCY } else { self.reads }
    }
}

/// Recent reads of keys, through all nodes.
#[derive(Debug, Default)]
pub struct Popularity {
    counts: HashMap<Bytes, Counts>,
    counted_bytes: usize,
    /// The time that the counts cover. It decays as they do.
    window: Duration,
    /// The largest cache that has reported in this epoch.
    budget_bytes: usize,
    hot_set: Vec<HotKey>,
}

impl Popularity {
    /// Adds the samples of a node whose cache has `budget_bytes`.
    pub fn add(&mut self, samples: Vec<(Bytes, Sample)>, budget_bytes: usize) {
        self.budget_bytes = self.budget_bytes.max(budget_bytes);
        for (key, sample) in samples {
            if !self.counts.contains_key(&key) {
                if self.counted_bytes >= COUNTED_BYTES {
                    continue;
                }
                self.counted_bytes += key.len() + COUNT_OVERHEAD_BYTES;
            }
            let counts = self.counts.entry(key).or_default();
            counts.samples += sample.count as f32;
            counts.reads += sample.reads as f32;
            counts.value_bytes = sample.value_bytes;
            counts.writes_per_sec = sample.writes_per_sec;
        }
    }

    /// The hot set of this epoch, hottest first.
    pub fn hot_set(&self) -> &[HotKey] {
        &self.hot_set
    }

    /// Ends an epoch that took `elapsed`, and chooses the next hot set for a cluster of so many `nodes`.
    pub fn end_epoch(&mut self, elapsed: Duration, nodes: usize) {
        self.window += elapsed;
        let mut ranked: Vec<_> =
            self.counts.iter().filter(|(_, counts)| counts.is_worth_caching(self.window, nodes)).collect();
        ranked.sort_unstable_by(|a, b| b.1.rank().total_cmp(&a.1.rank()).then_with(|| a.0.cmp(b.0)));
        // A value may grow a little before its new size is reported.
        let candidates = ranked.into_iter().take(MAX_HOT_KEYS).map(|(key, counts)| HotKey {
            key: key.clone(),
            room_bytes: counts.value_bytes + counts.value_bytes / 4 + 32,
        });
        self.hot_set = HotKey::fitting(candidates, std::mem::take(&mut self.budget_bytes)).collect();
        self.decay();
        for hot in &self.hot_set {
            if let Some(counts) = self.counts.get_mut(&hot.key) {
                counts.is_hot = true;
            }
        }
    }

    fn decay(&mut self) {
        self.window = self.window.mul_f32(DECAY);
        self.counts.retain(|key, counts| {
            counts.samples *= DECAY;
            counts.reads *= DECAY;
            counts.is_hot = false;
            let is_kept = counts.samples >= LEAST_SAMPLES;
            if !is_kept {
                self.counted_bytes -= key.len() + COUNT_OVERHEAD_BYTES;
            }
            is_kept
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The hot set after a second with these reads and writes of each key.
    fn epoch(
        popularity: &mut Popularity,
        budget_bytes: usize,
        keys: &[(&'static str, u32, f32)],
    ) -> Vec<Bytes> {
        for &(key, count, writes_per_sec) in keys {
            let sample = Sample { count, reads: count.into(), value_bytes: 1000, writes_per_sec };
            popularity.add(vec![(key.into(), sample)], budget_bytes);
        }
        popularity.end_epoch(Duration::from_secs(1), 3);
        popularity.hot_set().iter().map(|hot| hot.key.clone()).collect()
    }

    #[test]
    fn the_hottest_keys_that_fit_are_chosen() {
        let keys = [("warm", 10, 0.0), ("hot", 100, 0.0), ("hotter", 200, 0.0), ("cold", 1, 0.0)];
        assert_eq!(epoch(&mut Popularity::default(), 1 << 20, &keys), ["hotter", "hot", "warm"]);
        assert_eq!(epoch(&mut Popularity::default(), 4000, &keys), ["hotter", "hot"]);
    }

    #[test]
    fn a_key_leaves_when_it_is_written_often_or_no_longer_read() {
        let mut popularity = Popularity::default();
        assert_eq!(epoch(&mut popularity, 1 << 20, &[("a", 100, 1.0), ("b", 50, 0.0)]), ["a", "b"]);
        assert_eq!(epoch(&mut popularity, 1 << 20, &[("a", 100, 50.0)]), ["b"]);
        for _ in 0..50 {
            epoch(&mut popularity, 1 << 20, &[("c", 10, 0.0)]);
        }
        assert_eq!(epoch(&mut popularity, 1 << 20, &[("c", 10, 0.0)]), ["c"]);
        assert_eq!(popularity.counted_bytes, 1 + COUNT_OVERHEAD_BYTES);
    }
}
