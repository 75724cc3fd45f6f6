//! Asking a Redis for a snapshot, as a new replica does. It answers with an RDB file.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};

use anyhow::{Context, bail};
use semel_redis::client::{self, Client};

use crate::dump::progress::{Progress, Unit};

const BUFFER_BYTES: usize = 256 << 10;
const HEADER_BYTES: u64 = 4 << 10;
/// A snapshot whose size is not known beforehand ends with a random mark of this length, which its header gives.
const MARK_BYTES: usize = 40;
const CUT_OFF: &str = "the connection closed in the middle of the snapshot; Redis's log says why";

pub(super) enum Outcome {
    Copied,
    /// Nothing has been written.
    Refused(String),
}

pub(super) fn copy(mut client: Client, out: impl Write) -> anyhow::Result<Outcome> {
    // These spare the Redis a file on its disk, and the stream of writes after the snapshot. Neither is needed.
    for option in [["REPLCONF", "capa", "eof"], ["REPLCONF", "rdb-only", "1"]] {
        match client.call(&option) {
            Err(client::Error::Closed) => return Ok(closed()),
            reply => drop(reply?),
        }
    }
    client.send(&["SYNC"])?;
    client.flush()?;
    receive(BufReader::with_capacity(BUFFER_BYTES, client.into_reader()), out)
}

/// Some proxies hang up on a command that they do not know.
fn closed() -> Outcome {
    Outcome::Refused("the connection was closed".into())
}

fn receive(mut source: impl BufRead, out: impl Write) -> anyhow::Result<Outcome> {
    let mut progress = Progress::new("copied", Unit::Bytes, None, true);
    let mut line = Vec::new();
    // Empty lines come while the snapshot is being prepared.
    while line.trim_ascii().is_empty() {
        line.clear();
        if source.by_ref().take(HEADER_BYTES).read_until(b'\n', &mut line)? == 0 {
            return Ok(closed());
        }
        progress.advance(0);
    }
    let header = String::from_utf8_lossy(line.trim_ascii());
    if let Some(why) = header.strip_prefix('-') {
        return Ok(Outcome::Refused(why.into()));
    }
    match header.strip_prefix("$EOF:") {
        Some(mark) if mark.len() == MARK_BYTES => copy_until(mark.as_bytes(), source, out, &mut progress)?,
        _ => {
            let size = header.strip_prefix('$').and_then(|digits| digits.parse().ok());
            copy_exactly(size.context("its answer to SYNC is not a snapshot")?, source, out, &mut progress)?;
        }
    }
    progress.finish();
    Ok(Outcome::Copied)
}

/// Waits for more of the snapshot. The kernel never restarts a read that has a timeout, so one is interrupted whenever
/// the process is stopped and continued, or an io_uring that this thread has closed finishes closing.
fn next_bytes(source: &mut impl BufRead) -> anyhow::Result<&[u8]> {
    loop {
        match source.fill_buf() {
            Ok([]) => bail!(CUT_OFF),
            Ok(_) => break,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(source.fill_buf()?)
}

fn copy_exactly(
    size: u64,
    source: impl BufRead,
    mut out: impl Write,
    progress: &mut Progress,
) -> anyhow::Result<()> {
    let mut source = source.take(size);
    while source.limit() > 0 {
        let bytes = next_bytes(&mut source)?;
        out.write_all(bytes)?;
        let count = bytes.len();
        source.consume(count);
        progress.advance(count as u64);
    }
    Ok(())
}

/// Redis sends nothing after the mark until it is acknowledged, so the mark is the end of what has arrived.
fn copy_until(
    mark: &[u8],
    mut source: impl BufRead,
    mut out: impl Write,
    progress: &mut Progress,
) -> anyhow::Result<()> {
    // The last bytes are held back, since they may be the mark.
    let mut held = Vec::new();
    while held != mark {
        let bytes = next_bytes(&mut source)?;
        held.extend_from_slice(bytes);
        let count = bytes.len();
        source.consume(count);
        let safe = held.len().saturating_sub(mark.len());
        out.write_all(&held[..safe])?;
        held.drain(..safe);
        progress.advance(safe as u64);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Interrupts every other read.
    struct Interrupting<'a> {
        bytes: &'a [u8],
        was_interrupted: bool,
    }

    impl Read for Interrupting<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            self.was_interrupted = !self.was_interrupted;
            if self.was_interrupted {
                return Err(ErrorKind::Interrupted.into());
            }
            self.bytes.read(buffer)
        }
    }

    #[test]
    fn a_snapshot_arrives_whole_however_it_is_split_or_interrupted_and_never_if_it_is_cut_off()
    -> anyhow::Result<()> {
        let mark = "5".repeat(MARK_BYTES);
        for answer in ["\n\n$9\r\nREDIS0011".to_owned(), format!("\n$EOF:{mark}\r\nREDIS0011{mark}")] {
            for step in [1, 7, 1000] {
                let mut out = Vec::new();
                let source = Interrupting { bytes: answer.as_bytes(), was_interrupted: false };
                receive(BufReader::with_capacity(step, source), &mut out)?;
                assert_eq!(out, b"REDIS0011");
            }
            let cut_off = receive(&answer.as_bytes()[..answer.len() - 1], Vec::new());
            assert!(cut_off.is_err_and(|error| error.to_string() == CUT_OFF));
        }
        Ok(())
    }
}
