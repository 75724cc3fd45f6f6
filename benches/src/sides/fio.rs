//! fio, for what the device itself can do with 4 KiB at a time.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, bail, ensure};

use super::Side;
use crate::work::{End, Sample, Work};

pub(crate) struct Fio {
    /// It reads the very blocks that Semel does, and writes a file of its own.
    image: PathBuf,
    own: PathBuf,
}

impl Fio {
    pub(crate) fn new(image: &Path) -> anyhow::Result<Self> {
        let fio = Self { image: image.into(), own: image.with_extension("fio") };
        Self::job(&fio.own, "--rw=write --bs=1M --size=64M --end_fsync=1").map(|_| fio)
    }

    fn job(file: &Path, flags: &str) -> anyhow::Result<serde_json::Value> {
        let mut command = Command::new("fio");
        command.args(["--name=job", "--direct=1", "--output-format=json", "--filename"]);
        let output = command
            .arg(file)
            .args(flags.split(' '))
            .output()
            .context("cannot run fio; `benches/run` installs it")?;
        ensure!(output.status.success(), "fio: {}", String::from_utf8_lossy(&output.stderr));
        Ok(serde_json::from_slice::<serde_json::Value>(&output.stdout)?["jobs"][0].take())
    }
}

impl Side for Fio {
    fn name(&self) -> &'static str {
        "fio"
    }

    fn settings(&self) -> String {
        "4 KiB, direct; random reads of Semel's image through io_uring; writes in order, each a `pwrite` and an `fdatasync`"
            .into()
    }

    fn run(&mut self, work: Work) -> anyhow::Result<Sample> {
        let End::After(time) = work.end else { bail!("fio runs for a time") };
        let (way, flags) = match work.get_percent {
            100 => (
                "read",
                format!(
                    "--readonly --rw=randread --ioengine=io_uring --iodepth={} --norandommap --randseed={}",
                    work.clients, work.seed
                ),
            ),
            _ => ("write", "--rw=write --ioengine=psync --fdatasync=1".into()),
        };
        let file = if way == "read" { &self.image } else { &self.own };
        let job = Self::job(file, &format!("{flags} --bs=4k --time_based --runtime={}ms", time.as_millis()))?;
        let per_sec = job[way]["iops"].as_f64().context("fio gave no rate")?;
        Ok(Sample {
            per_sec,
            cpu_us: job["usr_cpu"]
                .as_f64()
                .zip(job["sys_cpu"].as_f64())
                .map(|(user, system)| (user + system) * 1e4 / per_sec),
            get_mean_us: job["read"]["lat_ns"]["mean"].as_f64().filter(|_| way == "read").map(|ns| ns / 1e3),
            ..Sample::default()
        })
    }
}
