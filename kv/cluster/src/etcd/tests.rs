//! Against a gateway that answers from a script, for what a real etcd does only by chance or in other versions.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use semel_runtime::Runtime;

use super::{Etcd, Settings, User};
use crate::map::{Directory, Map};

/// An HTTP status and a body, or none for a connection that is closed instead.
type Answer = Option<(u16, &'static str)>;

const TOKEN_A: Answer = Some((200, r#"{"header":{},"token":"a"}"#));
const TOKEN_B: Answer = Some((200, r#"{"header":{},"token":"b"}"#));
const EMPTY: Answer = Some((200, r#"{"header":{}}"#));
const SWAPPED: Answer = Some((200, r#"{"header":{"revision":"7"},"succeeded":true}"#));
const EXPIRED: Answer = Some((401, r#"{"message":"etcdserver: invalid auth token"}"#));
const DENIED: Answer = Some((403, r#"{"message":"etcdserver: permission denied"}"#));

/// Answers one request, and returns its path and token.
fn answer_one(listener: &TcpListener, answer: Answer) -> String {
    let mut socket = BufReader::new(listener.accept().unwrap().0);
    let head: Vec<_> =
        socket.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let header = |name| head.iter().find_map(|line| line.strip_prefix(name));
    socket.read_exact(&mut vec![0; header("content-length: ").unwrap().parse().unwrap()]).unwrap();
    if let Some((status, body)) = answer {
        write!(socket.get_mut(), "HTTP/1.1 {status} X\r\ncontent-length: {}\r\n\r\n{body}", body.len())
            .unwrap();
    }
    let path = head[0].split(['/', ' ']).nth(4).unwrap();
    format!("{path} {}", header("authorization: ").unwrap_or("-"))
}

/// The requests that `work` makes.
fn requests(script: &'static [Answer], work: impl AsyncFnOnce(&Etcd)) -> Vec<String> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut settings = Settings::new(listener.local_addr().unwrap().to_string());
    settings.user = Some(User { name: "ada".into(), password: "sesame".into() });
    let gateway =
        std::thread::spawn(move || script.iter().map(|&answer| answer_one(&listener, answer)).collect());
    Runtime::real().unwrap().block_on(work(&Etcd::new(&settings).unwrap()));
    gateway.join().unwrap()
}

#[test]
fn a_swap_is_sent_again_after_its_token_was_refused_but_never_after_a_lost_answer() {
    let map = Map::new(1, 1, 1).unwrap();
    let seen = requests(&[TOKEN_A, EMPTY, EXPIRED, TOKEN_B, SWAPPED, None, TOKEN_A, EMPTY], async |etcd| {
        assert_eq!(etcd.load().await, Ok(None));
        assert_eq!(etcd.swap(&map).await, Ok(Some(7)));
        assert!(etcd.swap(&map).await.is_err());
        assert_eq!(etcd.load().await, Ok(None));
    });
    let login = "authenticate -";
    assert_eq!(seen, [login, "range a", "txn a", login, "txn b", "txn b", login, "range a"]);
}

#[test]
fn a_user_may_be_forbidden_alarms_and_compaction() {
    let map = Map::new(1, 1, 1).unwrap();
    let seen = requests(&[TOKEN_A, DENIED, SWAPPED, DENIED], async |etcd| {
        assert_eq!(etcd.alarms().await, Ok(Vec::new()));
        etcd.writes.set((1 << 20) - 1);
        assert_eq!(etcd.swap(&map).await, Ok(Some(7)));
    });
    assert_eq!(seen, ["authenticate -", "alarm a", "txn a", "compaction a"]);
}
