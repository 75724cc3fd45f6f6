//! The results of queries, each good for as long as the journal has no later write to its tables.

use std::rc::Rc;

use lru::LruCache;
use semel_ftl::Timestamp;

use crate::database::QueryRows;
use crate::record::Position;

const CAPACITY_BYTES: usize = 32 << 20;
/// What a result takes beside its rows.
const OVERHEAD_BYTES: usize = 1024;

/// A query's name and its arguments.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Question {
    pub(crate) name: String,
    pub(crate) arguments: Vec<String>,
}

/// What a result rests on.
#[derive(PartialEq, Eq)]
pub(crate) struct Basis {
    pub(crate) last_writes: Position,
    pub(crate) flushed_at: Timestamp,
}

struct Cached {
    basis: Basis,
    rows: Rc<QueryRows>,
    bytes: usize,
}

pub(crate) struct QueryCache {
    results: LruCache<Question, Cached>,
    bytes: usize,
}

impl Default for QueryCache {
    fn default() -> Self {
        Self { results: LruCache::unbounded(), bytes: 0 }
    }
}

impl QueryCache {
    pub(crate) fn get(&mut self, question: &Question, basis: &Basis) -> Option<Rc<QueryRows>> {
        self.results.get(question).filter(|cached| cached.basis == *basis).map(|cached| cached.rows.clone())
    }

    pub(crate) fn insert(&mut self, question: Question, basis: Basis, rows: Rc<QueryRows>) {
        let cells =
            rows.iter().flatten().map(|cell| 2 * size_of::<String>() + cell.as_ref().map_or(0, String::len));
        let argument_bytes: usize = question.arguments.iter().map(String::len).sum();
        let bytes = OVERHEAD_BYTES + argument_bytes + cells.sum::<usize>();
        if bytes > CAPACITY_BYTES / 4 {
            return;
        }
        self.bytes += bytes;
        if let Some(replaced) = self.results.put(question, Cached { basis, rows, bytes }) {
            self.bytes -= replaced.bytes;
        }
        while self.bytes > CAPACITY_BYTES
            && let Some((_, oldest)) = self.results.pop_lru()
        {
            self.bytes -= oldest.bytes;
        }
    }
}
