//! Whether the history of one key is linearizable: Wing and Gong's search, which remembers the states that it has seen.
//!
//! Three rules keep it short, and lose no order that could explain a history:
//!
//! - A read that fits the register is taken at once, since it changes nothing.
//! - An operation in doubt is taken only if the next one reads what it left.
//! - Blind operations in doubt that can only leave the key absent are alike, so they are taken oldest first.

use hashbrown::HashSet;

/// What a write leaves in the register.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) enum Content {
    #[default]
    Absent,
    /// No two writes have the same value.
    Lasting(u64),
    /// It may become absent at any moment.
    Expiring(u64),
}

impl Content {
    fn value(self) -> Option<u64> {
        match self {
            Self::Absent => None,
            Self::Lasting(value) | Self::Expiring(value) => Some(value),
        }
    }

    /// What is left once `seen` has been read, if that can be read.
    fn after_reading(self, seen: Option<u64>) -> Option<Self> {
        match self {
            _ if self.value() == seen => Some(self),
            Self::Expiring(_) if seen.is_none() => Some(Self::Absent),
            _ => None,
        }
    }
}

/// A read, a write, or both in one step. Its instants count the history's invocations and responses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Operation {
    pub(super) began: u64,
    /// `None` if it is in doubt: it may take effect at any later time, or never.
    pub(super) ended: Option<u64>,
    /// The value that it found, if it looked.
    pub(super) read: Option<Option<u64>>,
    pub(super) write: Option<Content>,
}

impl Operation {
    fn apply(&self, content: Content) -> Option<Content> {
        let found = match self.read {
            Some(seen) => content.after_reading(seen)?,
            None => content,
        };
        Some(self.write.unwrap_or(found))
    }

    fn is_blind_delete(&self) -> bool {
        self.read.is_none() && self.write == Some(Content::Absent)
    }
}

/// The start of an order. Operations are named by their places in [`Search::operations`].
#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct State {
    /// Every operation before this one has been taken.
    first_open: usize,
    /// The later ones that have, sorted.
    taken: Vec<usize>,
    content: Content,
    /// Whether the last one was in doubt.
    must_read: bool,
}

impl State {
    fn has_taken(&self, index: usize) -> bool {
        self.taken.binary_search(&index).is_ok()
    }
}

struct Search {
    /// Those that ended and then those in doubt, each in the order in which they began.
    operations: Vec<Operation>,
    ended_count: usize,
}

impl Search {
    fn new(history: &[Operation]) -> Self {
        let seen: HashSet<u64> = history.iter().filter_map(|operation| operation.read?).collect();
        let mut operations = Vec::new();
        for mut operation in history.iter().copied() {
            if operation.ended.is_none() {
                // A value that nobody saw explains nothing, unless it expired.
                match operation.write {
                    None => continue,
                    Some(Content::Lasting(value)) if !seen.contains(&value) => continue,
                    Some(Content::Expiring(value)) if !seen.contains(&value) => {
                        operation.write = Some(Content::Absent);
                    }
                    Some(_) => {}
                }
            }
            operations.push(operation);
        }
        operations.sort_by_key(|operation| (operation.ended.is_none(), operation.began));
        let ended_count = operations.partition_point(|operation| operation.ended.is_some());
        Self { operations, ended_count }
    }

    /// The operations that began before any open one ended.
    fn candidates(&self, state: &State) -> Vec<usize> {
        let mut candidates = Vec::new();
        let mut earliest_end = u64::MAX;
        for index in (state.first_open..self.ended_count).filter(|&index| !state.has_taken(index)) {
            let operation = &self.operations[index];
            if operation.began > earliest_end {
                break;
            }
            earliest_end = earliest_end.min(operation.ended.unwrap_or(u64::MAX));
            candidates.push(index);
        }
        let mut has_delete = false;
        for index in (self.ended_count..self.operations.len()).filter(|&index| !state.has_taken(index)) {
            let operation = &self.operations[index];
            let is_repeat = has_delete && operation.is_blind_delete();
            has_delete |= operation.is_blind_delete();
            if operation.began < earliest_end && !is_repeat {
                candidates.push(index);
            }
        }
        candidates
    }

    fn take(&self, state: &State, index: usize) -> Option<State> {
        let operation = &self.operations[index];
        let content = operation.apply(state.content)?;
        let is_in_doubt = operation.ended.is_none();
        let is_needless = is_in_doubt && content == state.content;
        if is_needless || (state.must_read && operation.read.is_none()) {
            return None;
        }
        let mut next = State { content, must_read: is_in_doubt, ..state.clone() };
        next.taken.insert(next.taken.partition_point(|&taken| taken < index), index);
        while next.first_open < self.ended_count && next.taken.first() == Some(&next.first_open) {
            next.taken.remove(0);
            next.first_open += 1;
        }
        Some(next)
    }

    fn successors(&self, state: &State) -> Vec<State> {
        let mut candidates = self.candidates(state);
        let is_fitting_read = |&index: &usize| {
            let operation = &self.operations[index];
            operation.write.is_none() && operation.read == Some(state.content.value())
        };
        if let Some(read) = candidates.iter().copied().find(is_fitting_read) {
            candidates = vec![read];
        }
        candidates.into_iter().filter_map(|index| self.take(state, index)).collect()
    }
}

/// Checks the history of a key that begins absent. The error is the first operation that no order gets past.
pub(super) fn check(history: &[Operation]) -> Result<(), Operation> {
    let search = Search::new(history);
    let mut visited = HashSet::new();
    let mut stack = vec![State::default()];
    let mut furthest = 0;
    while let Some(state) = stack.pop() {
        if state.first_open == search.ended_count {
            return Ok(());
        }
        furthest = furthest.max(state.first_open);
        for next in search.successors(&state).into_iter().rev() {
            if visited.insert(next.clone()) {
                stack.push(next);
            }
        }
    }
    Err(search.operations[furthest])
}

#[cfg(test)]
mod tests {
    use rand::seq::SliceRandom;
    use rand::{Rng, SeedableRng};
    use rand_pcg::Pcg64Mcg;

    use super::Content::{Absent, Expiring, Lasting};
    use super::*;

    fn write(began: u64, ended: u64, content: Content) -> Operation {
        Operation { began, ended: Some(ended), read: None, write: Some(content) }
    }

    fn read(began: u64, ended: u64, seen: Option<u64>) -> Operation {
        Operation { began, ended: Some(ended), read: Some(seen), write: None }
    }

    fn in_doubt(began: u64, content: Content) -> Operation {
        Operation { began, ended: None, read: None, write: Some(content) }
    }

    #[test]
    fn a_read_may_miss_a_write_only_until_that_has_ended_or_been_seen() {
        let put = write(1, 10, Lasting(1));
        assert_eq!(check(&[put, read(2, 3, None), read(4, 5, Some(1))]), Ok(()));
        assert_eq!(check(&[put, read(11, 12, None)]), Err(read(11, 12, None)));
        assert_eq!(check(&[put, read(2, 3, Some(1)), read(4, 5, None)]), Err(read(4, 5, None)));
    }

    #[test]
    fn two_updates_cannot_both_follow_one_value() {
        let update =
            |began, seen, value| Operation { read: Some(seen), ..write(began, began + 5, Lasting(value)) };
        assert_eq!(check(&[update(1, Some(2), 1), update(2, None, 2)]), Ok(()));
        assert!(check(&[update(1, None, 1), update(2, None, 2)]).is_err());
    }

    #[test]
    fn a_write_in_doubt_takes_effect_at_most_once_at_any_later_time() {
        let mut history = vec![in_doubt(1, Absent), write(2, 3, Lasting(1)), read(4, 5, Some(1))];
        assert_eq!(check(&history), Ok(()));
        history.extend([read(6, 7, None), write(8, 9, Lasting(2))]);
        assert_eq!(check(&history), Ok(()));
        history.push(read(10, 11, None));
        assert!(check(&history).is_err());
        assert!(check(&[read(1, 2, Some(1)), in_doubt(3, Lasting(1))]).is_err());
    }

    #[test]
    fn a_value_that_has_expired_does_not_return() {
        let mut history = vec![write(1, 2, Expiring(1)), read(3, 4, Some(1)), read(5, 6, None)];
        assert_eq!(check(&history), Ok(()));
        history.push(read(7, 8, Some(1)));
        assert!(check(&history).is_err());
    }

    /// Tries every order.
    fn has_order(open: &[Operation], content: Content) -> bool {
        let Some(earliest_end) = open.iter().filter_map(|operation| operation.ended).min() else {
            return true;
        };
        (0..open.len()).filter(|&index| open[index].began < earliest_end).any(|index| {
            let rest = [&open[..index], &open[index + 1..]].concat();
            open[index].apply(content).is_some_and(|content| has_order(&rest, content))
        })
    }

    fn random_history(rng: &mut Pcg64Mcg) -> Vec<Operation> {
        let mut instants: Vec<u64> = (0..12).collect();
        for window in [0..8, 4..12] {
            instants[window].shuffle(rng);
        }
        let mut history = Vec::new();
        for (value, pair) in (0..).zip(instants.chunks(2)) {
            let seen = rng.random_bool(0.4).then(|| rng.random_range(0..4));
            let content = [Absent, Lasting(value), Expiring(value)][rng.random_range(0..3)];
            let kind = rng.random_range(0..5);
            history.push(Operation {
                began: pair[0].min(pair[1]),
                ended: rng.random_bool(0.7).then_some(pair[0].max(pair[1])),
                read: (kind < 3).then_some(seen),
                write: (kind > 1).then_some(content),
            });
        }
        history
    }

    #[test]
    fn the_search_agrees_with_trying_every_order() {
        let mut rng = Pcg64Mcg::seed_from_u64(1);
        let mut linearizable = 0;
        for _ in 0..20_000 {
            let history = random_history(&mut rng);
            let is_linearizable = has_order(&history, Absent);
            assert_eq!(check(&history).is_ok(), is_linearizable, "{history:?}");
            linearizable += u32::from(is_linearizable);
        }
        assert!((2000..18_000).contains(&linearizable), "{linearizable}");
    }
}
