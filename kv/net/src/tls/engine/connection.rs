//! A session on rustls.

use std::io::{self, BufRead, Write};
use std::net::TcpStream;
use std::sync::Arc;

use bytes::BytesMut;

use super::wording::{Names, explain};
use crate::tls::session::{Fault, Session};

/// The most that is encrypted ahead of the socket: four full records.
const QUEUE_BYTES: usize = 64 << 10;

pub(super) struct Connection {
    inner: rustls::Connection,
    names: Arc<Names>,
    has_ended: bool,
}

impl Connection {
    pub(super) fn boxed(inner: impl Into<rustls::Connection>, names: &Arc<Names>) -> Box<dyn Session> {
        let mut inner = inner.into();
        // `encrypt` keeps the limit itself, so that it always takes something.
        inner.set_buffer_limit(None);
        Box::new(Self { inner, names: names.clone(), has_ended: false })
    }
}

impl Session for Connection {
    fn is_handshaking(&self) -> bool {
        self.inner.is_handshaking()
    }

    fn has_ended(&self) -> bool {
        self.has_ended
    }

    fn decrypt(&mut self, mut bytes: &[u8], into: &mut BytesMut) -> io::Result<()> {
        while !bytes.is_empty() && !self.has_ended {
            self.inner.read_tls(&mut bytes)?;
            let state =
                self.inner.process_new_packets().map_err(|error| Fault(explain(&error, &self.names)))?;
            self.has_ended = state.peer_has_closed();
            let end = into.len() + state.plaintext_bytes_to_read();
            let mut reader = self.inner.reader();
            while into.len() < end {
                let data = reader.fill_buf()?;
                let count = data.len();
                into.extend_from_slice(data);
                reader.consume(count);
            }
        }
        Ok(())
    }

    fn encrypt(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner.writer().write(&bytes[..bytes.len().min(QUEUE_BYTES)])
    }

    fn close(&mut self) {
        self.inner.send_close_notify();
    }

    fn send(&mut self, mut socket: &TcpStream) -> io::Result<()> {
        while self.inner.wants_write() {
            match self.inner.write_tls(&mut socket) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }
}
