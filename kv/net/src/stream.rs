//! A connection on the shard's own thread.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpStream};
use std::os::fd::AsFd;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::BytesMut;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use semel_runtime::{Handle, Readiness, yield_now};

use crate::complaint::complain;
use crate::tls::{self, HANDSHAKE_RECORD, HANDSHAKE_TIMEOUT, Session, Tls};

const READ_BYTES: usize = 128 << 10;
/// Any text makes a TLS client say that this is no TLS, where a hang-up could mean anything.
const NO_TLS_HERE: &[u8] = b"-ERR this port does not speak TLS\r\n";

thread_local! {
    /// All connections read through this, so an idle one holds no buffer.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; READ_BYTES]);
}

/// A connection.
pub struct Stream {
    socket: Readiness<TcpStream>,
    encryption: Option<Box<RefCell<Encryption>>>,
    /// Whether the next bytes are the first from a client, who may have mistaken this port for one with TLS.
    is_unheard: Cell<bool>,
}

/// A connection on its way from one thread to another.
pub struct Detached {
    socket: TcpStream,
    encryption: Option<Box<RefCell<Encryption>>>,
    is_unheard: bool,
}

impl Detached {
    /// Goes on with it on the thread of `handle`.
    pub fn attach(self, handle: &Handle) -> io::Result<Stream> {
        let socket = Readiness::new(handle, self.socket)?;
        Ok(Stream { socket, encryption: self.encryption, is_unheard: self.is_unheard.into() })
    }
}

struct Encryption {
    session: Box<dyn Session>,
    /// What arrived together with the end of the handshake.
    early: BytesMut,
    /// The bytes that have been encrypted, and count as written once the kernel has all their records.
    unreported: usize,
}

impl Stream {
    /// Takes over a connected socket.
    pub fn new(handle: &Handle, socket: TcpStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        socket.set_nodelay(true)?;
        nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::KeepAlive, &true)?;
        Ok(Self { socket: Readiness::new(handle, socket)?, encryption: None, is_unheard: Cell::new(false) })
    }

    /// Takes it off this thread. Nothing is lost of what is on its way in either direction.
    pub fn detach(self) -> Detached {
        let socket = self.socket.into_inner();
        Detached { socket, encryption: self.encryption, is_unheard: self.is_unheard.get() }
    }

    /// Makes a read fail if the client opens with a TLS handshake, to which it would await an answer for ever.
    pub(crate) fn refusing_tls(self) -> Self {
        Self { is_unheard: Cell::new(true), ..self }
    }

    /// Does a client's handshake with the server at `address`.
    pub async fn start_tls(&mut self, handle: &Handle, tls: &Tls, address: IpAddr) -> io::Result<()> {
        let session = tls.connect(&address.to_canonical().to_string())?;
        handle.timeout(HANDSHAKE_TIMEOUT, self.handshake(session)).await.ok_or(io::ErrorKind::TimedOut)?
    }

    /// Whether the client opens with a TLS handshake, or `None` if it leaves without a word. It consumes nothing.
    pub(crate) async fn opens_with_tls(&self) -> io::Result<Option<bool>> {
        let mut first = [0];
        let count = poll_fn(|cx| self.socket.poll_read(cx, |socket| socket.peek(&mut first))).await?;
        Ok((count > 0).then_some(first == [HANDSHAKE_RECORD]))
    }

    pub(crate) async fn handshake(&mut self, mut session: Box<dyn Session>) -> io::Result<()> {
        let mut early = BytesMut::new();
        loop {
            poll_fn(|cx| self.socket.poll_write(cx, |socket| session.send(socket))).await?;
            if !session.is_handshaking() {
                break;
            }
            let decrypt =
                |cx: &mut Context<'_>| self.poll_socket(cx, |bytes| session.decrypt(bytes, &mut early));
            match poll_fn(decrypt).await {
                Ok(1..) if !session.has_ended() || !session.is_handshaking() => yield_now().await,
                Ok(_) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Err(error) => {
                    // The alert tells the other side why, if it still listens.
                    let _ = session.send(self.socket.get());
                    return Err(error);
                }
            }
        }
        self.encryption = Some(Box::new(RefCell::new(Encryption { session, early, unreported: 0 })));
        Ok(())
    }

    /// Its file descriptor, which `CLIENT LIST` shows.
    pub fn descriptor(&self) -> i32 {
        std::os::fd::AsRawFd::as_raw_fd(self.socket.get())
    }

    /// Whether the peer has closed its side, even if bytes that it sent before are still unread.
    pub fn has_hung_up(&self) -> bool {
        let peer_closed = PollFlags::from_bits_retain(nix::libc::POLLRDHUP);
        let mut watched = [PollFd::new(self.socket.get().as_fd(), peer_closed)];
        poll(&mut watched, PollTimeout::ZERO).is_ok_and(|ready| ready > 0)
    }

    /// Hands `take` what the kernel has, and counts it.
    fn poll_socket(
        &self,
        cx: &Context<'_>,
        take: impl FnOnce(&[u8]) -> io::Result<()>,
    ) -> Poll<io::Result<usize>> {
        SCRATCH.with_borrow_mut(|scratch| {
            let count = ready!(self.socket.poll_read(cx, |mut socket| socket.read(scratch)))?;
            if count > 0 && count < scratch.len() {
                self.socket.drained();
            }
            take(&scratch[..count])?;
            Poll::Ready(Ok(count))
        })
    }

    /// Appends what has arrived to `into`, and counts it. Zero is the end of the stream.
    pub fn poll_read(&self, cx: &Context<'_>, into: &mut BytesMut) -> Poll<io::Result<usize>> {
        if let Some(encryption) = &self.encryption {
            return self.poll_decrypt(cx, &mut encryption.borrow_mut(), into);
        }
        self.poll_socket(cx, |bytes| {
            if self.is_unheard.replace(false) && tls::is_client_hello(bytes) {
                return Err(self.refuse_tls());
            }
            into.extend_from_slice(bytes);
            Ok(())
        })
    }

    #[cold]
    fn refuse_tls(&self) -> io::Error {
        let mut socket = self.socket.get();
        // The connection closes whether or not the client hears why.
        let _ = socket.write(NO_TLS_HERE);
        if let (Ok(peer), Ok(own)) = (socket.peer_addr(), socket.local_addr()) {
            complain(format!("{} speaks TLS to {own}, which was given no certificate", peer.ip()));
        }
        io::ErrorKind::InvalidData.into()
    }

    fn poll_decrypt(
        &self,
        cx: &Context<'_>,
        Encryption { session, early, .. }: &mut Encryption,
        into: &mut BytesMut,
    ) -> Poll<io::Result<usize>> {
        let before = into.len();
        if !early.is_empty() {
            into.extend_from_slice(&std::mem::take(early));
        }
        // Many clients close without TLS's farewell. No request is the start of another, so a cut does no harm.
        while into.len() == before && !session.has_ended() {
            if ready!(self.poll_socket(cx, |bytes| session.decrypt(bytes, into)))? == 0 {
                break;
            }
        }
        Poll::Ready(Ok(into.len() - before))
    }

    /// Writes what the kernel will take, and counts it. After `Pending`, the next call must begin with the same bytes,
    /// since TLS may have sent some of them.
    pub fn poll_write(&self, cx: &Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let Some(encryption) = &self.encryption else {
            return self.socket.poll_write(cx, |mut socket| socket.write(bytes));
        };
        let Encryption { session, unreported, .. } = &mut *encryption.borrow_mut();
        if *unreported == 0 {
            *unreported = session.encrypt(bytes)?;
        }
        ready!(self.socket.poll_write(cx, |socket| session.send(socket)))?;
        Poll::Ready(Ok(std::mem::take(unreported)))
    }

    /// Waits for [`Stream::poll_read`].
    pub async fn read(&self, into: &mut BytesMut) -> io::Result<usize> {
        poll_fn(|cx| self.poll_read(cx, into)).await
    }

    /// Writes all of `bytes`.
    pub async fn write_all(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let written = poll_fn(|cx| self.poll_write(cx, bytes)).await?;
            bytes = &bytes[written..];
        }
        Ok(())
    }

    /// Says that nothing more will be written, and discards what still arrives. Closing with unread bytes
    /// would reset the connection, and the peer might lose the last reply.
    pub async fn linger(&self, handle: &Handle) {
        if let Some(encryption) = &self.encryption {
            let session = &mut encryption.borrow_mut().session;
            session.close();
            // All that was written is with the kernel, so at worst the farewell is lost.
            let _ = session.send(self.socket.get());
        }
        let drain = async {
            while poll_fn(|cx| self.poll_socket(cx, |_| Ok(()))).await.is_ok_and(|count| count > 0) {
                yield_now().await;
            }
        };
        if self.socket.get().shutdown(std::net::Shutdown::Write).is_ok() {
            handle.timeout(Duration::from_millis(200), drain).await;
        }
    }
}
