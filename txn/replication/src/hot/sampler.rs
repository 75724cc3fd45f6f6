//! A node's sample of its reads. The busier the node, the smaller the share of them that it looks at. While they show no
//! skew that a cache could use, it looks at only enough to notice when that changes.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// About the most reads that are sampled in an epoch.
const SAMPLES: u64 = 2048;
/// Reads are flat if they are spread as if evenly over more keys than this, which is twice the largest hot set.
const FLAT_KEYS: u64 = 16_384;
/// A node with fewer reads than this samples them all. With more, it passes over up to `LEAST_BUSY_GAP` between samples,
/// so that sampling stays a small part of what a read costs.
const FEW_READS: u64 = 256;
const LEAST_BUSY_GAP: u64 = 3;
/// A sample takes no more keys once they come to this.
const KEY_BYTES: usize = 512 << 10;

/// What was seen of one key in an epoch. Fields keep their order.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Sample {
    /// The reads that were sampled.
    pub(super) count: u32,
    /// The reads that those stand for.
    pub(super) reads: u64,
    pub(super) value_bytes: usize,
    pub(super) writes_per_sec: f32,
}

/// Counts one read in so many.
#[derive(Debug, Default)]
pub struct Sampler {
    samples: BTreeMap<Bytes, Sample>,
    key_bytes: usize,
    /// The reads and the samples of this epoch.
    reads: u64,
    count: u64,
    /// The reads that are passed over between two samples, on average.
    mean_gap: u64,
    /// The number of the read that is sampled next.
    next: u64,
}

impl Sampler {
    /// Counts a read, and says whether to [`Sampler::record`] it.
    pub fn is_due(&mut self) -> bool {
        self.reads += 1;
        self.reads > self.next
    }

    /// Samples a read. The next gap is `random`, so that no pattern of reads can keep in step with it.
    pub fn record(&mut self, key: &[u8], value_bytes: usize, writes_per_sec: f32, random: u64) {
        if !self.samples.contains_key(key) && self.key_bytes < KEY_BYTES {
            self.key_bytes += key.len();
            self.samples.insert(Bytes::copy_from_slice(key), Sample::default());
        }
        if let Some(sample) = self.samples.get_mut(key) {
            let reads = sample.reads + self.mean_gap + 1;
            *sample = Sample { count: sample.count + 1, reads, value_bytes, writes_per_sec };
        }
        self.count += 1;
        // The load has risen since the last epoch.
        if self.count > SAMPLES && self.count.is_multiple_of(SAMPLES / 2) {
            self.mean_gap = 2 * self.mean_gap + 1;
        }
        self.next = self.reads + random % (2 * self.mean_gap + 1);
    }

    /// Whether few samples fell on the same key. Of all pairs of reads spread evenly over n keys, one in n does.
    fn is_flat(&self) -> bool {
        let pairs = |count: u64| count * count.saturating_sub(1) / 2;
        let alike: u64 = self.samples.values().map(|sample| pairs(sample.count.into())).sum();
        alike * FLAT_KEYS < pairs(self.count)
    }

    /// Ends an epoch.
    pub fn take(&mut self) -> Vec<(Bytes, Sample)> {
        let samples = if self.is_flat() { FEW_READS } else { SAMPLES };
        let mean_gap = (self.reads / FEW_READS).min(LEAST_BUSY_GAP).max(self.reads / samples);
        let next_epoch = Self { mean_gap, ..Self::default() };
        std::mem::replace(self, next_epoch).samples.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use semel_txn::KeyHash;

    use super::*;

    /// The samples of an epoch of reads that are spread evenly over so many keys.
    fn epoch(sampler: &mut Sampler, keys: u64) -> u32 {
        for read in 0..100_000u64 {
            if sampler.is_due() {
                let random = KeyHash::of(&read.to_le_bytes()).0;
                sampler.record(&((random >> 32) % keys).to_le_bytes(), 0, 0.0, random);
            }
        }
        sampler.take().iter().map(|(_, sample)| sample.count).sum()
    }

    #[test]
    fn flat_reads_are_sampled_lightly_until_they_become_skewed() {
        let mut sampler = Sampler::default();
        epoch(&mut sampler, 1_000_000);
        assert!(epoch(&mut sampler, 1_000_000) < 300);
        assert!(epoch(&mut sampler, 1000) < 300);
        assert!(epoch(&mut sampler, 1000) > 1800);
    }

    #[test]
    fn a_busy_node_samples_few_reads_and_still_estimates_them_all() {
        let mut sampler = Sampler::default();
        for most_samples in [8 * SAMPLES, 2 * SAMPLES] {
            for read in 0..1_000_000u64 {
                if sampler.is_due() {
                    sampler.record(&[read as u8 % 2], 0, 0.0, KeyHash::of(&read.to_le_bytes()).0);
                }
            }
            let samples = sampler.take();
            assert_eq!(samples.len(), 2);
            for (_, sample) in samples {
                assert!(u64::from(sample.count) < most_samples / 2);
                assert!((400_000..600_000).contains(&sample.reads), "{sample:?}");
            }
        }
    }
}
