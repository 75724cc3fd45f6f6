//! Taking connections.

use std::future::poll_fn;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use semel_runtime::{Handle, Readiness};
use semel_store::{Error, Result};

use crate::handshakes::Handshakes;
use crate::stream::Stream;
use crate::tls::Tls;

/// Why an address cannot be listened on.
#[derive(Debug, thiserror::Error)]
enum ListenError {
    #[error("cannot listen on {address}: {cause}")]
    Bind { address: SocketAddr, cause: io::Error },
    #[error(
        "refusing to listen on {address}, beyond loopback, without a password; pass --password-file, or --tls-ca for client certificates, or --insecure"
    )]
    Exposed { address: SocketAddr },
    #[error("peers cannot connect to {address}; give this machine's own address")]
    Unspecified { address: SocketAddr },
    #[error("serving TLS on {address} takes a certificate and its key; pass --tls-cert and --tls-key")]
    NoCertificate { address: SocketAddr },
}

impl From<ListenError> for Error {
    fn from(error: ListenError) -> Self {
        match error {
            ListenError::Bind { .. } => Self::Io(error.to_string()),
            _ => Self::Invalid(error.to_string()),
        }
    }
}

/// A socket that takes connections.
pub struct Listener {
    handle: Handle,
    socket: Readiness<TcpListener>,
    handshakes: Option<Handshakes>,
    /// Where it listens, with the port that it was given.
    pub address: SocketAddr,
}

impl Listener {
    /// Listens on any address.
    pub fn bind(handle: &Handle, address: SocketAddr) -> Result<Self> {
        let bind = || {
            let socket = TcpListener::bind(address)?;
            socket.set_nonblocking(true)?;
            nix::sys::socket::listen(&socket.as_fd(), nix::sys::socket::Backlog::MAXCONN)?;
            Ok::<_, io::Error>(Self {
                handle: handle.clone(),
                handshakes: None,
                address: socket.local_addr()?,
                socket: Readiness::new(handle, socket)?,
            })
        };
        bind().map_err(|cause| ListenError::Bind { address, cause }.into())
    }

    /// Binds an address that anyone on the network may reach only if `may_expose`.
    pub fn bind_guarded(handle: &Handle, address: SocketAddr, may_expose: bool) -> Result<Self> {
        if !address.ip().to_canonical().is_loopback() && !may_expose {
            return Err(ListenError::Exposed { address }.into());
        }
        Self::bind(handle, address)
    }

    /// The same for an address that is told to peers.
    pub fn bind_peer(handle: &Handle, address: SocketAddr, may_expose: bool) -> Result<Self> {
        if address.ip().is_unspecified() {
            return Err(ListenError::Unspecified { address }.into());
        }
        Self::bind_guarded(handle, address, may_expose)
    }

    /// Speaks only TLS from now on. A client that begins in the clear is sent `refusal`, in its own protocol.
    pub fn with_tls(self, tls: &Tls, refusal: &[u8]) -> Result<Self> {
        if !tls.has_certificate() {
            return Err(ListenError::NoCertificate { address: self.address }.into());
        }
        let handshakes = Handshakes::new(&self.handle, self.address, tls, refusal);
        Ok(Self { handshakes: Some(handshakes), ..self })
    }

    /// The same for an address that is told to peers. The certificate must be one that they accept there, and so must
    /// every later one.
    pub fn with_peer_tls(self, tls: &Tls, refusal: &[u8]) -> Result<Self> {
        let listener = self.with_tls(tls, refusal)?;
        tls.serve_peers_at(listener.address.ip())?;
        Ok(listener)
    }

    /// Whether it speaks TLS.
    pub fn has_tls(&self) -> bool {
        self.handshakes.is_some()
    }

    /// The next connection, with its handshake done. A failure, such as running out of descriptors, is logged and
    /// waited out. Dropping the future loses no connection.
    pub async fn accept(&self) -> (Stream, SocketAddr) {
        loop {
            match poll_fn(|cx| self.poll_accept(cx)).await {
                Ok(connection) => return connection,
                Err(error) => {
                    tracing::warn!("cannot accept a connection on {}: {error}", self.address);
                    self.handle.sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<(Stream, SocketAddr)>> {
        if let Some(handshakes) = &self.handshakes
            && let Poll::Ready(connection) = handshakes.poll_finished(cx)
        {
            return Poll::Ready(Ok(connection));
        }
        let (socket, peer) = ready!(self.socket.poll_read(cx, TcpListener::accept))?;
        let stream = Stream::new(&self.handle, socket)?;
        let Some(handshakes) = &self.handshakes else {
            return Poll::Ready(Ok((stream.refusing_tls(), peer)));
        };
        handshakes.start(stream, peer);
        // More may be waiting, and other tasks get their turn first.
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}
