//! The connections that a TLS listener has yet to hand out. Each has a task of its own, so none waits for another.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::{Context, Poll};

use semel_runtime::{Handle, Task};
use tokio::sync::mpsc;

use crate::complaint::complain;
use crate::stream::Stream;
use crate::tls::{HANDSHAKE_TIMEOUT, Tls};

/// Past this many at once, the oldest is dropped. Refusing the newest would let silent ones lock everybody out.
const MAX_HANDSHAKES: usize = 10_000;

/// A handshake's number, and its connection unless it failed.
type Outcome = (u64, Option<(Stream, SocketAddr)>);

/// What all the handshakes of one listener share.
struct Port {
    handle: Handle,
    address: SocketAddr,
    tls: Tls,
    refusal: Vec<u8>,
    outcomes: mpsc::UnboundedSender<Outcome>,
}

pub(crate) struct Handshakes {
    port: Rc<Port>,
    running: RefCell<BTreeMap<u64, Task<()>>>,
    last_number: Cell<u64>,
    outcomes: RefCell<mpsc::UnboundedReceiver<Outcome>>,
}

impl Port {
    /// False for a client that leaves without a word, as a health check does.
    async fn shake_hands(&self, stream: &mut Stream) -> io::Result<bool> {
        match stream.opens_with_tls().await {
            Ok(Some(true)) => stream.handshake(self.tls.accept()?).await.map(|()| true),
            Ok(Some(false)) => {
                stream.write_all(&self.refusal).await?;
                Err(io::Error::other("it does not speak TLS"))
            }
            Ok(None) | Err(_) => Ok(false),
        }
    }

    async fn admit(&self, mut stream: Stream, peer: SocketAddr) -> Option<(Stream, SocketAddr)> {
        let cause = match self.handle.timeout(HANDSHAKE_TIMEOUT, self.shake_hands(&mut stream)).await {
            Some(Ok(is_done)) => return is_done.then_some((stream, peer)),
            Some(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => "it hung up".into(),
            Some(Err(error)) => error.to_string(),
            None => format!("it took over {HANDSHAKE_TIMEOUT:?}"),
        };
        complain(format!("the TLS handshake of {} at {} failed: {cause}", peer.ip(), self.address));
        stream.linger(&self.handle).await;
        None
    }
}

impl Handshakes {
    pub(crate) fn new(handle: &Handle, address: SocketAddr, tls: &Tls, refusal: &[u8]) -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        let port = Port {
            handle: handle.clone(),
            address,
            tls: tls.clone(),
            refusal: refusal.into(),
            outcomes: sender,
        };
        Self {
            port: Rc::new(port),
            running: RefCell::default(),
            last_number: Cell::new(0),
            outcomes: RefCell::new(receiver),
        }
    }

    pub(crate) fn start(&self, stream: Stream, peer: SocketAddr) {
        let number = self.last_number.replace(self.last_number.get() + 1);
        let port = self.port.clone();
        let task = self.port.handle.spawn(async move {
            let connection = port.admit(stream, peer).await;
            // Only a listener that has closed does not take it.
            drop(port.outcomes.send((number, connection)));
        });
        let mut running = self.running.borrow_mut();
        running.insert(number, task);
        if running.len() > MAX_HANDSHAKES {
            running.pop_first();
        }
    }

    /// The next connection whose handshake has succeeded.
    pub(crate) fn poll_finished(&self, cx: &mut Context<'_>) -> Poll<(Stream, SocketAddr)> {
        while let Poll::Ready(Some((number, connection))) = self.outcomes.borrow_mut().poll_recv(cx) {
            self.running.borrow_mut().remove(&number);
            if let Some(connection) = connection {
                return Poll::Ready(connection);
            }
        }
        Poll::Pending
    }
}
