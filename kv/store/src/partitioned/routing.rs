//! Which partition has a key, and which thread has a partition.

use serde::{Deserialize, Serialize};

use crate::keys::{KeyClass, Placement};

/// Keys with one hash tag lie together, so an application can keep its transactions within a partition.
pub(super) const PLACEMENT: Placement = Placement::HashTags;

/// How an open store is divided.
#[derive(Debug, Clone, Copy)]
pub struct Routing {
    pub(super) partitions: usize,
    pub(super) threads: usize,
}

impl Routing {
    /// For so many partitions, and at most as many threads.
    pub fn new(partitions: usize, threads: usize) -> Self {
        Self { partitions, threads: threads.clamp(1, partitions) }
    }

    /// The partition of a stored key. This is a part of the format. The image's own state is in the first.
    #[inline]
    pub fn partition_of(self, stored: &[u8]) -> usize {
        if !KeyClass::of(stored).is_routed() {
            return 0;
        }
        // A shard goes by the highest bits, and a bucket of the registry by the lowest eight.
        let middle = (PLACEMENT.of(stored).0 >> 8) as u32;
        ((u64::from(middle) * self.partitions as u64) >> 32) as usize
    }

    /// The thread that has a stored key.
    #[inline]
    pub fn thread_of(self, stored: &[u8]) -> usize {
        if self.threads == 1 { 0 } else { self.owner(self.partition_of(stored)) }
    }

    #[inline]
    pub(super) fn owner(self, partition: usize) -> usize {
        partition % self.threads
    }
}

/// Some partitions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Set(u64);

impl Set {
    pub(crate) fn insert(&mut self, partition: usize) {
        self.0 |= 1 << partition;
    }

    pub(crate) fn contains(self, partition: usize) -> bool {
        self.0 >> partition & 1 == 1
    }

    pub(crate) fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// How many of them come before `partition`.
    pub(crate) fn rank(self, partition: usize) -> usize {
        (self.0 & ((1 << partition) - 1)).count_ones() as usize
    }

    /// In rising order.
    pub(crate) fn iter(self) -> impl Iterator<Item = usize> {
        let without_lowest = |&rest: &u64| Some(rest & rest.wrapping_sub(1));
        let rests = std::iter::successors(Some(self.0), without_lowest).take_while(|&rest| rest != 0);
        rests.map(|rest| rest.trailing_zeros() as usize)
    }
}

impl FromIterator<usize> for Set {
    fn from_iter<I: IntoIterator<Item = usize>>(partitions: I) -> Self {
        let mut set = Self::default();
        for partition in partitions {
            set.insert(partition);
        }
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_spread_evenly_and_those_with_one_tag_lie_together() {
        let routing = Routing::new(5, 2);
        let mut counts = [0; 5];
        for number in 0..50_000 {
            counts[routing.partition_of(format!("key:{number}").as_bytes())] += 1;
            assert_eq!(
                routing.partition_of(format!("{{tag}}{number}").as_bytes()),
                routing.partition_of(b"tag")
            );
        }
        assert!(counts.iter().all(|count| (9_500..10_500).contains(count)), "{counts:?}");
    }
}
