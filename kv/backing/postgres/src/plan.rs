//! Merging a batch's changes into a few groups, each of which takes one statement.
//!
//! If the groups succeed in their order, the tables end as the changes would have left them in theirs. They may fail
//! where those would not, on a unique or a foreign key, and the applier then tries smaller batches.

use std::collections::HashMap;

use indexmap::IndexMap;
use semel_backing::{Action, Change, RowId};

/// Changes of different rows of one table, with the same action and the same columns.
pub(crate) type Group = Vec<Change>;

/// Folds a row's next change into the one before, or gives it back.
fn fold(earlier: &mut Change, later: Change) -> Option<Change> {
    let folds = match later.action {
        Action::Update | Action::Upsert => earlier.action != Action::Delete,
        Action::Insert | Action::Replace | Action::Delete => false,
    };
    if !folds {
        return Some(later);
    }
    for (column, value) in later.values {
        match earlier.values.iter_mut().find(|(known, _)| *known == column) {
            Some((_, old)) => *old = value,
            None => earlier.values.push((column, value)),
        }
    }
    None
}

/// Rounds of changes. A round has at most one for each row, and their order within it is free.
#[derive(Default)]
struct Rounds {
    rounds: Vec<Vec<Change>>,
    /// Each row's last change: its round, and its place in that.
    last: HashMap<RowId, (usize, usize)>,
    /// No change may join a round before this.
    floor: usize,
    /// Whether the round at the floor is one of deletes that may reach other tables.
    is_barrier: bool,
}

impl Rounds {
    /// A delete that cascades, or fires a trigger, acts on what other rows hold just then. So nothing moves across it.
    fn add(&mut self, mut change: Change, is_barrier: bool) {
        if is_barrier != self.is_barrier {
            self.is_barrier = is_barrier;
            self.floor = self.rounds.len();
        }
        let mut round = self.floor;
        if let Some(&(earlier, place)) =
            self.last.get(&change.row).filter(|(earlier, _)| *earlier >= self.floor)
        {
            let Some(unfolded) = fold(&mut self.rounds[earlier][place], change) else { return };
            change = unfolded;
            round = earlier + 1;
        }
        if round == self.rounds.len() {
            self.rounds.push(Vec::new());
        }
        self.last.insert(change.row.clone(), (round, self.rounds[round].len()));
        self.rounds[round].push(change);
    }
}

fn groups_of(round: Vec<Change>, has_dependents: &impl Fn(&str) -> bool) -> Vec<Group> {
    let mut groups: IndexMap<_, Group> = IndexMap::new();
    for mut change in round {
        change.values.sort_unstable();
        let columns: Vec<_> = change.values.iter().map(|(column, _)| column.clone()).collect();
        groups.entry((change.row.table.clone(), change.action, columns)).or_default().push(change);
    }
    // A new parent must be there before the rows that refer to it.
    let makes_parents =
        |group: &Group| group[0].action == Action::Insert && has_dependents(&group[0].row.table);
    let mut groups: Vec<_> = groups.into_values().collect();
    groups.sort_by_key(|group| !makes_parents(group));
    groups
}

/// `has_dependents` says whether a table has triggers, or foreign keys that refer to it.
pub(crate) fn merge(changes: Vec<Change>, has_dependents: impl Fn(&str) -> bool) -> Vec<Group> {
    let mut rounds = Rounds::default();
    for change in changes {
        let is_barrier = change.action == Action::Delete && has_dependents(&change.row.table);
        rounds.add(change, is_barrier);
    }
    rounds.rounds.into_iter().flat_map(|round| groups_of(round, &has_dependents)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From a line such as `update child 7 a=1`.
    fn change(line: &str) -> Change {
        let words: Vec<_> = line.split(' ').collect();
        let pairs = words[3..].iter().filter_map(|pair| pair.split_once('='));
        Change {
            row: RowId { table: words[1].into(), key: vec![words[2].into()] },
            action: serde_json::from_value(words[0].into()).expect("an action"),
            values: pairs.map(|(column, value)| (column.into(), Some(value.into()))).collect(),
            needs_read_back: false,
        }
    }

    fn check(lines: &[&str], expected: &[&[&str]]) {
        let changes = |lines: &[&str]| lines.iter().map(|line| change(line)).collect::<Vec<_>>();
        let expected: Vec<_> = expected.iter().map(|lines| changes(lines)).collect();
        assert_eq!(merge(changes(lines), |table| table == "parent"), expected);
    }

    #[test]
    fn writes_of_one_row_are_coalesced() {
        let lines =
            ["update t 1 b=1", "insert t 3 a=0", "update t 2 a=2 b=2", "update t 1 a=3", "update t 3 a=4"];
        check(&lines, &[&["update t 1 a=3 b=1", "update t 2 a=2 b=2"], &["insert t 3 a=4"]]);
    }

    #[test]
    fn a_row_that_is_deleted_and_made_again_keeps_that_order() {
        let lines = ["insert t 2 a=0", "delete t 1", "insert t 1 a=1", "update t 1 a=2"];
        check(&lines, &[&["insert t 2 a=0"], &["delete t 1"], &["insert t 1 a=2"]]);
    }

    #[test]
    fn nothing_moves_across_a_delete_that_may_cascade() {
        let lines = ["update child 1 a=1", "delete parent 1", "update child 1 p=1", "insert parent 1"];
        check(
            &lines,
            &[&["update child 1 a=1"], &["delete parent 1"], &["insert parent 1"], &["update child 1 p=1"]],
        );
    }
}
