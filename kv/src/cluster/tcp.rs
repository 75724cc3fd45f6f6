//! The protocol over TCP: one connection to each peer, carrying any number of calls at once.
//!
//! A frame is a 32-bit length and that many bytes. The first each way is a greeting and its answer, and each
//! later one a call's number with its request or response. Anything malformed closes the connection.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_util::future::select;
use semel_nvme_emu::runtime::{Handle, Instant, Signal, Task, yield_now};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::protocol::{Call, Failure, Network, PROTOCOL_VERSION, Request, Response, Service};
use super::timing::DEADLINE;
use crate::net::{Listener, Stream};
use crate::server::is_same_secret;

const MAGIC: [u8; 8] = *b"SEMELRPC";
const GREETING_BYTES: usize = 4096;
const FRAME_BYTES: usize = 512 << 20;
/// A connection with this much unsent, or this many calls in progress, takes no more.
const UNSENT_BYTES: usize = 128 << 20;
const CALLS: usize = 8192;
const CONNECT: Duration = Duration::from_secs(1);

/// Its layout is the same in every protocol version.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Greeting {
    magic: [u8; 8],
    version: u32,
    cluster: u64,
    password: String,
}

impl Greeting {
    pub(super) fn new(cluster: u64, password: Option<&str>) -> Self {
        Self {
            magic: MAGIC,
            version: PROTOCOL_VERSION,
            cluster,
            password: password.unwrap_or_default().into(),
        }
    }

    fn objection(&self, theirs: &Self) -> Option<String> {
        match () {
            () if theirs.version != self.version => {
                Some(format!("it speaks protocol version {}, not {}", self.version, theirs.version))
            }
            () if !self.password.is_empty()
                && !is_same_secret(theirs.password.as_bytes(), self.password.as_bytes()) =>
            {
                Some("the password is wrong or missing".into())
            }
            () if theirs.cluster != self.cluster => Some("it belongs to another cluster".into()),
            () => None,
        }
    }
}

/// Frames on their way out. Those of one turn share a write.
#[derive(Default)]
struct Outbox {
    bytes: RefCell<Vec<u8>>,
    changed: Signal,
}

impl Outbox {
    fn push(&self, message: &impl Serialize) {
        let mut bytes = self.bytes.take();
        let start = bytes.len();
        bytes.extend([0; 4]);
        let mut bytes = postcard::to_extend(message, bytes).expect("a vector takes any length");
        let len = (bytes.len() - start - 4) as u32;
        bytes[start..start + 4].copy_from_slice(&len.to_le_bytes());
        self.bytes.replace(bytes);
        self.changed.notify();
    }

    fn is_full(&self) -> bool {
        self.bytes.borrow().len() > UNSENT_BYTES
    }

    async fn drain_into(&self, stream: &Stream) -> io::Result<()> {
        loop {
            self.changed.until(|| !self.bytes.borrow().is_empty()).await;
            let bytes = self.bytes.take();
            self.changed.notify();
            stream.write_all(&bytes).await?;
        }
    }
}

async fn receive<T: DeserializeOwned>(stream: &Stream, input: &mut BytesMut, limit: usize) -> io::Result<T> {
    loop {
        if let Some(len) = input.first_chunk().map(|len| u32::from_le_bytes(*len) as usize) {
            if len > limit {
                return Err(io::ErrorKind::InvalidData.into());
            }
            if let Some(frame) = input.get(4..4 + len) {
                let message = postcard::from_bytes(frame).map_err(|_| io::ErrorKind::InvalidData.into());
                input.advance(4 + len);
                if input.is_empty() && len > 1 << 20 {
                    *input = BytesMut::new();
                }
                return message;
            }
        }
        match stream.read(input).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            65_536.. => yield_now().await,
            _ => {}
        }
    }
}

async fn answer(
    handle: Handle,
    stream: Stream,
    greeting: Rc<Greeting>,
    service: Rc<dyn Service>,
) -> io::Result<()> {
    let (mut input, outbox) = (BytesMut::new(), Rc::new(Outbox::default()));
    let theirs: Greeting = handle
        .timeout(DEADLINE, receive(&stream, &mut input, GREETING_BYTES))
        .await
        .ok_or(io::ErrorKind::TimedOut)??;
    if theirs.magic != MAGIC {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let objection = greeting.objection(&theirs);
    outbox.push(&objection);
    if objection.is_some() {
        return stream.write_all(&outbox.bytes.take()).await;
    }
    let serve = async {
        loop {
            // Each call in progress holds a clone of the outbox.
            outbox.changed.until(|| !outbox.is_full() && Rc::strong_count(&outbox) <= CALLS).await;
            let (number, request): (u64, Request) = receive(&stream, &mut input, FRAME_BYTES).await?;
            let (response, outbox) = (service.clone().handle(request), outbox.clone());
            handle.spawn(async move { outbox.push(&(number, response.await)) }).detach();
        }
    };
    select(pin!(serve), pin!(outbox.drain_into(&stream))).await.factor_first().0
}

/// Answers calls for as long as it is polled.
pub(super) async fn serve(handle: Handle, listener: Listener, greeting: Greeting, service: Rc<dyn Service>) {
    let greeting = Rc::new(greeting);
    loop {
        let (stream, peer) = listener.accept().await;
        let connection = answer(handle.clone(), stream, greeting.clone(), service.clone());
        handle
            .spawn(async move {
                connection
                    .await
                    .inspect_err(|error| tracing::debug!("the peer connection from {peer} ended: {error}"))
                    .is_ok()
            })
            .detach();
    }
}

#[derive(Default)]
struct Connection {
    outbox: Outbox,
    calls: RefCell<BTreeMap<u64, oneshot::Sender<Result<Response, Failure>>>>,
    last_call: Cell<u64>,
    /// Whether requests have begun to leave.
    open: Cell<bool>,
    closed: Cell<bool>,
    /// Since when calls have gone unanswered.
    silent_since: Cell<Option<Instant>>,
}

impl Connection {
    async fn run(&self, handle: &Handle, to: SocketAddr, greeting: &Greeting) -> io::Result<String> {
        let stream = Stream::new(
            handle,
            super::etcd::unblock(move || TcpStream::connect_timeout(&to, CONNECT)).await??,
        )?;
        let (mut input, first) = (BytesMut::new(), Outbox::default());
        first.push(greeting);
        stream.write_all(&first.bytes.take()).await?;
        if let Some(objection) = receive::<Option<String>>(&stream, &mut input, GREETING_BYTES).await? {
            return Ok(format!("{to} refuses the connection: {objection}"));
        }
        self.open.set(true);
        let listen = async {
            loop {
                let (number, response): (u64, Response) = receive(&stream, &mut input, FRAME_BYTES).await?;
                self.silent_since.set(None);
                // The caller may have stopped waiting.
                self.calls.borrow_mut().remove(&number).map(|caller| caller.send(Ok(response)));
            }
        };
        select(pin!(listen), pin!(self.outbox.drain_into(&stream)))
            .await
            .factor_first()
            .0
            .map(|()| String::new())
    }

    fn close(&self, failure: &Failure) {
        self.closed.set(true);
        self.calls.take().into_values().for_each(|caller| drop(caller.send(Err(failure.clone()))));
    }
}

/// A connection and the task that moves its bytes.
type Driven = (Rc<Connection>, Task<()>);

pub(super) struct Tcp {
    handle: Handle,
    greeting: Greeting,
    connections: RefCell<BTreeMap<SocketAddr, Driven>>,
    /// This process's own address, calls to which need no socket.
    pub(super) local: RefCell<Option<(SocketAddr, Weak<dyn Service>)>>,
}

impl Tcp {
    pub(super) fn new(handle: &Handle, greeting: Greeting) -> Self {
        Self { handle: handle.clone(), greeting, connections: RefCell::default(), local: RefCell::default() }
    }

    fn connection(&self, to: SocketAddr) -> Rc<Connection> {
        let mut connections = self.connections.borrow_mut();
        if let Some((connection, _)) = connections.get(&to) {
            let is_dead =
                connection.silent_since.get().is_some_and(|since| self.handle.now() - since > 3 * DEADLINE);
            if !is_dead && !connection.closed.get() {
                return connection.clone();
            }
            connection.close(&Failure::Lost);
        }
        connections.retain(|_, (connection, _)| !connection.closed.get());
        let (connection, handle, greeting) =
            (Rc::new(Connection::default()), self.handle.clone(), self.greeting.clone());
        let running = connection.clone();
        let task = self.handle.spawn(async move {
            let failure = match running.run(&handle, to, &greeting).await {
                _ if running.open.get() => Failure::Lost,
                Ok(objection) => Failure::Rejected(objection),
                Err(_) => Failure::Unsent,
            };
            running.close(&failure);
        });
        connections.insert(to, (connection.clone(), task));
        connection
    }
}

impl Network for Tcp {
    fn call(&self, to: SocketAddr, request: Request) -> Call {
        let (caller, outcome) = oneshot::channel();
        if let Some(service) = self
            .local
            .borrow()
            .as_ref()
            .filter(|(own, _)| *own == to)
            .and_then(|(_, service)| service.upgrade())
        {
            self.handle.spawn(async move { drop(caller.send(Ok(service.handle(request).await))) }).detach();
        } else {
            let connection = self.connection(to);
            if connection.outbox.is_full() {
                return Box::pin(std::future::ready(Err(Failure::Unsent)));
            }
            let number = connection.last_call.replace(connection.last_call.get() + 1);
            if connection.silent_since.get().is_none() {
                connection.silent_since.set(Some(self.handle.now()));
            }
            connection.calls.borrow_mut().insert(number, caller);
            connection.outbox.push(&(number, request));
        }
        Box::pin(async { outcome.await.unwrap_or(Err(Failure::Lost)) })
    }
}
