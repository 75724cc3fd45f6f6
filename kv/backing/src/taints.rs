//! Keeping what rests on a rejected transaction out of the database.
//!
//! A record holds values, not differences. If a transfer is rejected, the next one from that account would still write a
//! balance from which both had been taken. So it is rejected too, and so on until the row has been read again.

use crate::database::Taint;
use crate::record::{Action, Change};

/// The rejected transaction that one of these changes may rest on.
pub(crate) fn source(taints: &[Taint], changes: &[Change]) -> Option<u64> {
    let rests_on = |change: &Change, taint: &Taint| {
        let shares_a_column = || change.values.iter().any(|(column, _)| taint.columns.contains(column));
        change.action == Action::Update && change.row == taint.row && shares_a_column()
    };
    let is_source = |taint: &&Taint| changes.iter().any(|change| rests_on(change, taint));
    taints.iter().find(is_source).map(|taint| taint.source)
}

/// Adds the writes of the rejected transaction `source`.
pub(crate) fn add(taints: &mut Vec<Taint>, changes: &[Change], source: u64) {
    for change in changes {
        let columns = change.values.iter().map(|(column, _)| column.clone());
        let Some(taint) = taints.iter_mut().find(|taint| taint.row == change.row) else {
            taints.push(Taint { row: change.row.clone(), columns: columns.collect(), source });
            continue;
        };
        taint.columns.extend(columns);
        taint.columns.sort_unstable();
        taint.columns.dedup();
    }
}
