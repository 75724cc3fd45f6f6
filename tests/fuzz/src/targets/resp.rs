//! Requests, inline commands, replies, and numbers as Redis spells them.

use bytes::BytesMut;
use semel_redis::client::{self, Frame};
use semel_redis::{Parser, Request, fuzzing};

/// All requests up to the first malformed one, if the bytes arrive `step` at a time.
fn requests(mut parser: Parser, bytes: &[u8], step: usize) -> Vec<Request> {
    let mut found = Vec::new();
    let mut input = BytesMut::new();
    for piece in bytes.chunks(step) {
        input.extend_from_slice(piece);
        while let Some(request) = parser.next(&mut input) {
            found.push(request);
            if matches!(found.last(), Some(Request::Malformed(_))) {
                return found;
            }
        }
    }
    found
}

fn check_requests(parser: fn() -> Parser, bytes: &[u8]) {
    let at_once = requests(parser(), bytes, usize::MAX);
    assert_eq!(requests(parser(), bytes, 1 + bytes.len() / 50), at_once);
    for request in at_once {
        let Request::Command(words) = &request else { continue };
        let mut sent = Vec::new();
        client::encode(words, &mut sent);
        assert_eq!(requests(Parser::default(), &sent, usize::MAX), [request]);
    }
}

/// A nil has several spellings, and so has the count of an aggregate.
fn says_the_same(one: &Frame, other: &Frame) -> bool {
    if one.is_nil() || other.is_nil() {
        return one.is_nil() && other.is_nil();
    }
    if !"*~%>".contains(one.mark) {
        return one == other;
    }
    let has_same_shape = one.mark == other.mark && one.items.len() == other.items.len();
    has_same_shape && one.items.iter().zip(&other.items).all(|(one, other)| says_the_same(one, other))
}

fn check_replies(mut bytes: &[u8]) {
    while let Ok(frame) = fuzzing::read_reply(&mut bytes) {
        drop(frame.text());
        let Some(sent) = fuzzing::write_reply(&frame) else { continue };
        let again = fuzzing::read_reply(&mut &sent[..]).unwrap();
        assert!(says_the_same(&frame, &again), "{frame:?} became {again:?}");
    }
}

fn check_number(bytes: &[u8]) {
    if let Some(integer) = fuzzing::parse_integer(bytes) {
        assert_eq!(integer.to_string().as_bytes(), bytes);
    }
    if let Some(double) = fuzzing::parse_double(bytes) {
        let spelt = fuzzing::format_double(double);
        assert_eq!(fuzzing::parse_double(spelt.as_bytes()), Some(double), "{spelt}");
    }
}

pub(super) fn run(input: &[u8]) {
    match input {
        [b'q', bytes @ ..] => check_requests(Parser::default, bytes),
        [b'u', bytes @ ..] => check_requests(fuzzing::parser_before_login, bytes),
        [b'r', bytes @ ..] => check_replies(bytes),
        [b'n', bytes @ ..] => check_number(bytes),
        _ => {}
    }
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "q*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$0\r\n\r\n*1\r\n$4\r\nPING\r\n",
        "qSET \"a\\x41\\n\" 'it\\'s'\r\n\r\nGET a\n",
        "u*2\r\n$4\r\nAUTH\r\n$6\r\nsecret\r\n",
        "r+OK\r\n-ERR no\r\n:-12\r\n$5\r\nhello\r\n$-1\r\n*2\r\n*0\r\n*-1\r\n",
        "r%1\r\n+a\r\n~2\r\n,1.5\r\n#t\r\n>2\r\n_\r\n=5\r\ntxt:a\r\n(123\r\n",
        "n-9223372036854775808",
        "n1.25e-7",
        "n0x1.8p3",
    ];
    seeds.map(Vec::from).into()
}
