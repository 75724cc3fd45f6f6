//! A blocking client that keeps each reply exactly as it came, in RESP2 or RESP3.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use bytes::Bytes;
use semel_net::tls::Tls;
use semel_net::{BlockingStream, is_hang_up};

use crate::resp::{write_blob, write_header};

const MAX_LINE_BYTES: u64 = 64 << 10;
const MAX_BLOB_BYTES: usize = 512 << 20;
/// A longer blob takes memory only as its bytes arrive.
const TRUSTED_BLOB_BYTES: usize = 1 << 20;
const MAX_DEPTH: u8 = 16;
/// Queued requests are sent once they take this much, even if no reply has been asked for.
const QUEUE_BYTES: usize = 64 << 10;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error("cannot connect to {address}: {cause}")]
    Connect { address: String, cause: io::Error },
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the server closed the connection")]
    Closed,
    #[error("the server does not speak the Redis protocol")]
    NotRedis,
    #[error("the server wants a password; pass --password-file")]
    NoPassword,
    #[error("the server says: {message}")]
    Refused { message: String },
    #[error("the server's reply is not {wanted}")]
    Unexpected { wanted: &'static str },
}

impl Error {
    /// Whether the server closed the connection.
    pub fn is_hang_up(&self) -> bool {
        match self {
            Self::Io(error) => is_hang_up(error),
            _ => matches!(self, Self::Closed),
        }
    }
}

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A reply, or a part of one.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Frame {
    /// The character that gives its type on the wire, such as `+` or `*`.
    pub mark: char,
    /// A string's bytes, or else the rest of the first line. `None` for a nil.
    pub bytes: Option<Bytes>,
    /// The items of an array or a set, or a map's keys and values in turn.
    pub items: Vec<Frame>,
}

impl Frame {
    fn is_aggregate(&self) -> bool {
        matches!(self.mark, '*' | '%' | '~' | '>')
    }

    /// Whether it is a nil of any type.
    pub fn is_nil(&self) -> bool {
        self.bytes.is_none()
    }

    /// `nil`, the text, an error with its `-`, or the items in brackets.
    pub fn text(&self) -> String {
        let Some(bytes) = &self.bytes else { return "nil".into() };
        if self.is_aggregate() {
            let items: Vec<_> = self.items.iter().map(Self::text).collect();
            return format!("[{}]", items.join(" "));
        }
        let sign = if self.mark == '-' { "-" } else { "" };
        format!("{sign}{}", String::from_utf8_lossy(bytes))
    }

    /// Turns an error reply into an error.
    pub fn accepted(self) -> Result<Self> {
        match &self.bytes {
            Some(message) if self.mark == '-' && message.starts_with(b"NOAUTH") => Err(Error::NoPassword),
            Some(message) if self.mark == '-' => {
                Err(Error::Refused { message: String::from_utf8_lossy(message).into_owned() })
            }
            _ => Ok(self),
        }
    }

    /// The bytes of a string, a status or a number.
    pub fn into_bytes(self) -> Result<Bytes> {
        let frame = self.accepted()?;
        let is_scalar = !frame.is_aggregate();
        frame.bytes.filter(|_| is_scalar).ok_or(Error::Unexpected { wanted: "a string" })
    }

    /// The items of an array, a set or a map.
    pub fn into_items(self) -> Result<Vec<Frame>> {
        let frame = self.accepted()?;
        if frame.is_nil() || !frame.is_aggregate() {
            return Err(Error::Unexpected { wanted: "a list" });
        }
        Ok(frame.items)
    }
}

impl std::fmt::Debug for Frame {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}", self.mark, self.text())
    }
}

/// Appends a command to `out`.
pub fn encode<T: AsRef<[u8]>>(words: &[T], out: &mut Vec<u8>) {
    write_header(out, b'*', words.len());
    for word in words {
        write_blob(out, b'$', word.as_ref());
    }
}

/// One connection. Commands can be sent ahead of their replies.
pub struct Client {
    stream: BufReader<BlockingStream>,
    queue: Vec<u8>,
    line: Vec<u8>,
}

fn open(address: &str, tls: Option<&Tls>) -> io::Result<BlockingStream> {
    let socket = TcpStream::connect(address)?;
    socket.set_nodelay(true)?;
    let Some(tls) = tls else { return Ok(BlockingStream::plain(socket)) };
    let host = address.rsplit_once(':').map_or(address, |(host, _port)| host);
    BlockingStream::with_tls(socket, tls, host.trim_matches(['[', ']']))
}

impl Client {
    /// Connects, and logs in if there is a password.
    pub fn connect(address: &str, password: Option<&str>) -> Result<Self> {
        Self::connect_with(address, password, None)
    }

    /// The same, over TLS if there is any. The server's certificate must name the host of `address`.
    pub fn connect_with(address: &str, password: Option<&str>, tls: Option<&Tls>) -> Result<Self> {
        let stream = open(address, tls).map_err(|cause| Error::Connect { address: address.into(), cause })?;
        let stream = BufReader::with_capacity(16 << 10, stream);
        let mut client = Self { stream, queue: Vec::new(), line: Vec::new() };
        if let Some(password) = password {
            client.call(&["AUTH", password])?.accepted()?;
        }
        Ok(client)
    }

    /// The socket, for its timeouts and, without TLS, for bytes that are not a command.
    pub fn socket(&self) -> &TcpStream {
        self.stream.get_ref().socket()
    }

    /// All that the server sends from here on, as bytes.
    pub fn into_reader(self) -> impl Read {
        self.stream
    }

    /// Queues a command. It is sent by the next [`Client::flush`] or [`Client::receive`] at the latest.
    pub fn send<T: AsRef<[u8]>>(&mut self, words: &[T]) -> Result<()> {
        encode(words, &mut self.queue);
        if self.queue.len() >= QUEUE_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    /// Sends the queued commands.
    pub fn flush(&mut self) -> Result<()> {
        let written = self.stream.get_mut().write_all(&self.queue);
        self.queue.clear();
        Ok(written?)
    }

    /// The next reply. An error reply is a frame like any other.
    pub fn receive(&mut self) -> Result<Frame> {
        self.flush()?;
        read_frame(&mut self.stream, &mut self.line, 0)
    }

    /// Sends a command and waits for the next reply.
    pub fn call<T: AsRef<[u8]>>(&mut self, words: &[T]) -> Result<Frame> {
        self.send(words)?;
        self.receive()
    }

    /// A field of one section of `INFO`, if the server has it.
    pub fn info(&mut self, section: &str, field: &str) -> Result<Option<String>> {
        let text = self.call(&["INFO", section])?.accepted()?.text();
        let value = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        Ok(value.map(str::to_owned))
    }
}

/// Reads one reply, which lies within `depth` aggregates. `line` is room to work in.
pub(crate) fn read_frame(stream: &mut impl BufRead, line: &mut Vec<u8>, depth: u8) -> Result<Frame> {
    line.clear();
    stream.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', line)?;
    if line.is_empty() {
        return Err(Error::Closed);
    }
    let first = line.strip_suffix(b"\r\n").ok_or(Error::NotRedis)?;
    let (&mark, text) = first.split_first().ok_or(Error::NotRedis)?;
    let length = str::from_utf8(text).ok().and_then(|text| text.parse::<usize>().ok());
    let mut frame = Frame { mark: mark.into(), bytes: None, items: Vec::new() };
    match (mark, length) {
        (b'_', _) | (b'$' | b'*', None) => {}
        (b'+' | b'-' | b':' | b',' | b'#' | b'(', _) => frame.bytes = Some(Bytes::copy_from_slice(text)),
        (b'$' | b'=', Some(length @ ..=MAX_BLOB_BYTES)) => frame.bytes = Some(read_blob(stream, length)?),
        (b'*' | b'~' | b'%' | b'>', Some(count)) if depth < MAX_DEPTH => {
            frame.bytes = Some(Bytes::copy_from_slice(text));
            let items = if mark == b'%' { count.saturating_mul(2) } else { count };
            for _ in 0..items {
                frame.items.push(read_frame(stream, line, depth + 1)?);
            }
        }
        _ => return Err(Error::NotRedis),
    }
    Ok(frame)
}

fn read_blob(stream: &mut impl Read, length: usize) -> Result<Bytes> {
    let mut bytes = Vec::with_capacity(length.min(TRUSTED_BLOB_BYTES));
    stream.by_ref().take(length as u64).read_to_end(&mut bytes)?;
    let mut ending = [0; 2];
    stream.read_exact(&mut ending)?;
    if ending != *b"\r\n" {
        return Err(Error::NotRedis);
    }
    Ok(bytes.into())
}
