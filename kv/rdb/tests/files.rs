//! Files that are damaged, or hold what Semel lacks. `tests/src/imports.rs` compares sound ones with a real Redis.
#![allow(clippy::unwrap_used)]

use semel_collections::Text;
use semel_collections::transfer::{Elements, StreamItem};
use semel_rdb::{Error, Part, Problem, Reader, Record};

const FIXTURES: [&[u8]; 2] =
    [include_bytes!("fixtures/redis-6.2.rdb"), include_bytes!("fixtures/redis-7.2.rdb")];
/// The id of RedisJSON's type.
const MODULE_ID: &[u8] = b"\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03";

fn read(file: &[u8]) -> Result<Vec<Record>, Error> {
    let mut reader = Reader::open(file)?;
    std::iter::from_fn(|| reader.next_record().transpose()).collect()
}

/// A file of these records, with no checksum.
fn file_of(records: &[&[u8]]) -> Vec<u8> {
    [b"REDIS0011", &records.concat()[..], b"\xff\0\0\0\0\0\0\0\0"].concat()
}

fn with_checksum(mut file: Vec<u8>) -> Vec<u8> {
    file.truncate(file.len() - 8);
    let checksum = crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&file);
    [file, checksum.to_le_bytes().into()].concat()
}

#[test]
fn a_file_that_is_cut_anywhere_is_refused_at_that_offset() {
    for file in FIXTURES {
        assert_eq!(read(file).unwrap().len(), 34);
        for len in 0..file.len() {
            let error = read(&file[..len]).unwrap_err();
            assert!(
                matches!(error.problem, Problem::CutShort) && error.offset == len as u64,
                "{len}: {error}"
            );
        }
    }
}

#[test]
fn a_flipped_bit_in_any_byte_is_reported_as_damage() {
    for file in FIXTURES {
        // A changed version is a matter of its own.
        for offset in b"REDIS0011".len()..file.len() {
            let mut damaged = file.to_vec();
            damaged[offset] ^= 1 << (offset % 8);
            let error = read(&damaged).unwrap_err();
            let is_damage =
                matches!(error.problem, Problem::Damaged(_) | Problem::Checksum | Problem::CutShort);
            assert!(is_damage && error.offset <= file.len() as u64, "{offset}: {error}");
        }
    }
}

#[test]
fn lengths_far_beyond_the_file_take_no_memory() {
    let huge = b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff";
    for (start, cause) in [
        (&b"\x00\x01k"[..], "offset 12, in the key k: a string of 9223372036854775807 bytes is over"),
        (b"\x00\x01k\xc3\x01", "offset 12, in the key k: a string of 9223372036854775807 bytes is over"),
        (b"\x10\x01k", "offset 12, in the key k: a packed node of"),
        (b"\x00", "offset 10: a key of"),
        (b"\x04\x01k", "offset 21, in the key k: it is damaged"),
        (b"\x0f\x01k\0\0\0\0\x01\x01g\0\0", "offset 39, in the key k: it is cut short"),
    ] {
        let message = read(&file_of(&[start, huge])).unwrap_err().to_string();
        assert!(message.starts_with(cause), "{message}");
    }
}

#[test]
fn what_semel_lacks_is_named() {
    for (records, cause) in [
        (&[&b"\x07\x03doc"[..], MODULE_ID, b"\x00"][..], "key doc: the value has the module type ReJSON-RL"),
        (&[b"\xfe\x10\x00\x01k\x01v"], "keys in database 16"),
        (&[b"\x19\x01h"], "key h: the hash has fields that expire"),
    ] {
        let message = read(&with_checksum(file_of(records))).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
    assert!(matches!(read(b"REDIS0013").unwrap_err().problem, Problem::Version(13)));
}

#[test]
fn functions_and_the_state_of_modules_are_passed_over_and_counted() {
    let state = b"\x02\x02\x01\x07\x03abcd\x04abcdefgh\x05\x02hi\x00";
    let file = file_of(&[b"\xf5\x04code\xf7", MODULE_ID, state, b"\xf8\x05\x00\x01k\x01v"]);
    let mut reader = Reader::open(&file[..]).unwrap();
    assert_eq!(reader.next_record().unwrap().unwrap().part, Part::String("v".into()));
    assert_eq!(reader.next_record().unwrap(), None);
    assert_eq!(reader.left_out().function_libraries, 1);
    assert!(reader.left_out().modules.iter().eq(["ReJSON-RL"]));
}

#[test]
fn only_the_mark_of_a_transfer_may_follow_a_file() {
    assert!(read(&[FIXTURES[1], &[b'a'; 40]].concat()).is_ok());
    let error = read(&[FIXTURES[1], b"*1\r\n$8\r\nFLUSHALL\r\n"].concat()).unwrap_err();
    assert!(matches!(error.problem, Problem::MoreAfterEnd) && error.offset == FIXTURES[1].len() as u64);
}

/// A stream whose group has `count` pending entries, each delivered at the time that is its id. The consumer has `ids`.
fn stream_with_pending(count: u32, ids: &[u32]) -> Vec<u8> {
    let mut record = [&b"\x0f\x01s\0\0\0\0\x01\x01g\0\0\x80"[..], &count.to_be_bytes()].concat();
    for id in 0..count {
        record.extend(u128::from(id).to_be_bytes());
        record.extend(i64::from(id).to_le_bytes());
        record.push(1);
    }
    record.extend(b"\x01\x01c\0\0\0\0\0\0\0\0\x80");
    record.extend((ids.len() as u32).to_be_bytes());
    record.extend(ids.iter().flat_map(|&id| u128::from(id).to_be_bytes()));
    file_of(&[&record])
}

#[test]
fn more_pending_entries_than_are_kept_in_memory_find_their_consumer() {
    let ids: Vec<_> = (0..800_000).collect();
    let file = stream_with_pending(ids.len() as u32, &ids);
    let mut reader = Reader::open(&file[..]).unwrap();
    let mut deliveries = 0;
    while let Some(Record { part: Part::Elements(Elements::Stream(items)), .. }) =
        reader.next_record().unwrap()
    {
        assert!(items.len() <= 512);
        for item in items {
            if let StreamItem::Delivery { id, consumer, delivered_ms, .. } = item {
                assert!(id.0.sequence == delivered_ms as u64 && consumer == Text("c".into()));
                deliveries += 1;
            }
        }
    }
    assert_eq!(deliveries, ids.len());
}

#[test]
fn each_pending_entry_needs_exactly_one_consumer() {
    for (ids, cause) in
        [(&[0][..], "no consumer"), (&[0, 1, 1], "two consumers"), (&[0, 1, 2], "not pending")]
    {
        let message = read(&stream_with_pending(2, ids)).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn two_groups_of_one_name_are_refused() {
    let with_groups =
        |second: u8| file_of(&[b"\x0f\x01s\0\0\0\0\x02\x01g\0\0\0\0\x01", &[second, 0, 0, 0, 0]]);
    read(&with_groups(b'h')).unwrap();
    assert!(read(&with_groups(b'g')).unwrap_err().to_string().contains("have one name"));
}
