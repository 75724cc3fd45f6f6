//! Semel and its peers, each behind [`Side`].

mod crates;
mod fio;
mod rocksdb;
mod semel;
mod server;
mod threads;

use std::io::BufReader;
use std::path::Path;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

pub(crate) use crates::{Fjall, Redb};
pub(crate) use fio::Fio;
pub(crate) use rocksdb::RocksDb;
pub(crate) use semel::{Engine, Library};
pub(crate) use server::Server;
pub(crate) use threads::{Blocking, Threads};

use crate::work::{Choice, Sample, Work};

pub(crate) trait Side {
    fn name(&self) -> &'static str;
    fn settings(&self) -> String;
    fn run(&mut self, work: Work) -> anyhow::Result<Sample>;

    /// Writes every key, and then overwrites `share` of that many at random.
    fn load(&mut self, keys: u64, share: f64) -> anyhow::Result<()> {
        eprintln!("loading {}", self.name());
        self.run(Work::bulk(Choice::InOrder, keys))?;
        self.run(Work::bulk(Choice::Uniform, (keys as f64 * share) as u64)).map(drop)
    }
}

/// Overwriting this share of the keys fills Semel's image, and has GC at work for half as long again.
pub(crate) const UNTIL_GC: f64 = 0.65;

/// Reads every file in `folder`, so that no side starts colder than another in any cache beneath it.
pub(crate) fn read_through(folder: &Path) -> std::io::Result<()> {
    fn read(path: &Path) -> std::io::Result<()> {
        if path.is_dir() {
            return std::fs::read_dir(path)?.try_for_each(|entry| read(&entry?.path()));
        }
        // A peer may remove a file meanwhile.
        let Ok(file) = std::fs::File::open(path) else { return Ok(()) };
        std::io::copy(&mut BufReader::with_capacity(1 << 20, &file), &mut std::io::sink())?;
        // Pages in the page cache would slow down direct writes. Only the two crates read through it.
        if !path.components().any(|part| part.as_os_str() == "fjall" || part.as_os_str() == "redb") {
            posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
        }
        Ok(())
    }
    read(folder).inspect(|()| eprintln!("measuring"))
}
