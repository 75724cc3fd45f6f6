//! What lies on flash, and the checkpoint.
//!
//! Records, summaries, values and tree nodes are given as they are. For the rest the input chooses one of a few small
//! images that the FTLs wrote, and lists edits to it. The result is mounted, checked, written to and mounted again.

use std::path::Path;
use std::rc::Rc;
use std::sync::OnceLock;

use bytes::Bytes;
use semel_collections::fuzzing::{rewrite_header, rewrite_node};
use semel_ftl::fuzzing::{Rewritten, rewrite_record, rewrite_summary};
use semel_ftl::{BlockFtl, Error, Format, Ftl, FtlKind, Options, Timestamp, Write};
use semel_nvme_emu::Geometry;
use semel_nvme_emu::runtime::{Handle, Runtime};
use semel_store::value;

use super::drive::Drive;
use super::forgery::{Edit, IMAGE_ID, Shape};

/// How an image is made.
struct Recipe {
    kind: FtlKind,
    chunks: u32,
    has_write_pointers: bool,
    /// How often its keys are written. With many rounds GC has work.
    rounds: u64,
    is_closed: bool,
}

const RECIPES: [Recipe; 8] = [
    Recipe { kind: FtlKind::Mftl, chunks: 24, has_write_pointers: true, rounds: 2, is_closed: true },
    Recipe { kind: FtlKind::Mftl, chunks: 24, has_write_pointers: false, rounds: 1, is_closed: false },
    Recipe { kind: FtlKind::Mftl, chunks: 24, has_write_pointers: true, rounds: 40, is_closed: true },
    Recipe { kind: FtlKind::Skimpy, chunks: 24, has_write_pointers: true, rounds: 2, is_closed: true },
    Recipe { kind: FtlKind::Skimpy, chunks: 24, has_write_pointers: true, rounds: 40, is_closed: false },
    Recipe { kind: FtlKind::Vftl, chunks: 100, has_write_pointers: true, rounds: 1, is_closed: true },
    Recipe { kind: FtlKind::Sftl, chunks: 24, has_write_pointers: true, rounds: 2, is_closed: true },
    Recipe { kind: FtlKind::Dftl, chunks: 32, has_write_pointers: true, rounds: 2, is_closed: false },
];

struct Image {
    kind: FtlKind,
    geometry: Geometry,
    chunks: Vec<Vec<u8>>,
    checkpoint: Option<Vec<u8>>,
}

fn options(checkpoint: Option<&Path>) -> Options {
    let mut options = Options::default().with_cache(0);
    options.checkpoint = checkpoint.map(Into::into);
    options.checkpoint_min_keys = 0;
    options
}

/// Writes a record of each kind.
async fn write_keys(ftl: &Ftl, round: u64) -> Result<(), Error> {
    let time = 100 * (round + 1);
    let mut batch = semel_ftl::Batch::default();
    batch.push(Write::put("short", "value"));
    batch.push(Write::put("expiring", "value").expiring(Some(Timestamp(time + 150))));
    batch.push(Write::put(format!("a key that is too long to lie in a row {round}"), vec![1; 100]));
    ftl.write(&batch, Timestamp(time).into()).await?;
    ftl.put("blob", vec![2; 900], Timestamp(time + 1).into()).await?;
    ftl.delete("short", Timestamp(time + 2).into()).await?;
    ftl.advance_watermark(Timestamp(time - 99));
    Ok(())
}

async fn write_blocks(ftl: &BlockFtl, round: u64) -> Result<(), Error> {
    for block in round..round + 3 {
        ftl.write(block, vec![3; ftl.block_size()].into()).await?;
    }
    ftl.trim(round..round + 1).await?;
    ftl.flush().await
}

impl Recipe {
    async fn write(&self, handle: &Handle, drive: Rc<Drive>, checkpoint: &Path) -> Result<(), Error> {
        semel_ftl::format(handle, drive.clone(), &Format::new(self.kind).seeded(IMAGE_ID)).await?;
        if self.kind.stores_blocks() {
            let ftl = BlockFtl::mount(handle, drive, &options(None)).await?;
            for round in 0..self.rounds {
                write_blocks(&ftl, round).await?;
            }
            return if self.is_closed { ftl.close().await } else { Ok(()) };
        }
        let ftl = Ftl::mount(handle, drive, &options(Some(checkpoint))).await?;
        for round in 0..self.rounds {
            write_keys(&ftl, round).await?;
        }
        if self.is_closed { ftl.close().await } else { Ok(()) }
    }

    fn make(&self) -> Image {
        // A page that holds a block has an out-of-band area.
        let page_bytes = if matches!(self.kind, FtlKind::Mftl | FtlKind::Skimpy) { 512 } else { 640 };
        let mut geometry = Geometry::flat(page_bytes, 16, self.chunks);
        geometry.write_pointers = self.has_write_pointers;
        let chunks = vec![Vec::new(); self.chunks as usize];
        let drive = Rc::new(Drive { geometry: geometry.clone(), chunks: chunks.into() });
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("checkpoint");
        let runtime = Runtime::simulated();
        runtime.block_on(self.write(&runtime.handle(), drive.clone(), &path)).unwrap();
        let checkpoint = std::fs::read(path).ok();
        Image { kind: self.kind, geometry, chunks: drive.chunks.take(), checkpoint }
    }
}

async fn use_keys(handle: &Handle, drive: Rc<Drive>, options: &Options) -> Result<(), Error> {
    let ftl = Ftl::mount(handle, drive.clone(), options).await?;
    ftl.stats();
    drop(ftl.check().await);
    for key in ["short", "blob", "expiring"] {
        drop(ftl.history(key.as_bytes(), 10).await);
    }
    drop(ftl.count(Timestamp::LATEST).await);
    write_keys(&ftl, 50).await?;
    ftl.compact().await?;
    ftl.close().await?;
    Ftl::mount(handle, drive, &Options::inspect()).await.map(drop)
}

async fn use_blocks(handle: &Handle, drive: Rc<Drive>, options: &Options) -> Result<(), Error> {
    let ftl = BlockFtl::mount(handle, drive.clone(), options).await?;
    ftl.stats();
    drop(ftl.check().await);
    write_blocks(&ftl, 1).await?;
    ftl.close().await?;
    BlockFtl::mount(handle, drive, &Options::inspect()).await.map(drop)
}

impl Image {
    fn numbered(number: u8) -> &'static Self {
        static IMAGES: [OnceLock<Image>; RECIPES.len()] = [const { OnceLock::new() }; RECIPES.len()];
        let index = usize::from(number) % RECIPES.len();
        IMAGES[index].get_or_init(|| RECIPES[index].make())
    }

    fn mount(&self, chunks: Vec<Vec<u8>>, options: &Options) -> Result<(), Error> {
        let drive = Rc::new(Drive { geometry: self.geometry.clone(), chunks: chunks.into() });
        let runtime = Runtime::simulated();
        if self.kind.stores_blocks() {
            runtime.block_on(use_blocks(&runtime.handle(), drive, options))
        } else {
            runtime.block_on(use_keys(&runtime.handle(), drive, options))
        }
    }

    fn check_log(&self, edits: &[u8], seals: bool, options: &Options) {
        let shape = Shape { page_bytes: self.geometry.page_size, segment_bytes: self.geometry.chunk_bytes() };
        let mut chunks = self.chunks.clone();
        for edit in Edit::all(edits) {
            shape.edit_log(&mut chunks, &edit, seals);
        }
        let is_unchanged = chunks == self.chunks;
        if let Err(error) = self.mount(chunks, options) {
            assert!(!is_unchanged || options.read_only, "a sound image fails: {error}");
        }
    }

    /// Its checksums are not repaired, since a checkpoint that passes them is trusted as memory is. So the image must work.
    fn check_checkpoint(&self, edits: &[u8]) {
        let Some(mut checkpoint) = self.checkpoint.clone() else { return };
        for edit in Edit::all(edits) {
            edit.apply(&mut checkpoint);
        }
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), checkpoint).unwrap();
        self.mount(self.chunks.clone(), &options(Some(file.path()))).unwrap();
    }
}

fn salvage() -> Options {
    let mut options = Options::inspect();
    options.salvage = true;
    options
}

fn check_round_trip(bytes: &[u8], rewrite: impl Fn(&[u8]) -> Option<Rewritten>) {
    let Some(first) = rewrite(bytes) else { return };
    assert_eq!(rewrite(&first.bytes).unwrap().contents, first.contents);
}

fn check_value(stored: Bytes) {
    if let Ok(decoded) = value::decode(stored.clone()) {
        assert_eq!(value::decode(value::encode(&decoded)).unwrap(), decoded);
    }
    if let Ok(node) = rewrite_node(stored.clone()) {
        assert_eq!(rewrite_node(node.clone()).unwrap(), node);
    }
    for trees in 1..=3 {
        let Ok(header) = rewrite_header(trees, &stored) else { continue };
        assert_eq!(rewrite_header(trees, &header).unwrap(), header);
    }
}

pub(super) fn run(input: &[u8]) {
    match input {
        [b'm', image, edits @ ..] => Image::numbered(*image).check_log(edits, true, &options(None)),
        [b'i', image, edits @ ..] => Image::numbered(*image).check_log(edits, true, &salvage()),
        [b'd', image, edits @ ..] => Image::numbered(*image).check_log(edits, false, &options(None)),
        [b'c', image, edits @ ..] => Image::numbered(*image).check_checkpoint(edits),
        [b'r', record @ ..] => check_round_trip(record, rewrite_record),
        [b's', summary @ ..] => check_round_trip(summary, |bytes| rewrite_summary(bytes, false)),
        [b'S', summary @ ..] => check_round_trip(summary, |bytes| rewrite_summary(bytes, true)),
        [b'v', stored @ ..] => check_value(Bytes::copy_from_slice(stored)),
        _ => {}
    }
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    // Edits that change nothing yet: to the superblock's body, a page's header and a record.
    let edits = [0, 0, 24, 0, 0, 1, 0, 8, 0, 0, 2, 0, 44, 0, 0];
    let mut seeds = Vec::new();
    for image in 0..RECIPES.len() as u8 {
        seeds.push([&[b'm', image], &edits[..]].concat());
    }
    for start in [b"i\0", b"d\x01", b"c\0", b"c\x03"] {
        seeds.push([start, &edits[..]].concat());
    }
    let mut record = Vec::new();
    semel_ftl::internals::encode_record(b"key", b"value", &mut record);
    seeds.push([b"r", &record[..]].concat());
    // A summary's head, and then a page with one entry.
    seeds.push([b"S", &[1; 11][..], b"\x01\x03", b"\xfe\x01\0\x05\x01\x02\x04\0k"].concat());
    // A flat hash, a leaf, and a header with an empty root.
    seeds.push(b"v\x01\x01f\x01v".into());
    seeds.push(b"v\0\x01\0\x06\0\x01\0k\x01\0v".into());
    seeds.push(b"v\0\x01\x03\0\0\0\x01s".into());
    seeds
}
