//! A Redis client that shows replies exactly as they came.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

/// A reply: its type's mark, its text, and its items.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Frame {
    pub(crate) mark: char,
    pub(crate) bytes: Option<Vec<u8>>,
    pub(crate) items: Vec<Frame>,
}

impl Frame {
    /// `nil`, the text, an error with its `-`, or the items in brackets.
    pub(crate) fn text(&self) -> String {
        match (&self.bytes, self.mark) {
            (None, _) => "nil".into(),
            (_, '*' | '%' | '~') => {
                format!("[{}]", self.items.iter().map(Self::text).collect::<Vec<_>>().join(" "))
            }
            (Some(bytes), mark) => {
                format!("{}{}", if mark == '-' { "-" } else { "" }, String::from_utf8_lossy(bytes))
            }
        }
    }
}

impl std::fmt::Debug for Frame {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}", self.mark, self.text())
    }
}

pub(crate) fn encode<T: AsRef<[u8]>>(words: &[T]) -> Vec<u8> {
    let mut out = format!("*{}\r\n", words.len()).into_bytes();
    for word in words.iter().map(AsRef::as_ref) {
        out.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    out
}

pub(crate) struct Client(pub(crate) BufReader<TcpStream>);

impl Client {
    pub(crate) fn connect(address: &str) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub(crate) fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)
    }

    pub(crate) fn receive(&mut self) -> io::Result<Frame> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let (&mark, text) =
            line.strip_suffix(b"\r\n").and_then(<[u8]>::split_first).ok_or(io::ErrorKind::UnexpectedEof)?;
        let mut frame = Frame { mark: mark.into(), bytes: Some(text.to_vec()), items: Vec::new() };
        match (mark, String::from_utf8_lossy(text).parse::<usize>()) {
            (b'_', _) | (b'$' | b'*', Err(_)) => frame.bytes = None,
            (b'$' | b'=', Ok(len)) => {
                let bytes = frame.bytes.insert(vec![0; len + 2]);
                self.0.read_exact(bytes)?;
                bytes.truncate(len);
            }
            (b'*' | b'~' | b'%', Ok(count)) => {
                frame.items =
                    (0..count << u8::from(mark == b'%')).map(|_| self.receive()).collect::<io::Result<_>>()?
            }
            _ => {}
        }
        Ok(frame)
    }

    pub(crate) fn call<T: AsRef<[u8]>>(&mut self, words: &[T]) -> io::Result<Frame> {
        self.send(&encode(words))?;
        self.receive()
    }

    /// Sends commands together, each split at its spaces, and gives the text of their replies.
    pub(crate) fn pipeline(&mut self, lines: &[impl AsRef<str>]) -> io::Result<Vec<String>> {
        self.send(
            &lines
                .iter()
                .flat_map(|line| encode(&line.as_ref().split(' ').collect::<Vec<_>>()))
                .collect::<Vec<_>>(),
        )?;
        lines.iter().map(|_| self.receive().map(|frame| frame.text())).collect()
    }

    pub(crate) fn ask(&mut self, line: &str) -> String {
        self.pipeline(&[line]).unwrap().remove(0)
    }

    /// Runs `command -> start of the reply` steps, parted by semicolons.
    #[track_caller]
    pub(crate) fn expect(&mut self, script: &str) {
        for (command, wanted) in script.split(';').map(|step| step.trim().split_once(" -> ").unwrap()) {
            let reply = self.ask(command);
            assert!(
                reply == wanted
                    || (wanted.starts_with('-') && reply.starts_with(wanted))
                    || (wanted == "TIME" && reply.parse::<u64>().is_ok()),
                "{command} gave {reply}, not {wanted}"
            );
        }
    }

    /// A field of INFO.
    pub(crate) fn figure(&mut self, name: &str) -> f64 {
        self.ask("INFO")
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.parse().ok())
            .unwrap()
    }
}
