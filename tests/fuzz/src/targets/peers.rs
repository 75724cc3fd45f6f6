//! The frames and messages between nodes, and the cluster map.

use std::rc::Rc;

use bytes::BytesMut;
use semel_cluster::fuzzing::{self, frame, take_frame};
use semel_cluster::map::Map;
use semel_cluster::protocol::{Heartbeat, Prepare, Request, Response, ToPrimary, ToReplica};
use semel_ftl::{Timestamp, Write};
use semel_replication::{Epoch, Routes, ShardId};
use semel_txn::{KeyHash, Proposal};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A frame may be far longer than an input. So many repeats of a few bytes stand for that.
const REPEATS: usize = 100_000;
const RELEASED_MAP: &[u8] = include_bytes!("../../../releases/0.1.0/cluster/map.json");
const RESHARDED_MAP: &str = r#"{"version":2,"cluster":7,"replicas":1,"reads":"any","ownership":true,"hash_tags":true,
"shards":[{"epoch":2,"primary":1,"members":[1],"members_version":[2,3],"born":0},{"epoch":1,"members":[],"born":1}],
"nodes":{"1":{"peer":"127.0.0.1:1","listen":"[::1]:2"}},"profiles":{"1":{"protocol":2,"zone":"a"}},"leaving":[2],
"resharding":{"plan":{"serial":1,"shards":2,"bytes_per_sec":9},
"routes":{"first_shards":1,"moves":[{"at":5,"from":0,"to":1,"spans":[[10,20],[30,18446744073709551615]]}]}},
"validators":{"generation":1,"list":[[1,"127.0.0.1:3"]]},"outdated":true}"#;

/// The next message of `input`, which must come out the same when it is sent on.
fn take<T: Serialize + DeserializeOwned>(input: &mut BytesMut) -> Option<T> {
    let message: (u64, T) = take_frame(input).ok()??;
    let sent = frame(&message);
    let again: (u64, T) = take_frame(&mut sent[..].into()).unwrap().unwrap();
    assert_eq!(frame(&again), sent);
    Some(message.1)
}

fn framed(body: &[u8]) -> BytesMut {
    [&(body.len() as u32).to_le_bytes(), body].concat()[..].into()
}

fn check_requests(input: &mut BytesMut) {
    while let Some(request) = take(input) {
        fuzzing::since_version(&request);
    }
}

fn check_connection(mut input: BytesMut) {
    if fuzzing::accepts_greeting(&mut input) {
        check_requests(&mut input);
    }
}

fn check_long_request(bytes: &[u8], at: u8, len: u8) {
    let Some((head, rest)) = bytes.split_at_checked(at.into()) else { return };
    let Some((stretch, tail)) = rest.split_at_checked(usize::from(len % 4)) else { return };
    // Reading it is enough, and sending it on would take most of the fuzzer's time.
    let mut input = framed(&[head, &stretch.repeat(REPEATS), tail].concat());
    drop(take_frame::<(u64, Request)>(&mut input));
}

fn use_routes(routes: &Routes) {
    for at in [Timestamp::ZERO, Timestamp::LATEST] {
        routes.tenure(KeyHash(0), at);
        routes.tenure(KeyHash(u64::MAX), at);
        routes.owners(at);
    }
    routes.next_moves(ShardId(0), 3, u128::MAX);
}

fn check_response(body: &[u8]) {
    if let Some(Response::Routes(routes)) = take(&mut framed(body)) {
        use_routes(&routes);
    }
}

fn check_map(json: &[u8]) {
    let Ok(map) = Map::decode(json, 1) else { return };
    assert_eq!(Map::decode(&map.encode(), 1).unwrap(), map);
    assert!(!map.is_behind(&map));
    use_routes(&map.routes());
    for id in map.live_shards() {
        map.shard(id).failovers();
    }
}

pub(super) fn run(input: &[u8]) {
    match input {
        [b'c', bytes @ ..] => check_connection(bytes.into()),
        [b'q', body @ ..] => check_requests(&mut framed(body)),
        [b'l', at, len, body @ ..] => check_long_request(body, *at, *len),
        [b'r', body @ ..] => check_response(body),
        [b'm', json @ ..] => check_map(json),
        _ => {}
    }
}

fn sample_requests() -> Vec<Request> {
    let mut proposal = Proposal::default();
    proposal.reads.push(semel_txn::Read::new("read".into(), Timestamp(5), true));
    proposal.writes.push(Write::put("key", "value"));
    let prepare = Prepare { id: Timestamp(9).into(), others: vec![ShardId(1)], proposal, witnessed: Some(1) };
    let scan = ToPrimary::Scan { cursor: 0, effort: 10, at: Timestamp(9) };
    let message = ToReplica::Heartbeat(Heartbeat::default());
    vec![
        Request::Primary(ShardId(0), ToPrimary::Prepare(prepare)),
        Request::Primary(ShardId(0), ToPrimary::Routed(Timestamp(3), Box::new(scan))),
        Request::Replica { to: Default::default(), shard: ShardId(0), epoch: Epoch(1), message },
    ]
}

fn body(message: &impl Serialize) -> Vec<u8> {
    frame(&(1u64, message)).split_off(4)
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    let mut connection = [b"c", &fuzzing::greeting()[..]].concat();
    for request in sample_requests() {
        connection.extend(frame(&(1u64, &request)));
        seeds.push([b"q", &body(&request)[..]].concat());
        seeds.push([b"l\0\0", &body(&request)[..]].concat());
    }
    seeds.push(connection);
    // After the call's number, the variant and the shard, the two bytes that begin a `Routed` are repeated.
    seeds.push([b"l\x03\x02", &body(&sample_requests()[1])[..]].concat());
    let routes = Map::decode(RESHARDED_MAP.as_bytes(), 1).unwrap().routes();
    for response in [Response::Routes(Rc::new(routes)), Response::Failed(semel_store::Error::invalid("no"))] {
        seeds.push([b"r", &body(&response)[..]].concat());
    }
    for json in [RELEASED_MAP, RESHARDED_MAP.as_bytes()] {
        seeds.push([b"m", json].concat());
    }
    seeds
}
