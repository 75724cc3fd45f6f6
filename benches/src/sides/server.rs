//! A server on loopback, Semel or Redis, and the clients that speak to it. One thread serves them all in turn.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};

use super::Side;
use crate::ledger::Ledger;
use crate::work::{Call, Client, Sample, Turn, Work, proc_figure};
use crate::{CACHE_BYTES, image_bytes};

/// Dropping it is a kill -9.
pub(crate) struct Server {
    name: &'static str,
    settings: String,
    child: Child,
    port: u16,
    ledger: Arc<Ledger>,
}

struct Connection {
    stream: BufReader<TcpStream>,
    buffer: Vec<u8>,
}

impl Connection {
    fn open(port: u16) -> anyhow::Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_nodelay(true)?;
        Ok(Self { stream: BufReader::with_capacity(1 << 14, stream), buffer: Vec::new() })
    }

    fn send(&mut self, call: &Call) -> std::io::Result<()> {
        self.buffer.clear();
        let mut add = |parts: &[&[u8]]| parts.iter().for_each(|part| self.buffer.extend_from_slice(part));
        match call {
            Call::Gets(gets) => {
                gets.iter().for_each(|get| add(&[b"*2\r\n$3\r\nGET\r\n$16\r\n", &get.key, b"\r\n"]))
            }
            Call::Puts(puts) => puts.iter().for_each(|put| {
                add(&[b"*3\r\n$3\r\nSET\r\n$16\r\n", &put.key, b"\r\n$480\r\n", &put.value, b"\r\n"])
            }),
        }
        self.stream.get_mut().write_all(&self.buffer)
    }

    /// The next reply, which must be a status or a string.
    fn reply(&mut self) -> anyhow::Result<&[u8]> {
        self.buffer.clear();
        self.stream.read_until(b'\n', &mut self.buffer)?;
        let len: usize = match self.buffer.trim_ascii_end() {
            [b'+', ..] => return Ok(self.buffer[1..].trim_ascii_end()),
            [b'$', digits @ ..] => str::from_utf8(digits)?.parse().context("a key is missing")?,
            other => bail!("the server says {:?}", String::from_utf8_lossy(other)),
        };
        self.buffer.resize(len + 2, 0);
        self.stream.read_exact(&mut self.buffer)?;
        Ok(&self.buffer[..len])
    }

    fn receive(&mut self, call: &Call, client: &mut Client) -> anyhow::Result<()> {
        match call {
            Call::Gets(gets) => gets.iter().try_for_each(|get| client.got(get, Some(self.reply()?))),
            Call::Puts(puts) => {
                puts.iter().try_for_each(|_| self.reply().map(drop)).map(|()| client.acknowledged(puts))
            }
        }
    }
}

fn semel() -> anyhow::Result<Command> {
    Ok(Command::new(std::env::current_exe()?.with_file_name("semel")))
}

impl Server {
    pub(crate) fn format(image: &Path, ftl: &str, keys: u64) -> anyhow::Result<()> {
        let flags = ["--device", "file", "--ftl", ftl, "--size", &image_bytes(keys).to_string()];
        let output = semel()?
            .arg("format")
            .arg(image)
            .args(flags)
            .output()
            .context("cannot run semel; `benches/run` builds it")?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    }

    pub(crate) fn semel(name: &'static str, image: &Path, ledger: Arc<Ledger>) -> anyhow::Result<Self> {
        let flags = [
            "--listen",
            "127.0.0.1:0",
            "--retain",
            "0s",
            "--log",
            "warn",
            "--cache",
            &CACHE_BYTES.to_string(),
        ];
        let child = semel()?.arg("serve").arg(image).args(flags).stdout(Stdio::piped()).spawn()?;
        let settings = format!("`semel serve`; {}", super::semel::describe(ledger.keys()));
        let (mut server, mut line) = (Self { name, settings, child, port: 0, ledger }, String::new());
        BufReader::new(server.child.stdout.as_mut().context("no output")?).read_line(&mut line)?;
        server.port = line.trim().rsplit_once(':').context("semel did not start")?.1.parse()?;
        Ok(server)
    }

    pub(crate) fn redis(folder: &Path, keys: u64) -> anyhow::Result<Self> {
        let flags = "--appendonly yes --appendfsync always --auto-aof-rewrite-percentage 0";
        let (port, mut command) =
            (TcpListener::bind("127.0.0.1:0")?.local_addr()?.port(), Command::new("redis-server"));
        command.args(flags.split(' ')).args([
            "--save",
            "",
            "--bind",
            "127.0.0.1",
            "--port",
            &port.to_string(),
        ]);
        let child = command
            .current_dir(folder)
            .stdout(Stdio::null())
            .spawn()
            .context("cannot run Redis; `benches/run` installs it")?;
        let mut server = Self {
            name: "Redis",
            settings: format!("`{flags}`"),
            child,
            port,
            ledger: Ledger::new(keys).into(),
        };
        // Only the server that was started here may get any writes.
        while server.info("process_id").ok() != Some(server.child.id().to_string()) {
            ensure!(server.child.try_wait()?.is_none(), "Redis did not start");
            std::thread::sleep(Duration::from_millis(50));
        }
        server.settings = format!("version {}, {}", server.info("redis_version")?, server.settings);
        Ok(server)
    }

    pub(crate) fn info(&self, field: &str) -> anyhow::Result<String> {
        let mut connection = Connection::open(self.port)?;
        connection.stream.get_mut().write_all(b"INFO\r\n")?;
        let find = |line: &str| Some(line.strip_prefix(field)?.strip_prefix(':')?.to_owned());
        str::from_utf8(connection.reply()?)?
            .lines()
            .find_map(find)
            .with_context(|| format!("INFO has no {field}"))
    }

    pub(crate) fn resident_mib(&self) -> anyhow::Result<f64> {
        Ok(proc_figure(&format!("/proc/{}/status", self.child.id()), "VmRSS:")? as f64 / 1024.0)
    }
}

impl Side for Server {
    fn name(&self) -> &'static str {
        self.name
    }

    fn settings(&self) -> String {
        self.settings.clone()
    }

    fn run(&mut self, work: Work) -> anyhow::Result<Sample> {
        let connections =
            (0..work.clients).map(|_| Connection::open(self.port)).collect::<anyhow::Result<Vec<_>>>()?;
        let turn = Turn::start(work, &self.ledger)?;
        let mut lanes: Vec<_> = connections
            .into_iter()
            .zip(turn.clients())
            .map(|(connection, client)| (connection, client, None))
            .collect();
        loop {
            for (connection, client, pending) in &mut lanes {
                pending.iter().try_for_each(|call| connection.receive(call, client))?;
                *pending = client.next_call();
                pending.iter().try_for_each(|call| connection.send(call))?;
            }
            if lanes.iter().all(|lane| lane.2.is_none()) {
                break;
            }
        }
        // The CPU time and the bytes written are this process's, not the server's.
        let sample = turn.finish(lanes.into_iter().map(|lane| lane.1).collect(), || {})?;
        Ok(Sample { cpu_us: None, amplification: None, ..sample })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // One that has ended already cannot be killed, and need not be.
        let _ = (self.child.kill(), self.child.wait());
    }
}
