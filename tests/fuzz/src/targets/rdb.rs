//! RDB files and the payloads of `DUMP`. The input lacks their last bytes, which are added with the right checksum.

use crc::{CRC_64_REDIS, Crc};
use semel::fuzzing::{rdb_to_dump, rewrite_dump};
use semel_collections::transfer::{Elements, Series, StreamItem, piece};
use semel_rdb::{CollectionWriter, Part, Payload, Reader, string_payload};

static CHECKSUM: Crc<u64> = Crc::<u64>::new(&CRC_64_REDIS);
const END_OF_FILE: &[u8] = &[0xff];
const PAYLOAD_VERSION: &[u8] = &[10, 0];
const FILES: [&[u8]; 2] = [
    include_bytes!("../../../../kv/rdb/tests/fixtures/redis-6.2.rdb"),
    include_bytes!("../../../../kv/rdb/tests/fixtures/redis-7.4.rdb"),
];

fn sealed(body: &[u8], ending: &[u8]) -> Vec<u8> {
    let mut bytes = [body, ending].concat();
    bytes.extend(CHECKSUM.checksum(&bytes).to_le_bytes());
    bytes
}

fn check_file(file: &[u8]) {
    match rdb_to_dump(file) {
        Ok(dump) => assert_eq!(rewrite_dump(&dump).unwrap(), dump),
        Err(error) => drop(format!("{error:#}")),
    }
}

fn read_parts(payload: &[u8]) -> Result<Vec<Part>, semel_rdb::Error> {
    let mut payload = Payload::open(payload)?;
    std::iter::from_fn(|| payload.next_part().transpose()).collect()
}

/// The payload of a value, if a store would take it.
fn write_parts(parts: &[Part]) -> Option<Vec<u8>> {
    let mut writer = CollectionWriter::default();
    let mut series = None;
    let mut stream = Vec::new();
    for part in parts {
        let elements = match part {
            Part::String(string) => return Some(string_payload(string)),
            Part::Elements(elements) => elements,
        };
        let next = piece("key".into(), elements.clone(), None, series.is_some());
        series = Some(Series::follow(series, &next).ok()?);
        match elements {
            Elements::Stream(items) => stream.extend(items.iter().cloned()),
            _ => writer.push(elements),
        }
    }
    if !stream.is_empty() {
        // A payload has deliveries by consumer, and the writer takes them as a store gives them, by id.
        stream.sort_by_key(|item| if let StreamItem::Delivery { id, .. } = item { Some(id.0) } else { None });
        writer.push(&Elements::Stream(stream));
    }
    series.map(|_| writer.finish())
}

fn check_payload(payload: &[u8]) {
    let parts = match read_parts(payload) {
        Ok(parts) => parts,
        Err(error) => return drop(error.to_string()),
    };
    let Some(written) = write_parts(&parts) else { return };
    let again = read_parts(&written).unwrap();
    // The writer sorts a stream's groups and consumers.
    if matches!(parts[0], Part::Elements(Elements::Stream(_))) {
        assert_eq!(write_parts(&again), Some(written));
    } else {
        assert_eq!(again, parts);
    }
}

pub(super) fn run(input: &[u8]) {
    match input {
        [b'f', body @ ..] => check_file(&sealed(body, END_OF_FILE)),
        [b'p', body @ ..] => check_payload(&sealed(body, PAYLOAD_VERSION)),
        [b'F', file @ ..] => check_file(file),
        [b'P', payload @ ..] => check_payload(payload),
        _ => {}
    }
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let small: [&[u8]; 7] = [
        // A file with a database, an expiry time and an integer; then a zipmap, an intset, a ziplist, a listpack and LZF.
        b"fREDIS0009\xfe\x01\xfc\x01\0\0\0\0\0\0\0\0\x01k\xc0\x07",
        b"p\x09\x07\x01\x01f\x01\0v\xff",
        b"p\x0b\x0c\x02\0\0\0\x02\0\0\0\x01\0\x02\0",
        b"p\x0a\x10\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf2\xff",
        b"p\x11\x0c\x0c\0\0\0\x02\0\x81a\x02\x05\x01\xff",
        b"p\0\xc3\x05\x14\0a\xe0\x0a\0",
        b"FREDIS0003\0\x01k\x01v\xff",
    ];
    let mut seeds = Vec::from(small.map(Vec::from));
    for file in FILES {
        seeds.push([b"f", &file[..file.len() - END_OF_FILE.len() - 8]].concat());
    }
    let mut reader = Reader::open(FILES[1]).unwrap();
    while let Some(record) = reader.next_record().unwrap() {
        let Some(payload) = write_parts(&[record.part]).filter(|payload| payload.len() < 1000) else {
            continue;
        };
        seeds.push([b"p", &payload[..payload.len() - PAYLOAD_VERSION.len() - 8]].concat());
    }
    seeds
}
