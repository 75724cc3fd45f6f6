//! Why a trace cannot be read.

use std::io;

use crate::memory::NotEnoughMemory;

/// Why a trace cannot be read. Lines count from 1.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum TraceError {
    #[error("it holds no requests")]
    Empty,
    #[error("line {line}: {cause}")]
    Line { line: u64, cause: LineError },
    #[error("it holds no requests, only {rows} rows that were left out")]
    NothingLeft { rows: u64 },
    #[error("it is a {kind} archive; pass one trace from it, as with `{command} | semel bench replay -`")]
    Archive { kind: &'static str, command: &'static str },
    #[error("it is not text; a binary trace must be converted first, as blkparse does for blktrace's")]
    Binary,
    #[error("it has no volume {name:?}; it has {known}")]
    NoSuchVolume { name: String, known: String },
    #[error("no header in it names the column {name:?} of --columns")]
    NoSuchColumn { name: String },
    #[error(
        "it states no arrival times, which --timed needs; name their column with --columns, \
         and write them as numbers or like 2024-01-31 10:05:00.25"
    )]
    NoTimes,
    #[error("cannot keep its requests in a temporary file: {0}; --dir or TMPDIR names another folder")]
    Spool(io::Error),
    #[error(transparent)]
    Memory(#[from] NotEnoughMemory),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// What is wrong with one line of a trace.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum LineError {
    #[error(
        "not a row of a known format, nor a header with the columns `op`, `size`, and `key` or `offset`; \
         name the format with --format to see what is wrong, or describe it with --columns"
    )]
    UnknownFormat,
    #[error("it is over 64 KiB long; this is not a text trace")]
    TooLong,
    #[error("it has {found} fields, where the trace has {expected}")]
    FieldCount { found: usize, expected: usize },
    #[error("the time {text:?} is not a number")]
    Time { text: String },
    #[error("the {what} {text:?} is not a whole number in range")]
    Amount { what: &'static str, text: String },
    #[error("the operation {text:?} is not a read, a write or a delete")]
    Operation { text: String },
    #[error(
        "the operation {text:?} is a number; say what it means, as with --columns op:1=read or op:1=write"
    )]
    NumberedOperation { text: String },
    #[error("{text:?} seems to have thousands separators; save the numbers without them")]
    ThousandsSeparators { text: String },
    #[error("the {what} {text:?} is in exponent form, so digits may be lost; save the numbers in full")]
    Exponent { what: &'static str, text: String },
    #[error("the time {text} is too large for its unit; give the right one with --columns")]
    TimeTooLate { text: String },
    #[error("its column {column} is empty, and without that it is no row of a known format")]
    EmptyColumn { column: usize },
    #[error("no column gives the size of a request; name it with --columns, or pass --request-size")]
    NoSizeColumn,
    #[error("the {what} is missing")]
    Missing { what: &'static str },
    #[error("{text:?} is not {expected}")]
    Unexpected { text: String, expected: &'static str },
    #[error("a key has 1 to 4096 bytes, and an object at most 1 TiB")]
    KeyOrValueSize,
    #[error("the request is over 1 GiB")]
    RangeSize,
    #[error(transparent)]
    Io(io::Error),
}

impl LineError {
    /// Whether the row has its format's shape, and only the spelling of a number is wrong.
    pub(super) fn is_of_spelling(&self) -> bool {
        matches!(self, Self::ThousandsSeparators { .. } | Self::Exponent { .. })
    }
}

/// A field as an error shows it.
pub(super) fn shown(field: &[u8]) -> String {
    String::from_utf8_lossy(field).chars().take(60).collect()
}
