//! Sessions on the virtual clock, for histories that turn on exact timing.
#![allow(clippy::unwrap_used)]

mod wrong_clocks;

use std::rc::{Rc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::join;
use semel_ftl::{Format, Ftl, FtlKind};
use semel_net::Stop;
use semel_nvme_emu::image::DeviceKind;
use semel_nvme_emu::{Emulator, Profile};
use semel_runtime::{Handle, Runtime};
use semel_store::{ALONE, ImageSettings, Local, Scope};
use semel_txn::Proposal;

use super::session::Session;
use super::shared::{Config, Shared};
use crate::resp::{Reply, Request};

const SECOND: Duration = Duration::from_secs(1);

struct Machine {
    handle: Handle,
    ssd: Rc<Emulator>,
    kind: FtlKind,
}

fn on_a_machine(test: impl AsyncFnOnce(Machine)) {
    with_ftl(FtlKind::Mftl, test);
}

fn with_ftl(kind: FtlKind, test: impl AsyncFnOnce(Machine)) {
    let runtime = Runtime::simulated();
    let handle = runtime.handle();
    let ssd = Rc::new(Emulator::scratch(&handle, &Profile::paper(), 64 << 20).unwrap());
    runtime.block_on(async {
        semel_ftl::format(&handle, ssd.clone(), &Format::new(kind).seeded(1)).await.unwrap();
        test(Machine { handle, ssd, kind }).await;
    });
}

impl Machine {
    /// Starts a server with no cache and no history. Dropping it and its sessions is a kill.
    async fn serve(&self) -> Rc<Shared> {
        self.serve_retaining(Duration::ZERO).await
    }

    async fn serve_retaining(&self, retain: Duration) -> Rc<Shared> {
        let mut options = semel_ftl::Options::default().with_cache(0);
        options.key_group = Some(semel_store::keys::key_group);
        let ftl = Ftl::mount(&self.handle, self.ssd.clone(), &options).await.unwrap();
        let config = Config {
            password: None,
            metrics_auth: false,
            transaction_timeout: 30 * SECOND,
            max_clients: 10_000,
            scrub_interval: Duration::ZERO,
            image: ImageSettings::default(),
            ftl: self.kind,
            device: DeviceKind::Emu,
        };
        let store = Local::open(&self.handle, ftl, retain).await;
        Rc::new(Shared::new(store, config, ([127, 0, 0, 1], 6379).into(), Stop::new()))
    }
}

fn connect(shared: &Rc<Shared>) -> Session {
    Session::new(shared.clone(), shared.address, Weak::new())
}

async fn ask(shared: &Rc<Shared>, line: &str) -> Reply {
    send(&mut connect(shared), line).await
}

fn request(line: &str) -> Request {
    Request::Command(line.split(' ').map(|word| Bytes::from(word.to_owned())).collect())
}

async fn send(session: &mut Session, line: &str) -> Reply {
    let answer = session.execute(request(line)).await.unwrap();
    session.shared.store.durable(answer.ticket).await.unwrap();
    answer.reply
}

#[test]
fn a_time_to_live_does_not_count_from_a_stopped_clock() {
    on_a_machine(async |machine| {
        let server = machine.serve().await;
        let scope = Scope { keys: None, writes: true };
        let turn = server.store.take_turn(&scope, ALONE + 1, &Proposal::default()).await.unwrap();
        let holder = machine.handle.sleep(SECOND).map(|()| drop(turn));
        assert_eq!(join(holder, ask(&server, "SET lock mine NX PX 300")).await.1, Reply::OK);
        assert_eq!(ask(&server, "EXISTS lock").await, true.into());
    });
}

#[test]
fn a_key_that_was_found_expired_stays_so_when_the_clock_is_set_back_during_a_restart() {
    for line in
        ["DEL k", "FLUSHALL", "KEYS *", "DBSIZE", "INFO keyspace", "SEMEL.HISTORY k", "TTL k", "GET k"]
    {
        on_a_machine(async |machine| {
            let server = machine.serve().await;
            ask(&server, "SET k v EX 10").await;
            machine.handle.sleep(20 * SECOND).await;
            match line {
                "GET k" => drop(connect(&server).get_all([Bytes::from("k")].iter()).await),
                _ => drop(ask(&server, line).await),
            }
            drop(server);
            machine.handle.set_skew_ns(-3_600_000_000_000);
            assert_eq!(ask(&machine.serve().await, "EXISTS k").await, false.into(), "after {line}");
        });
    }
}

#[test]
fn gets_that_run_side_by_side_answer_as_if_in_turn() {
    on_a_machine(async |machine| {
        let server = machine.serve().await;
        ask(&server, "SET flag stale PX 1").await;
        machine.handle.sleep(SECOND).await;
        ask(&server, "SET data old").await;
        machine.handle.sleep(SECOND).await;
        // The expired flag is looked up again once its read is done, and by then both keys have changed.
        let session = connect(&server);
        let keys = [Bytes::from("flag"), Bytes::from("data")];
        let (answers, _) = join(session.get_all(keys.iter()), ask(&server, "MSET data new flag set")).await;
        assert_eq!(answers.into_iter().map(|answer| answer.reply).collect::<Vec<_>>(), [Reply::bulk("set")]);
    });
}

#[test]
fn a_message_waits_until_what_was_written_before_it_is_durable() {
    on_a_machine(async |machine| {
        let server = machine.serve().await;
        let mut subscriber = connect(&server);
        send(&mut subscriber, "SUBSCRIBE c").await;
        let mut publisher = connect(&server);
        for line in ["MULTI", "SET k v", "PUBLISH c first", "EXEC", "PUBLISH c second"] {
            publisher.execute(request(line)).await;
        }
        assert!(!server.store.is_durable(server.store.ticket()));
        assert!(subscriber.client.mailbox.borrow().is_empty());
        machine.handle.sleep(SECOND).await;
        let mail = String::from_utf8(subscriber.client.mailbox.take()).unwrap();
        assert!(mail.contains("first") && mail.ends_with("second\r\n"), "{mail}");
    });
}

#[test]
fn a_push_during_the_first_look_of_a_blocking_command_is_not_missed() {
    for delay_us in (0..200).step_by(10) {
        on_a_machine(async |machine| {
            let server = machine.serve().await;
            ask(&server, "XGROUP CREATE s g $ MKSTREAM").await;
            machine.handle.sleep(SECOND).await;
            let mut reader = connect(&server);
            let read = async {
                machine.handle.sleep(Duration::from_micros(delay_us)).await;
                send(&mut reader, "XREADGROUP GROUP g c BLOCK 0 STREAMS s >").await
            };
            let (reply, _) = join(read, ask(&server, "XADD s 1-1 f v")).await;
            let reply = reader.take_awaited_answer().map_or(reply, |answer| answer.reply);
            assert!(matches!(reply, Reply::MapOrPairs(_)), "{reply:?} after {delay_us} us");
        });
    }
}
