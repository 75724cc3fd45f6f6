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
use futures_util::future::{poll_immediate, select};
use semel_net::tls::{Fault, Tls};
use semel_net::{Listener, Stream, complain, is_same_secret, unblock};
use semel_runtime::{Handle, Instant, Signal, Task, yield_now};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::protocol::{Call, Failure, Network, PROTOCOL_VERSIONS, Request, Response, Service};
use crate::timing::DEADLINE;

const MAGIC: [u8; 8] = *b"SEMELRPC";
/// How the objection to a version begins, in every version.
const OTHER_VERSION: &str = "it speaks protocol version";
/// The objection to a greeting in the clear.
const ONLY_TLS: &str = "it speaks only TLS; pass --tls-ca, --tls-cert and --tls-key as it requires";
pub(crate) const GREETING_BYTES: usize = 4096;
pub(crate) const FRAME_BYTES: usize = 512 << 20;
/// A connection with this much unsent, or this many calls in progress, takes no more.
const UNSENT_BYTES: usize = 128 << 20;
const CALLS: usize = 8192;
/// How often a write of requests is put off because more keep coming.
const GATHERINGS: usize = 4;
const CONNECT: Duration = Duration::from_secs(1);

/// Its layout is the same in every protocol version.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Greeting {
    magic: [u8; 8],
    version: u32,
    cluster: u64,
    password: String,
}

impl Greeting {
    pub(crate) fn new(cluster: u64, password: Option<&str>) -> Self {
        Self {
            magic: MAGIC,
            version: *PROTOCOL_VERSIONS.end(),
            cluster,
            password: password.unwrap_or_default().into(),
        }
    }

    pub(crate) fn objection(&self, theirs: &Self) -> Option<String> {
        if !PROTOCOL_VERSIONS.contains(&theirs.version) {
            return Some(format!("{OTHER_VERSION} {}, not {}", self.version, theirs.version));
        }
        if !self.password.is_empty() && !is_same_secret(theirs.password.as_bytes(), self.password.as_bytes())
        {
            return Some("the password is wrong or missing".into());
        }
        if theirs.cluster != self.cluster {
            return Some("it belongs to another cluster".into());
        }
        None
    }
}

/// Appends the frame of `message` to `bytes`.
pub(crate) fn with_frame(mut bytes: Vec<u8>, message: &impl Serialize) -> Vec<u8> {
    let start = bytes.len();
    bytes.extend([0; 4]);
    let mut bytes = postcard::to_extend(message, bytes).expect("a vector takes any length");
    let len = (bytes.len() - start - 4) as u32;
    bytes[start..start + 4].copy_from_slice(&len.to_le_bytes());
    bytes
}

/// Frames on their way out. Those of one turn share a write.
#[derive(Default)]
struct Outbox {
    bytes: RefCell<Vec<u8>>,
    changed: Signal,
}

impl Outbox {
    fn push(&self, message: &impl Serialize) {
        self.bytes.replace(with_frame(self.bytes.take(), message));
        self.changed.notify();
    }

    fn is_full(&self) -> bool {
        self.bytes.borrow().len() > UNSENT_BYTES
    }

    /// Lets the tasks that are ready add their frames, up to `times` times, for as long as some do. It sets no timer.
    async fn gather(&self, times: usize) {
        for _ in 0..times {
            let before = self.bytes.borrow().len();
            // A request from another thread takes one round to arrive, and one to be made.
            yield_now().await;
            yield_now().await;
            if self.bytes.borrow().len() == before {
                return;
            }
        }
    }

    async fn drain_into(&self, stream: &Stream, gatherings: usize) -> io::Result<()> {
        loop {
            self.changed.until(|| !self.bytes.borrow().is_empty()).await;
            self.gather(gatherings).await;
            let bytes = self.bytes.take();
            self.changed.notify();
            stream.write_all(&bytes).await?;
        }
    }
}

/// Takes the message of one frame off `input`. `None` if more bytes are needed.
pub(crate) fn take_frame<T: DeserializeOwned>(input: &mut BytesMut, limit: usize) -> io::Result<Option<T>> {
    let Some(&len) = input.first_chunk() else { return Ok(None) };
    let len = u32::from_le_bytes(len) as usize;
    if len > limit {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let Some(frame) = input.get(4..4 + len) else { return Ok(None) };
    let message = postcard::from_bytes(frame).map_err(|_| io::ErrorKind::InvalidData)?;
    input.advance(4 + len);
    if input.is_empty() && len > 1 << 20 {
        *input = BytesMut::new();
    }
    Ok(Some(message))
}

async fn receive<T: DeserializeOwned>(stream: &Stream, input: &mut BytesMut, limit: usize) -> io::Result<T> {
    loop {
        if let Some(message) = take_frame(input, limit)? {
            return Ok(message);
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
    let mut input = BytesMut::new();
    let outbox = Rc::new(Outbox::default());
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
            let mut response = service.clone().handle(request);
            // Most reads take no wait, and so need no task.
            if let Some(response) = poll_immediate(&mut response).await {
                outbox.push(&(number, response));
                continue;
            }
            let outbox = outbox.clone();
            handle.spawn(async move { outbox.push(&(number, response.await)) }).detach();
        }
    };
    select(pin!(serve), pin!(outbox.drain_into(&stream, 0))).await.factor_first().0
}

/// Has `listener` speak only TLS, if there is any.
pub(crate) fn secure(listener: Listener, tls: Option<&Tls>) -> semel_store::Result<Listener> {
    let Some(tls) = tls else { return Ok(listener) };
    let refusal = Outbox::default();
    refusal.push(&Some(ONLY_TLS));
    listener.with_peer_tls(tls, &refusal.bytes.take())
}

/// Answers calls for as long as it is polled.
pub(crate) async fn serve(handle: Handle, listener: Listener, greeting: Greeting, service: Rc<dyn Service>) {
    let greeting = Rc::new(greeting);
    loop {
        let (stream, peer) = listener.accept().await;
        let connection = answer(handle.clone(), stream, greeting.clone(), service.clone());
        let run = async move {
            if let Err(error) = connection.await {
                tracing::debug!("the peer connection from {peer} ended: {error}");
            }
        };
        handle.spawn(run).detach();
    }
}

#[derive(Default)]
struct Connection {
    outbox: Outbox,
    calls: RefCell<BTreeMap<u64, oneshot::Sender<Result<Response, Failure>>>>,
    last_call: Cell<u64>,
    /// The version agreed on. Once there is one, requests have begun to leave.
    version: Cell<Option<u32>>,
    /// The calls that wait to learn whether the other side's version has them.
    held: RefCell<Vec<(u64, Request)>>,
    closed: Cell<bool>,
    /// Since when calls have gone unanswered.
    silent_since: Cell<Option<Instant>>,
}

/// How this process opens connections.
struct Dialer {
    handle: Handle,
    tls: Option<Tls>,
    /// The addresses at which the latest attempt failed over TLS, each with the cause.
    tls_faults: RefCell<BTreeMap<SocketAddr, String>>,
    /// Whether to log those. A node has no caller to tell.
    logs_faults: Cell<bool>,
}

impl Dialer {
    fn note_tls_fault(&self, to: SocketAddr, cause: &str) -> Failure {
        let message = format!("cannot connect to the peer {to}: {cause}");
        if self.logs_faults.get() {
            complain(message.clone());
        }
        self.tls_faults.borrow_mut().insert(to, message.clone());
        Failure::Rejected(message)
    }

    /// What a failure to connect means for the calls that wait.
    fn failure(&self, to: SocketAddr, error: &io::Error) -> Failure {
        if let Some(fault) = Fault::of(error) {
            return self.note_tls_fault(to, &fault.to_string());
        }
        self.tls_faults.borrow_mut().remove(&to);
        Failure::Unsent
    }
}

/// Opens a connection in one version of the protocol, or learns the other side's objection.
async fn greet(dialer: &Dialer, to: SocketAddr, greeting: &Greeting) -> io::Result<Result<Stream, String>> {
    let socket = unblock(move || TcpStream::connect_timeout(&to, CONNECT)).await??;
    let mut stream = Stream::new(&dialer.handle, socket)?;
    if let Some(tls) = &dialer.tls {
        stream.start_tls(&dialer.handle, tls, to.ip()).await?;
    }
    let frame = Outbox::default();
    frame.push(greeting);
    stream.write_all(&frame.bytes.take()).await?;
    let objection: Option<String> = receive(&stream, &mut BytesMut::new(), GREETING_BYTES).await?;
    Ok(objection.map_or(Ok(stream), Err))
}

impl Connection {
    /// Moves the connection's bytes until it ends, and says what that means for the calls that are left.
    async fn run(&self, dialer: &Dialer, to: SocketAddr, mut greeting: Greeting) -> Failure {
        let stream = loop {
            match greet(dialer, to, &greeting).await {
                Ok(Ok(stream)) => break stream,
                Ok(Err(why))
                    if why.starts_with(OTHER_VERSION) && greeting.version > *PROTOCOL_VERSIONS.start() =>
                {
                    greeting.version -= 1;
                }
                Ok(Err(why)) if why == ONLY_TLS => return dialer.note_tls_fault(to, &why),
                Ok(Err(why)) => return Failure::Rejected(format!("{to} refuses the connection: {why}")),
                Err(error) => return dialer.failure(to, &error),
            }
        };
        dialer.tls_faults.borrow_mut().remove(&to);
        self.version.set(Some(greeting.version));
        for (number, request) in self.held.take() {
            self.send(number, request);
        }
        if let Err(error) = self.exchange(&stream).await {
            tracing::debug!("the connection to {to} ended: {error}");
        }
        Failure::Lost
    }

    fn send(&self, number: u64, request: Request) {
        if request.since_version() <= self.version.get().unwrap_or(*PROTOCOL_VERSIONS.start()) {
            self.outbox.push(&(number, request));
        } else if self.version.get().is_none() {
            self.held.borrow_mut().push((number, request));
        } else {
            self.finish(number, Err(Failure::Unsupported));
        }
    }

    fn finish(&self, number: u64, outcome: Result<Response, Failure>) {
        if let Some(caller) = self.calls.borrow_mut().remove(&number) {
            // The caller may have stopped waiting.
            drop(caller.send(outcome));
        }
    }

    async fn exchange(&self, stream: &Stream) -> io::Result<()> {
        let mut input = BytesMut::new();
        let listen = async {
            loop {
                let (number, response) = receive(stream, &mut input, FRAME_BYTES).await?;
                self.silent_since.set(None);
                self.finish(number, Ok(response));
            }
        };
        select(pin!(listen), pin!(self.outbox.drain_into(stream, GATHERINGS))).await.factor_first().0
    }

    fn close(&self, failure: &Failure) {
        self.closed.set(true);
        for caller in self.calls.take().into_values() {
            drop(caller.send(Err(failure.clone())));
        }
    }
}

/// A connection and the task that moves its bytes.
struct Driven {
    connection: Rc<Connection>,
    _task: Task<()>,
}

/// The service of this very process, calls to which need no socket.
pub(crate) struct Loopback {
    pub(crate) address: SocketAddr,
    pub(crate) service: Weak<dyn Service>,
}

pub(crate) struct Tcp {
    handle: Handle,
    greeting: Greeting,
    dialer: Rc<Dialer>,
    connections: RefCell<BTreeMap<SocketAddr, Driven>>,
    pub(crate) local: RefCell<Option<Loopback>>,
}

impl Tcp {
    pub(crate) fn new(handle: &Handle, greeting: Greeting, tls: Option<Tls>) -> Self {
        let dialer = Dialer {
            handle: handle.clone(),
            tls,
            tls_faults: RefCell::default(),
            logs_faults: Cell::new(false),
        };
        Self {
            handle: handle.clone(),
            greeting,
            dialer: Rc::new(dialer),
            connections: RefCell::default(),
            local: RefCell::default(),
        }
    }

    /// A message for each address at which the latest attempt to connect failed over TLS.
    pub(crate) fn tls_faults(&self) -> Vec<String> {
        self.dialer.tls_faults.borrow().values().cloned().collect()
    }

    pub(crate) fn log_tls_faults(&self) {
        self.dialer.logs_faults.set(true);
    }

    fn local_service(&self, to: SocketAddr) -> Option<Rc<dyn Service>> {
        let local = self.local.borrow();
        local.as_ref().filter(|local| local.address == to)?.service.upgrade()
    }

    fn connection(&self, to: SocketAddr) -> Rc<Connection> {
        let mut connections = self.connections.borrow_mut();
        if let Some(Driven { connection, .. }) = connections.get(&to) {
            let is_dead =
                connection.silent_since.get().is_some_and(|since| self.handle.now() - since > 3 * DEADLINE);
            if !is_dead && !connection.closed.get() {
                return connection.clone();
            }
            connection.close(&Failure::Lost);
        }
        connections.retain(|_, driven| !driven.connection.closed.get());
        let connection = Rc::new(Connection::default());
        let dialer = self.dialer.clone();
        let greeting = self.greeting.clone();
        let running = connection.clone();
        let task = self.handle.spawn(async move {
            let failure = running.run(&dialer, to, greeting).await;
            running.close(&failure);
        });
        connections.insert(to, Driven { connection: connection.clone(), _task: task });
        connection
    }
}

impl Network for Tcp {
    fn call(&self, to: SocketAddr, request: Request) -> Call {
        let (caller, outcome) = oneshot::channel();
        if let Some(service) = self.local_service(to) {
            self.handle.spawn(async move { drop(caller.send(Ok(service.handle(request).await))) }).detach();
        } else {
            let connection = self.connection(to);
            if connection.outbox.is_full() {
                return Box::pin(std::future::ready(Err(Failure::Unsent)));
            }
            let number = connection.last_call.replace(connection.last_call.get() + 1);
            let is_unsupported =
                connection.version.get().is_some_and(|version| version < request.since_version());
            if connection.silent_since.get().is_none() && !is_unsupported {
                connection.silent_since.set(Some(self.handle.now()));
            }
            connection.calls.borrow_mut().insert(number, caller);
            connection.send(number, request);
        }
        Box::pin(async { outcome.await.unwrap_or(Err(Failure::Lost)) })
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use futures_util::future::LocalBoxFuture;
    use semel_runtime::Runtime;

    use super::*;

    fn read_frame<T: DeserializeOwned>(socket: &mut TcpStream) -> T {
        let mut len = [0; 4];
        socket.read_exact(&mut len).unwrap();
        let mut frame = vec![0; u32::from_le_bytes(len) as usize];
        socket.read_exact(&mut frame).unwrap();
        postcard::from_bytes(&frame).unwrap()
    }

    fn write_frame(socket: &mut TcpStream, message: &impl Serialize) {
        let outbox = Outbox::default();
        outbox.push(message);
        socket.write_all(&outbox.bytes.take()).unwrap();
    }

    /// Answers one request as a node of version 1 does, and returns it.
    fn serve_version_1(listener: &std::net::TcpListener) -> Request {
        loop {
            let (mut socket, _) = listener.accept().unwrap();
            let version = read_frame::<Greeting>(&mut socket).version;
            let objection = (version != 1).then(|| format!("it speaks protocol version 1, not {version}"));
            write_frame(&mut socket, &objection);
            if objection.is_none() {
                let (number, request): (u64, Request) = read_frame(&mut socket);
                write_frame(&mut socket, &(number, Response::Done));
                return request;
            }
        }
    }

    /// Answers a probe at once, and anything else once it has been probed.
    #[derive(Default)]
    struct AwaitsProbe {
        is_probed: Cell<bool>,
        changed: Signal,
    }

    impl Service for AwaitsProbe {
        fn handle(self: Rc<Self>, request: Request) -> LocalBoxFuture<'static, Response> {
            Box::pin(async move {
                if matches!(request, Request::Probe) {
                    self.is_probed.set(true);
                    self.changed.notify();
                    return Response::Done;
                }
                self.changed.until(|| self.is_probed.get()).await;
                Response::Busy
            })
        }
    }

    #[test]
    fn a_call_that_waits_holds_up_no_later_call_and_is_still_answered() {
        let runtime = Runtime::real().unwrap();
        let handle = runtime.handle();
        let greeting = Greeting::new(7, None);
        let listener = Listener::bind(&handle, "127.0.0.1:0".parse().unwrap()).unwrap();
        let address = listener.address;
        let tcp = Tcp::new(&handle, greeting.clone(), None);
        runtime.block_on(async {
            let _server =
                handle.spawn(serve(handle.clone(), listener, greeting, Rc::new(AwaitsProbe::default())));
            let waiting = tcp.call(address, Request::Invalidate("key".into()));
            assert!(matches!(tcp.call(address, Request::Probe).await, Ok(Response::Done)));
            assert!(matches!(waiting.await, Ok(Response::Busy)));
        });
    }

    #[test]
    fn gathering_takes_the_frames_of_ready_tasks_and_ends_though_more_keep_coming() {
        let runtime = Runtime::simulated();
        let outbox = Rc::new(Outbox::default());
        let filled = outbox.clone();
        let keep_pushing = async move {
            loop {
                filled.push(&());
                yield_now().await;
            }
        };
        runtime.block_on(async {
            let _pusher = runtime.handle().spawn(keep_pushing);
            outbox.gather(GATHERINGS).await;
            assert!(outbox.bytes.borrow().len() >= 4 * GATHERINGS);
        });
    }

    #[test]
    fn a_peer_of_version_1_is_served_and_is_sent_only_what_it_knows() {
        let greeting = Greeting::new(7, None);
        assert_eq!(greeting.objection(&Greeting { version: 1, ..greeting.clone() }), None);
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let peer = std::thread::spawn(move || matches!(serve_version_1(&listener), Request::Probe));
        let runtime = Runtime::real().unwrap();
        let tcp = Tcp::new(&runtime.handle(), greeting, None);
        runtime.block_on(async {
            let new = tcp.call(address, Request::Clock);
            let old = tcp.call(address, Request::Probe);
            assert_eq!(new.await.unwrap_err(), Failure::Unsupported);
            assert!(matches!(old.await, Ok(Response::Done)));
        });
        assert!(peer.join().unwrap());
    }
}
