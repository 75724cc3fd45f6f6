//! The labels of an image. The input is a byte of flags, a version, and the text, which gets the right checksum.

use std::os::unix::fs::FileExt;

use semel_nvme_emu::image::{Blank, DeviceKind, Image};
use semel_nvme_emu::runtime::{Handle, Runtime};
use semel_nvme_emu::{Buf, ChunkId, PageAddr, Profile};

const LABEL_BYTES: usize = 4096;
const TEXT_START: usize = 20;
/// The file is sparse, and longer than any seed's image.
const FILE_BYTES: u64 = 64 << 20;
/// The flags: the label is the file's last page and not its first, and its text is as long as two more bytes say.
const AT_END: u8 = 1;
const OWN_LENGTH: u8 = 2;

fn label(flags: u8, version: u8, mut text: &[u8]) -> Vec<u8> {
    let mut len = text.len() as u32;
    if flags & OWN_LENGTH != 0
        && let Some((&stated, rest)) = text.split_first_chunk()
    {
        len = u16::from_le_bytes(stated).into();
        text = rest;
    }
    let mut body = [&u32::from(version).to_le_bytes(), &len.to_le_bytes(), text].concat();
    body.resize(LABEL_BYTES - 12, 0);
    [&b"SEMELIMG"[..], &crc32fast::hash(&body).to_le_bytes(), &body].concat()
}

async fn use_device(image: &Image) {
    let geometry = image.device.geometry();
    let last = PageAddr::new(ChunkId(geometry.chunks.saturating_sub(1)), 0);
    drop(image.device.append(last, Buf::copy_of(&vec![1; geometry.page_size])).await);
    drop(image.device.read(last, 0, geometry.page_size).await);
    drop(image.device.plan_growth(2 * FILE_BYTES));
}

async fn check(handle: &Handle, path: &std::path::Path) {
    let first = match Image::open_read_only(handle, path) {
        Ok(image) => (image.kind, image.size, image.profile.clone(), image.device.geometry().clone()),
        Err(error) => return drop(error.to_string()),
    };
    // This writes both labels again, since one is missing.
    let Ok(image) = Image::open(handle, path) else { return };
    use_device(&image).await;
    drop(image);
    let again = Image::open_read_only(handle, path).unwrap();
    assert_eq!((again.kind, again.size, again.profile.clone(), again.device.geometry().clone()), first);
}

pub(super) fn run(input: &[u8]) {
    let &[flags, version, ref text @ ..] = input else { return };
    let file = tempfile::NamedTempFile::new().unwrap();
    let offset = if flags & AT_END == 0 { 0 } else { FILE_BYTES - LABEL_BYTES as u64 };
    file.as_file().set_len(FILE_BYTES).unwrap();
    file.as_file().write_all_at(&label(flags, version, text), offset).unwrap();
    let runtime = Runtime::simulated();
    runtime.block_on(check(&runtime.handle(), file.path()));
}

fn seed(kind: DeviceKind, profile: &Profile, size: u64) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("image");
    let runtime = Runtime::simulated();
    Blank::plan(&path, kind, Some(size), profile, false).unwrap().create(&runtime.handle()).unwrap();
    let mut page = [0; LABEL_BYTES];
    std::fs::File::open(path).unwrap().read_exact_at(&mut page, 0).unwrap();
    let text = page[TEXT_START..].split(|&byte| byte == 0).next().unwrap();
    [&[0, page[12]], text].concat()
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    vec![
        seed(DeviceKind::File, &Profile::paper(), 1 << 20),
        seed(DeviceKind::Emu, &Profile::paper(), 1 << 20),
        seed(DeviceKind::Emu, &Profile::tlc(), 32 << 20),
        b"\x01\x03device = \"file\"\nsize = 67108864\nlength = 67108864\nformatted_size = 1048576\n".into(),
    ]
}
