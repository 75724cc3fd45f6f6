//! Just enough of a Redis client to back up a server and read its figures.

use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::net::TcpStream;

use anyhow::{Context, anyhow, bail};
use bytes::Bytes;

/// A reply in RESP2.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Reply {
    Text(Bytes),
    Error(String),
    List(Vec<Reply>),
    Nil,
}

impl Reply {
    pub(crate) fn text(self) -> anyhow::Result<Bytes> {
        match self {
            Self::Text(bytes) => Ok(bytes),
            Self::Error(message) if message.starts_with("NOAUTH") => {
                bail!("the server wants a password; pass --password-file")
            }
            Self::Error(message) => bail!("the server says: {message}"),
            _ => bail!("the server's reply is not the expected one"),
        }
    }

    pub(crate) fn list(self) -> anyhow::Result<Vec<Reply>> {
        if let Self::List(items) = self {
            Ok(items)
        } else {
            self.text().and(Err(anyhow!("the server's reply is not a list")))
        }
    }
}

pub(crate) struct Client {
    input: BufReader<TcpStream>,
    output: BufWriter<TcpStream>,
}

impl Client {
    pub(crate) fn connect(address: &str, password: Option<&str>) -> anyhow::Result<Self> {
        let stream = TcpStream::connect(address).with_context(|| format!("cannot connect to {address}"))?;
        stream.set_nodelay(true)?;
        let mut client = Self { input: BufReader::new(stream.try_clone()?), output: BufWriter::new(stream) };
        password.map(|password| client.call(&[b"AUTH", password.as_bytes()])?.text()).transpose()?;
        Ok(client)
    }

    pub(crate) fn send(&mut self, words: &[&[u8]]) -> anyhow::Result<()> {
        write!(self.output, "*{}\r\n", words.len())?;
        for word in words {
            write!(self.output, "${}\r\n", word.len())?;
            self.output.write_all(word)?;
            self.output.write_all(b"\r\n")?;
        }
        Ok(())
    }

    pub(crate) fn receive(&mut self) -> anyhow::Result<Reply> {
        self.output.flush()?;
        self.read(2)
    }

    fn read(&mut self, depth: u8) -> anyhow::Result<Reply> {
        let mut line = String::new();
        self.input.by_ref().take(1 << 16).read_line(&mut line)?;
        let (mark, text) = line.trim_end().split_at_checked(1).context("the server closed the connection")?;
        Ok(match (mark, text.parse::<u64>()) {
            ("+" | ":", _) => Reply::Text(text.to_owned().into()),
            ("-", _) => Reply::Error(text.into()),
            ("$" | "*", Err(_)) => Reply::Nil,
            ("$", Ok(len @ ..=0x400_0000)) => {
                let mut bytes = vec![0; len as usize + 2];
                self.input.read_exact(&mut bytes)?;
                Reply::Text(Bytes::from(bytes).slice(..len as usize))
            }
            ("*", Ok(count)) if depth > 0 => {
                Reply::List((0..count).map(|_| self.read(depth - 1)).collect::<anyhow::Result<_>>()?)
            }
            _ => bail!("the server does not speak the Redis protocol"),
        })
    }

    pub(crate) fn call(&mut self, words: &[&[u8]]) -> anyhow::Result<Reply> {
        self.send(words)?;
        self.receive()
    }
}
