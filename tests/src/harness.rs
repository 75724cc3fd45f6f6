//! Running the binary and other programs, and ending them again.

use std::io::{BufRead, BufReader};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::script::connect;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use semel_redis::client::Client;
use tempfile::TempDir;

pub(crate) const FTLS: [&str; 3] = ["mftl", "skimpy", "vftl"];
/// What follows `--ftl`, for a test that partitions must pass too.
pub(crate) const STORES: [&str; 4] = ["mftl", "skimpy", "vftl", "mftl --partitions 4"];

pub(crate) fn binary() -> PathBuf {
    let built = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("semel");
    let binary = std::env::var_os("SEMEL").map_or(built, PathBuf::from);
    assert!(binary.exists(), "{} is missing; run `cargo test` for the whole workspace", binary.display());
    binary
}

pub(crate) fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The start of a command line that runs the rest with the wall clock off by `offset`, such as `+1h`.
pub(crate) fn with_clock(offset: &str) -> String {
    let library = format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    format!("env LD_PRELOAD={library} FAKETIME={offset} FAKETIME_DONT_FAKE_MONOTONIC=1")
}

/// `quick`, or the number in the environment variable `name`, for a longer run.
pub(crate) fn amount(name: &str, quick: u64) -> u64 {
    std::env::var(name).map_or(quick, |text| text.parse().unwrap())
}

/// Waits until `probe` finds something, for at most a minute.
pub(crate) fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < Duration::from_secs(60), "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A port that no other test gets. It is below the kernel's own range, so no client takes it while its server is down.
pub(crate) fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let next = || 10_000 + ((std::process::id() * 100 + NEXT.fetch_add(1, Relaxed)) % 20_000) as u16;
    std::iter::repeat_with(next).find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

/// The standard output of a command that must succeed.
pub(crate) fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let out = String::from_utf8_lossy(&output.stdout);
    let err = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} failed:\n{out}{err}");
    out.into_owned()
}

/// A folder in which commands run.
pub(crate) struct Folder(TempDir);

impl Folder {
    pub(crate) fn new() -> Self {
        Self(TempDir::with_prefix("semel-test-").unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    /// A command line, split at spaces. `semel` stands for the binary under test.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let program = words.next().unwrap();
        let mut command = Command::new(if program == "semel" { binary() } else { program.into() });
        command.args(words).current_dir(self.0.path()).stdin(Stdio::null());
        command
    }

    pub(crate) fn output(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    pub(crate) fn run(&self, line: &str) -> String {
        succeed(&mut self.command(line))
    }

    pub(crate) fn json(&self, line: &str) -> serde_json::Value {
        serde_json::from_str(&self.run(&format!("{line} --json"))).unwrap()
    }

    /// Checks that a command fails with exit code 1 and one line that names `cause`.
    #[track_caller]
    pub(crate) fn refuses(&self, line: &str, cause: &str) {
        let output = self.output(line);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && message.lines().count() == 1 && message.contains(cause),
            "`{line}` gave {}: {message}",
            output.status
        );
    }

    /// Waits until a command from [`Folder::start`] has logged `text`.
    pub(crate) fn await_log(&self, text: &str) {
        eventually(text, || std::fs::read_to_string(self.path("log")).unwrap().contains(text).then_some(()));
    }

    /// Starts a command and waits for its `ready on` line.
    pub(crate) fn start(&self, line: &str) -> Process {
        let log = std::fs::File::options().create(true).append(true).open(self.path("log")).unwrap();
        let mut child = self.command(line).stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let ready = BufReader::new(child.stdout.as_mut().unwrap())
            .lines()
            .map_while(Result::ok)
            .find_map(|line| Some(line.strip_prefix("ready on ")?.to_owned()));
        let process = Process { child, address: ready.unwrap_or_default() };
        assert!(
            !process.address.is_empty(),
            "`{line}` did not start: {}",
            std::fs::read_to_string(self.path("log")).unwrap()
        );
        process
    }

    /// Makes the image `image`. Set `PARTITIONS` to divide every such image.
    pub(crate) fn format(&self, flags: &str) {
        let count = std::env::var("PARTITIONS").ok().filter(|_| !flags.contains("--partitions"));
        let division = count.map(|count| format!("--partitions {count}")).unwrap_or_default();
        self.run(&format!("semel format image {flags} {division}"));
    }

    /// Serves the image `image` on a free port.
    pub(crate) fn serve(&self, flags: &str) -> Process {
        self.start(&format!("semel serve image --listen 127.0.0.1:0 {flags}"))
    }

    /// Starts another server, which will listen on `port`.
    pub(crate) fn start_on(&self, port: u16, line: &str) -> Process {
        let child = self
            .command(line)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap_or_else(|error| panic!("{line}: {error}"));
        let process = Process { child, address: format!("127.0.0.1:{port}") };
        eventually(line, || TcpStream::connect(&process.address).ok());
        process
    }
}

/// A new image with a server on it.
pub(crate) fn server(format: &str, flags: &str) -> (Process, Folder) {
    let folder = Folder::new();
    folder.format(format);
    (folder.serve(flags), folder)
}

/// A running program. Dropping it is a kill -9.
pub(crate) struct Process {
    pub(crate) child: Child,
    pub(crate) address: String,
}

impl Process {
    pub(crate) fn client(&self) -> Client {
        connect(&self.address).unwrap()
    }

    pub(crate) fn port(&self) -> &str {
        self.address.rsplit(':').next().unwrap()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    /// Asks it to stop, and checks that it does so cleanly.
    pub(crate) fn stop(mut self) {
        self.signal(Signal::SIGTERM);
        assert!(self.child.wait().unwrap().success());
    }

    /// The most memory that it has had, in bytes.
    pub(crate) fn peak_memory(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok())
            .unwrap()
            << 10
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
