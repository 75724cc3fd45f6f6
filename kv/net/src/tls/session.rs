//! What a socket needs of TLS.

use std::io;
use std::net::TcpStream;
use std::time::Duration;

use bytes::BytesMut;

pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// The first byte that a client sends.
pub(crate) const HANDSHAKE_RECORD: u8 = 22;

/// Whether `bytes` begin as a client's handshake does: a record's type, version and length, and a message's type.
pub(crate) fn is_client_hello(bytes: &[u8]) -> bool {
    matches!(bytes, [HANDSHAKE_RECORD, 3, 0..=4, _, _, 1, ..])
}

/// One connection's state. It never waits.
pub(crate) trait Session: Send + Sync {
    fn is_handshaking(&self) -> bool;

    /// Whether the other side has said that it will send no more.
    fn has_ended(&self) -> bool;

    /// Takes in bytes from the socket, and appends the data of the records that they complete to `into`.
    fn decrypt(&mut self, bytes: &[u8], into: &mut BytesMut) -> io::Result<()>;

    /// Queues the start of `bytes`, and counts it.
    fn encrypt(&mut self, bytes: &[u8]) -> io::Result<usize>;

    /// Queues the notice that this side will send no more.
    fn close(&mut self);

    /// Writes all that is queued. After `WouldBlock` it can be called again.
    fn send(&mut self, socket: &TcpStream) -> io::Result<()>;
}

/// Why TLS failed where the network did not, as over a certificate. Trying again will not help.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Fault(pub(super) String);

impl Fault {
    /// The fault that `error` reports, if it is one.
    pub fn of(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }
}

impl From<Fault> for io::Error {
    fn from(fault: Fault) -> Self {
        Self::new(io::ErrorKind::InvalidData, fault)
    }
}
