//! Files that may be pipes, or compressed.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// A file that can be read many times. A pipe, such as `-` for standard input, is first copied to one.
pub(crate) enum Rereadable {
    Plain(PathBuf),
    Spooled(NamedTempFile),
}

impl Rereadable {
    pub(crate) fn new(path: &Path) -> io::Result<Self> {
        let path = if path == Path::new("-") { Path::new("/dev/stdin") } else { path };
        if !std::fs::metadata(path).is_ok_and(|found| !found.is_file() && !found.is_dir()) {
            return Ok(Self::Plain(path.into()));
        }
        let mut spool = NamedTempFile::new()?;
        io::copy(&mut File::open(path)?, &mut spool)?;
        Ok(Self::Spooled(spool))
    }

    pub(crate) fn path(&self) -> &Path {
        match self {
            Self::Plain(path) => path,
            Self::Spooled(spool) => spool.path(),
        }
    }
}

/// The bytes of `source`, unpacked if they start as gzip does.
pub(crate) fn unpack<'a>(source: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut source = BufReader::new(source);
    Ok(if source.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
        Box::new(flate2::bufread::MultiGzDecoder::new(source))
    } else {
        Box::new(source)
    })
}
