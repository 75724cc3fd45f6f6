//! Private parsers, for the targets in `tests/fuzz`. This is unstable, and may change in any release.

use crate::client::{self, Frame};
use crate::resp::{self, Parser, Protocol, Reply};

/// The parser of a connection that has yet to give its password.
pub fn parser_before_login() -> Parser {
    let mut parser = Parser::default();
    parser.unauthenticated = true;
    parser
}

/// Takes a reply off `input`, as a client does.
pub fn read_reply(input: &mut &[u8]) -> client::Result<Frame> {
    client::read_frame(input, &mut Vec::new(), 0)
}

/// What a server sends in RESP3 for the same reply, if it has such a reply.
pub fn write_reply(frame: &Frame) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    reply_of(frame)?.encode(Protocol::Resp3, &mut out);
    Some(out)
}

fn reply_of(frame: &Frame) -> Option<Reply> {
    let Some(bytes) = frame.bytes.clone() else { return Some(Reply::Nil) };
    let items = frame.items.iter().map(reply_of).collect::<Option<Vec<_>>>()?;
    match frame.mark {
        '$' => Some(Reply::Bulk(bytes)),
        '=' => Some(Reply::Verbatim(bytes)),
        '+' if !bytes.contains(&b'\r') => Some(Reply::Line(bytes)),
        ':' => parse_integer(&bytes).map(Reply::Integer),
        '*' => Some(Reply::Array(items)),
        '~' => Some(Reply::Set(items)),
        '>' => Some(Reply::Push(items)),
        '%' => Some(resp::Shape::Map.reply(items)),
        _ => None,
    }
}

/// An argument as an integer.
pub fn parse_integer(bytes: &[u8]) -> Option<i64> {
    resp::parse_integer(bytes)
}

/// An argument as a double.
pub fn parse_double(bytes: &[u8]) -> Option<f64> {
    resp::parse_double(bytes)
}

/// A double as a reply spells it.
pub fn format_double(number: f64) -> String {
    resp::format_double(number)
}
