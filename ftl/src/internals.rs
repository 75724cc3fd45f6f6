//! What Semel's own crates need, and a user does not. It may change in any release.

pub use crate::growth::grow_partitions;
use crate::log::{Draft, Meta};
use crate::{Ticket, Timestamp};

/// The ticket of a store of several logs, which stands for all writes up to a time.
#[inline]
pub fn ticket_of(time: Timestamp) -> Ticket {
    Ticket(time.0)
}

/// The reverse.
#[inline]
pub fn time_of(ticket: Ticket) -> Timestamp {
    Timestamp(ticket.0)
}

/// Replaces `out` with a record of a key and its value.
pub fn encode_record(key: &[u8], value: &[u8], out: &mut Vec<u8>) {
    Draft::alone(Meta::default(), key, value).encode(0, 0, out);
}

/// The length of the value in such a record, if it is whole.
pub fn check_record(record: &[u8]) -> Option<usize> {
    Draft::verify(0, 0, record).map(|draft| draft.value.len())
}
