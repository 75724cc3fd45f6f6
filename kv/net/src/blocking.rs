//! Work that blocks its thread.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use bytes::{Buf, BytesMut};

use crate::tls::{HANDSHAKE_TIMEOUT, Session, Tls};

const READ_BYTES: usize = 32 << 10;

/// Runs `work`, which may block, on another thread.
pub async fn unblock<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    let (done, outcome) = tokio::sync::oneshot::channel();
    std::thread::Builder::new().spawn(move || drop(done.send(work())))?;
    outcome.await.map_err(io::Error::other)
}

/// Whether `error` says that the other side closed the connection. Which kind it has is a matter of timing.
pub fn is_hang_up(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe)
}

/// A client's connection, plain or with TLS.
pub struct BlockingStream {
    socket: TcpStream,
    encryption: Option<Encryption>,
}

struct Encryption {
    session: Box<dyn Session>,
    records: Vec<u8>,
    unread: BytesMut,
}

impl Encryption {
    /// Decrypts what arrives next. False at the end of the stream.
    fn receive(&mut self, mut socket: &TcpStream) -> io::Result<bool> {
        if self.session.has_ended() {
            return Ok(false);
        }
        let count = socket.read(&mut self.records)?;
        self.session.decrypt(&self.records[..count], &mut self.unread)?;
        Ok(count > 0)
    }

    fn handshake(&mut self, socket: &TcpStream) -> io::Result<()> {
        let deadline = Instant::now() + HANDSHAKE_TIMEOUT;
        self.session.send(socket)?;
        while self.session.is_handshaking() {
            let left = deadline.checked_duration_since(Instant::now()).ok_or(ErrorKind::TimedOut)?;
            socket.set_read_timeout(Some(left))?;
            let received = self.receive(socket);
            // After a failure, this is the alert that tells the server why.
            let sent = self.session.send(socket);
            match received {
                Ok(true) => sent?,
                Ok(false) => return Err(ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        socket.set_read_timeout(None)
    }
}

impl BlockingStream {
    /// Takes over a connected socket.
    pub fn plain(socket: TcpStream) -> Self {
        Self { socket, encryption: None }
    }

    /// The same, after a handshake with a server whose certificate must name `host`.
    pub fn with_tls(socket: TcpStream, tls: &Tls, host: &str) -> io::Result<Self> {
        let session = tls.connect(host)?;
        let mut encryption = Encryption { session, records: vec![0; READ_BYTES], unread: BytesMut::new() };
        encryption.handshake(&socket).map_err(|error| match error.kind() {
            _ if is_hang_up(&error) => {
                io::Error::other("it hung up in the TLS handshake; does that port speak TLS?")
            }
            ErrorKind::WouldBlock | ErrorKind::TimedOut => {
                io::Error::other("it does not answer the TLS handshake; does that port speak TLS?")
            }
            _ => error,
        })?;
        Ok(Self { socket, encryption: Some(encryption) })
    }

    /// The socket under any TLS.
    pub fn socket(&self) -> &TcpStream {
        &self.socket
    }
}

impl Read for BlockingStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(encryption) = &mut self.encryption else { return self.socket.read(buffer) };
        while encryption.unread.is_empty() && encryption.receive(&self.socket)? {}
        (&mut encryption.unread).reader().read(buffer)
    }
}

impl Write for BlockingStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(encryption) = &mut self.encryption else { return self.socket.write(bytes) };
        let count = encryption.session.encrypt(bytes)?;
        let sent = encryption.session.send(&self.socket);
        if sent.as_ref().is_err_and(is_hang_up) {
            // In TLS 1.3 a server judges the client's certificate after the client's handshake has ended. If it
            // left an alert, that is the better error.
            encryption.receive(&self.socket)?;
        }
        sent.map(|()| count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
