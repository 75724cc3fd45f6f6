//! Which shard has which keys, now and at every earlier time.
//!
//! A cluster starts with the hashes divided evenly. Each later change is a *move* of some hashes from one shard to
//! another, at a timestamp. A move is a fact, so whoever knows some of them can take in any others, in any order.
//!
//! A shard knows every move that it took part in, so it is right about its own keys. Anyone else's routes are a hint.
//! Both parties to a move store all that either knew, so routes that have a move have all earlier ones of its parties.

use std::collections::{BTreeMap, BTreeSet};

use semel_ftl::Timestamp;
use semel_txn::KeyHash;
use serde::{Deserialize, Serialize};

use crate::ShardId;
use crate::spans::{ALL_HASHES, Spans};

/// The most shards that a cluster can have.
pub const MAX_SHARDS: usize = 1024;

/// Keys that one shard has given to another.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Move {
    /// The old owner answers for earlier times, and the new one from this on.
    pub at: Timestamp,
    /// The old owner.
    pub from: ShardId,
    /// The new owner.
    pub to: ShardId,
    /// The hashes of the keys.
    pub spans: Spans,
}

impl Move {
    fn involves(&self, shard: ShardId) -> bool {
        self.from == shard || self.to == shard
    }
}

/// Who has a key, and since when.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tenure {
    /// The owner.
    pub shard: ShardId,
    /// The time of the move that made it that, or zero.
    pub since: Timestamp,
}

/// Routes as they are stored and sent.
#[derive(Clone, Serialize, Deserialize)]
struct Facts {
    first_shards: usize,
    moves: Vec<Move>,
}

/// Every move that someone knows of.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Facts", into = "Facts")]
pub struct Routes {
    first_shards: usize,
    /// Oldest first.
    moves: Vec<Move>,
    /// What follows from them: the first hash of each range, and who has that now.
    table: Vec<(u64, Tenure)>,
}

impl From<Routes> for Facts {
    fn from(routes: Routes) -> Self {
        Self { first_shards: routes.first_shards, moves: routes.moves }
    }
}

impl TryFrom<Facts> for Routes {
    type Error = &'static str;

    fn try_from(Facts { first_shards, moves }: Facts) -> Result<Self, Self::Error> {
        let is_sound =
            |step: &Move| step.spans.is_sound() && usize::from(step.from.max(step.to).0) < MAX_SHARDS;
        if (1..=MAX_SHARDS).contains(&first_shards) && moves.iter().all(is_sound) {
            Ok(Self::from_moves(first_shards, moves))
        } else {
            Err("these are no routes of a cluster")
        }
    }
}

/// The first hash of a shard among `shards` even ones, or for the one past the last the number of hashes.
fn even_start(shard: usize, shards: usize) -> u128 {
    (ALL_HASHES * shard as u128).div_ceil(shards as u128)
}

/// How many hashes `shard` has when they are divided evenly among `shards`.
fn quota(shard: ShardId, shards: usize) -> u128 {
    let index = usize::from(shard.0);
    if index < shards { even_start(index + 1, shards) - even_start(index, shards) } else { 0 }
}

fn assign(table: &mut BTreeMap<u64, Tenure>, (first, last): (u64, u64), tenure: Tenure) {
    if let Some(next) = last.checked_add(1)
        && let Some((_, &following)) = table.range(..=next).next_back()
    {
        table.insert(next, following);
    }
    let covered: Vec<u64> = table.range(first..=last).map(|(&start, _)| start).collect();
    for start in covered {
        table.remove(&start);
    }
    table.insert(first, tenure);
}

impl Routes {
    /// Those of a cluster that began with `shards` shards, and has moved nothing.
    pub fn new(shards: usize) -> Self {
        Self::from_moves(shards, Vec::new())
    }

    fn from_moves(first_shards: usize, mut moves: Vec<Move>) -> Self {
        moves.sort();
        moves.dedup();
        let mut table = BTreeMap::new();
        for index in 0..first_shards {
            let tenure = Tenure { shard: ShardId(index as u16), since: Timestamp::ZERO };
            table.insert(even_start(index, first_shards) as u64, tenure);
        }
        for step in &moves {
            for range in step.spans.ranges() {
                assign(&mut table, range, Tenure { shard: step.to, since: step.at });
            }
        }
        Self { first_shards, moves, table: table.into_iter().collect() }
    }

    /// The same with `more` moves.
    pub fn with(&self, more: &[Move]) -> Self {
        Self::from_moves(self.first_shards, [&self.moves, more].concat())
    }

    /// Whether it has every move that `other` has.
    pub fn knows(&self, other: &Self) -> bool {
        other.moves.iter().all(|step| self.moves.binary_search(step).is_ok())
    }

    /// The moves, oldest first.
    pub fn moves(&self) -> &[Move] {
        &self.moves
    }

    /// The shards that the cluster began with.
    pub fn first_shards(&self) -> usize {
        self.first_shards
    }

    fn moves_until(&self, at: Timestamp) -> &[Move] {
        &self.moves[..self.moves.partition_point(|step| step.at <= at)]
    }

    /// Who had the key with this hash at `at`.
    pub fn tenure(&self, hash: KeyHash, at: Timestamp) -> Tenure {
        let (_, current) = self.table[self.table.partition_point(|&(start, _)| start <= hash.0) - 1];
        if current.since <= at {
            return current;
        }
        match self.moves_until(at).iter().rfind(|step| step.spans.contains(hash)) {
            Some(step) => Tenure { shard: step.to, since: step.at },
            None => Tenure { shard: ShardId::of(hash, self.first_shards), since: Timestamp::ZERO },
        }
    }

    /// The shards that had keys at `at`.
    pub fn owners(&self, at: Timestamp) -> BTreeSet<ShardId> {
        let earlier = self.moves_until(at);
        if earlier.len() < self.moves.len() {
            return Self::from_moves(self.first_shards, earlier.to_vec()).owners(at);
        }
        self.table.iter().map(|(_, tenure)| tenure.shard).collect()
    }

    /// The time of the last move up to `at` that `shard` took part in, or zero.
    pub fn last_move_of(&self, shard: ShardId, at: Timestamp) -> Timestamp {
        self.moves_until(at).iter().rfind(|step| step.involves(shard)).map_or(Timestamp::ZERO, |step| step.at)
    }

    /// How many moves up to `at` went to a shard of a lower number, which a scan may have passed already.
    pub fn downward_moves(&self, at: Timestamp) -> usize {
        self.moves_until(at).iter().filter(|step| step.to < step.from).count()
    }

    /// The hashes that each shard has now.
    fn holdings(&self) -> BTreeMap<ShardId, Spans> {
        let mut holdings = BTreeMap::<ShardId, Spans>::new();
        for (index, &(first, tenure)) in self.table.iter().enumerate() {
            let last = self.table.get(index + 1).map_or(u64::MAX, |&(next, _)| next - 1);
            holdings.entry(tenure.shard).or_default().push(first, last);
        }
        holdings
    }

    /// How many hashes `shard` has now.
    pub fn width_of(&self, shard: ShardId) -> u128 {
        self.holdings().get(&shard).map_or(0, Spans::width)
    }

    /// How many hashes must still move before `shards` shards have even parts.
    pub fn surplus(&self, shards: usize) -> u128 {
        self.holdings().iter().map(|(&shard, spans)| spans.width().saturating_sub(quota(shard, shards))).sum()
    }

    /// The moves of at most `most` hashes, any one of which `source` could make next towards `shards` even shards. Keys
    /// go only from a shard with too many to one with too few, so none moves twice, and none that need not.
    pub fn next_moves(&self, source: ShardId, shards: usize, most: u128) -> Vec<(ShardId, Spans)> {
        let holdings = self.holdings();
        let Some(held) = holdings.get(&source) else { return Vec::new() };
        let surplus = held.width().saturating_sub(quota(source, shards));
        let mut moves = Vec::new();
        for destination in (0..shards as u16).map(ShardId) {
            let has = holdings.get(&destination).map_or(0, Spans::width);
            let width = quota(destination, shards).saturating_sub(has).min(surplus).min(most);
            if width > 0 {
                moves.push((destination, held.highest(width)));
            }
        }
        moves
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hashes() -> impl Iterator<Item = KeyHash> {
        let ends = [KeyHash(0), KeyHash(u64::MAX)];
        (0..2000u32).map(|number| KeyHash::of(&number.to_le_bytes())).chain(ends)
    }

    fn reshard(mut routes: Routes, shards: usize) -> Routes {
        while routes.surplus(shards) > 0 {
            for from in routes.owners(Timestamp::LATEST) {
                if let Some((to, spans)) = routes.next_moves(from, shards, ALL_HASHES / 7).pop() {
                    let at = Timestamp(10 * (routes.moves.len() as u64 + 1));
                    routes = routes.with(&[Move { at, from, to, spans }]);
                }
            }
        }
        routes
    }

    #[test]
    fn a_cluster_that_has_moved_nothing_places_keys_as_version_1_does() {
        for shards in [1, 2, 3, 7, 1000, MAX_SHARDS] {
            let routes = Routes::new(shards);
            let edges = routes.table.iter().flat_map(|&(start, _)| [start, start.wrapping_sub(1)]);
            for hash in hashes().chain(edges.map(KeyHash)) {
                assert_eq!(routes.tenure(hash, Timestamp::LATEST).shard, ShardId::of(hash, shards));
            }
            assert_eq!(routes.surplus(shards), 0);
        }
    }

    #[test]
    fn a_reshard_moves_only_what_it_must_and_earlier_times_keep_their_owners() {
        let mut before = Routes::new(1);
        let mut old_count = 1;
        for count in [3, 2, 7, 8, 4, 1, 5] {
            let after = reshard(before.clone(), count);
            let moved: u128 = after.moves[before.moves.len()..].iter().map(|step| step.spans.width()).sum();
            let least = ALL_HASHES * count.abs_diff(old_count) as u128 / count.max(old_count) as u128;
            assert!(moved.abs_diff(least) < 8, "from {old_count} to {count}");
            let then = before.moves.last().map_or(Timestamp::ZERO, |step| step.at);
            for hash in hashes() {
                assert_eq!(after.tenure(hash, then), before.tenure(hash, Timestamp::LATEST));
            }
            assert_eq!(after.owners(then).len(), old_count);
            assert_eq!(after.owners(Timestamp::LATEST).len(), count);
            before = after;
            old_count = count;
        }
    }

    #[test]
    fn a_shard_that_knows_only_its_own_moves_is_right_about_its_own_keys() {
        let all = [4, 2, 5].into_iter().fold(Routes::new(3), reshard);
        for shard in (0..5).map(ShardId) {
            let own: Vec<_> = all.moves.iter().rev().filter(|step| step.involves(shard)).cloned().collect();
            let partial = Routes::new(3).with(&own);
            assert!(all.knows(&partial) && !partial.knows(&all));
            for (hash, at) in hashes().zip((0..200).map(Timestamp).cycle()) {
                assert_eq!(partial.tenure(hash, at).shard == shard, all.tenure(hash, at).shard == shard);
            }
        }
    }
}
