//! A PostgreSQL server to throw away, on loopback, for benchmarks and tests.

use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};
use tempfile::TempDir;

use crate::session::Session;

/// Debian keeps each version's programs here, and off the path.
const DEBIAN_FOLDER: &str = "/usr/lib/postgresql";
const START_LIMIT: Duration = Duration::from_secs(120);

/// A server with PostgreSQL's default settings. Its superuser `semel` has a random password. Dropping it stops it and
/// deletes its data.
pub struct Scratch {
    programs: PathBuf,
    folder: TempDir,
    port: u16,
    password: String,
    /// PostgreSQL refuses to run as root.
    owner: Option<User>,
    server: Option<Child>,
}

fn find_programs() -> io::Result<PathBuf> {
    let version = |folder: &PathBuf| folder.file_name()?.to_str()?.parse::<u32>().ok();
    let versions = std::fs::read_dir(DEBIAN_FOLDER).into_iter().flatten().flatten().map(|entry| entry.path());
    let newest = versions.filter(|folder| folder.join("bin/initdb").exists()).max_by_key(version);
    let path = std::env::var_os("PATH").unwrap_or_default();
    let on_path = std::env::split_paths(&path).filter_map(|folder| folder.join("initdb").canonicalize().ok());
    let mut folders = on_path.map(|initdb| initdb.with_file_name(""));
    let missing =
        || io::Error::other("PostgreSQL's initdb is not on the PATH; install the package postgresql");
    folders
        .find(|folder| folder.join("postgres").exists() && folder.join("pgbench").exists())
        .or(newest.map(|folder| folder.join("bin")))
        .ok_or_else(missing)
}

impl Scratch {
    /// Makes one in a new folder within `parent`, and starts it on `port`. `settings` are more lines for its config.
    pub fn new(parent: &Path, port: u16, settings: &str) -> io::Result<Self> {
        let owner = if Uid::effective().is_root() { User::from_name("nobody")? } else { None };
        let folder = TempDir::with_prefix_in("semel-postgres-", std::path::absolute(parent)?)?;
        let password = format!("{:032x}", rand::random::<u128>());
        let mut scratch = Self { programs: find_programs()?, folder, port, password, owner, server: None };
        scratch.hand_over(scratch.folder.path())?;
        let password_file = scratch.add_file("password", scratch.password.as_bytes())?;
        let mut initdb = scratch.command("initdb");
        initdb.args([
            "--pgdata=data",
            "--username=semel",
            "--auth=scram-sha-256",
            "--encoding=UTF8",
            "--no-locale",
        ]);
        let output = initdb.arg("--no-sync").arg("--pwfile").arg(password_file).output()?;
        if !output.status.success() {
            return Err(io::Error::other(format!(
                "initdb failed: {}",
                String::from_utf8_lossy(&output.stderr)
            )));
        }
        scratch.configure(&format!(
            "port = {port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''"
        ))?;
        scratch.configure(settings)?;
        scratch.start()?;
        Ok(scratch)
    }

    fn hand_over(&self, path: &Path) -> io::Result<()> {
        let Some(owner) = &self.owner else { return Ok(()) };
        chown(path, Some(owner.uid.as_raw()), Some(owner.gid.as_raw()))
    }

    /// Writes a file that only the server can read, and gives its path.
    pub fn add_file(&self, name: &str, bytes: &[u8]) -> io::Result<PathBuf> {
        let path = self.folder.path().join(name);
        std::fs::write(&path, bytes)?;
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o600))?;
        self.hand_over(&path)?;
        Ok(path)
    }

    /// Adds lines to its `postgresql.conf`, for its next start.
    pub fn configure(&self, lines: &str) -> io::Result<()> {
        let path = self.folder.path().join("data/postgresql.conf");
        writeln!(std::fs::File::options().append(true).open(path)?, "{lines}")
    }

    /// One of PostgreSQL's programs, set to run in the server's folder and to log in to it.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.current_dir(self.folder.path()).stdin(Stdio::null()).env_clear();
        command.envs([("PGHOST", "127.0.0.1"), ("PGUSER", "semel"), ("PGDATABASE", "postgres")]);
        command.env("PGPORT", self.port.to_string()).env("PGPASSWORD", &self.password);
        if let Some(owner) = &self.owner {
            command.uid(owner.uid.as_raw()).gid(owner.gid.as_raw());
        }
        command
    }

    /// Its superuser's URL for a database, with the password.
    pub fn url(&self, database: &str) -> String {
        format!("postgresql://semel:{}@127.0.0.1:{}/{database}", self.password, self.port)
    }

    /// Starts it after a stop, and waits until it answers.
    pub fn start(&mut self) -> io::Result<()> {
        let log_path = self.folder.path().join("log");
        let log = std::fs::File::create(&log_path)?;
        let mut server =
            self.command("postgres").args(["-D", "data"]).stdout(Stdio::null()).stderr(log).spawn()?;
        let started = Instant::now();
        while Session::connect(&self.url("postgres")).is_err() {
            if server.try_wait()?.is_some() || started.elapsed() > START_LIMIT {
                server.kill()?;
                return Err(io::Error::other(format!(
                    "PostgreSQL did not start: {}",
                    std::fs::read_to_string(log_path)?
                )));
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        self.server = Some(server);
        Ok(())
    }

    /// Stops it as `pg_ctl stop --mode=immediate` does, so that its next start is a recovery from a crash.
    pub fn stop_immediately(&mut self) -> io::Result<()> {
        let Some(mut server) = self.server.take() else { return Ok(()) };
        kill(Pid::from_raw(server.id() as i32), Signal::SIGQUIT)?;
        server.wait().map(drop)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // It can only fail if the server has gone already.
        let _ = self.stop_immediately();
    }
}
