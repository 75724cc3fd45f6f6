//! Bank transfers through faults. Every snapshot of PostgreSQL must add up, and in the end it must hold exactly the
//! acknowledged transfers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use rand::{Rng, SeedableRng};
use semel_postgres::Session;

use super::proxy::Proxy;
use super::rig::{ACCOUNTS, Rig, accounts, await_state, table};
use crate::cluster::Finish;
use crate::harness::{Process, amount, eventually, free_port};
use crate::script::{Script, connect};

const CLIENTS: u64 = 4;
const TRANSFERS: &str = "CREATE TABLE transfers (id bigint PRIMARY KEY, source int NOT NULL, target int NOT NULL, amount int NOT NULL);";

/// In one snapshot: the total, and how many balances are not what the transfers make them.
const AUDIT: &str = "
    SELECT sum(balance), count(*) FILTER (WHERE balance <> 1000 + coalesce(moved, 0)) FROM accounts LEFT JOIN (
        SELECT id, sum(amount) AS moved FROM (
            SELECT target, amount FROM transfers UNION ALL SELECT source, -amount FROM transfers) AS legs(id, amount)
        GROUP BY id) AS sums USING (id)";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Fate {
    Acknowledged,
    Refused,
    /// The reply was lost, or was INDOUBT.
    Unknown,
}

#[derive(Default)]
pub(super) struct Bank {
    fates: Mutex<BTreeMap<u64, Fate>>,
    next_id: AtomicU64,
    acknowledged: AtomicU64,
    audits: AtomicU64,
    is_done: AtomicBool,
}

pub(super) fn mapping() -> String {
    accounts("back") + &table("transfers", "transfer:{id}", "back")
}

pub(super) fn rig() -> Rig {
    Rig::new(&format!("{ACCOUNTS} {TRANSFERS}"), &mapping())
}

/// `Ok(false)` if the database is away.
fn audit(session: &mut Session) -> Result<bool, String> {
    let Ok(rows) = session.run(AUDIT) else { return Ok(false) };
    match &rows[0][..] {
        [Some(total), Some(wrong)] if total == "100000" && wrong == "0" => Ok(true),
        other => Err(format!("the total, and the balances that do not add up: {other:?}")),
    }
}

impl Bank {
    fn transfer(&self, address: &str, rng: &mut impl Rng) {
        let Ok(mut client) = connect(address) else { return };
        let id = self.next_id.fetch_add(1, SeqCst);
        let [source, target, amount] = [(); 3].map(|()| rng.random_range(0..100));
        let replies = client.pipeline(&[
            "MULTI".into(),
            format!("HINCRBY account:{source} balance {}", -amount),
            format!("HINCRBY account:{target} balance {amount}"),
            format!("HSET transfer:{id} source {source} target {target} amount {amount}"),
            "EXEC".into(),
        ]);
        let fate = match replies.as_ref().map(|replies| &replies[4]) {
            Ok(reply) if reply.starts_with('[') && !reply.contains("ERR") => Fate::Acknowledged,
            Ok(reply) if reply.starts_with("-TRYAGAIN") => Fate::Refused,
            Ok(reply) if !reply.starts_with("-INDOUBT") => panic!("a transfer gave {reply}"),
            _ => Fate::Unknown,
        };
        self.fates.lock().unwrap().insert(id, fate);
        self.acknowledged.fetch_add((fate == Fate::Acknowledged).into(), SeqCst);
    }

    fn keep_auditing(&self, url: &str) {
        while !self.is_done.load(SeqCst) {
            std::thread::sleep(Duration::from_millis(20));
            let Ok(mut session) = Session::connect(url) else { continue };
            while !self.is_done.load(SeqCst) && audit(&mut session).unwrap() {
                self.audits.fetch_add(1, SeqCst);
                std::thread::sleep(Duration::from_millis(20));
            }
        }
    }

    /// Makes transfers through any of `ports` and audits the database, for as long as `faults` runs.
    pub(super) fn run(&self, url: &str, ports: &[u16], faults: impl FnOnce()) {
        std::thread::scope(|scope| {
            let _finish = Finish(&self.is_done);
            scope.spawn(|| self.keep_auditing(url));
            for seed in 0..CLIENTS {
                scope.spawn(move || {
                    let mut rng = rand_pcg::Pcg64Mcg::seed_from_u64(seed);
                    while !self.is_done.load(SeqCst) {
                        self.transfer(
                            &format!("127.0.0.1:{}", ports[rng.random_range(0..ports.len())]),
                            &mut rng,
                        );
                        std::thread::sleep(Duration::from_millis(4));
                    }
                });
            }
            faults();
        });
    }

    pub(super) fn await_transfers(&self) {
        let goal = self.acknowledged.load(SeqCst) + rand::random_range(30..150);
        eventually("transfers", || (self.acknowledged.load(SeqCst) > goal).then_some(()));
    }

    /// Drains the server, and holds the database against what the clients were told.
    pub(super) fn settle(&self, rig: &Rig, server: &Process) -> Result<String, String> {
        eventually("a drain", || (server.client().ask("SEMEL.SYNC") == "OK").then_some(()));
        assert!(audit(&mut rig.session())?);
        let rejected = rig.sql("SELECT reason FROM semel_rejected");
        if !rejected.is_empty() {
            return Err(format!("rejected: {rejected}"));
        }
        let stored: BTreeSet<u64> =
            rig.sql("SELECT id FROM transfers").split(", ").flat_map(str::parse).collect();
        let fates = self.fates.lock().unwrap();
        for (id, &fate) in fates.iter() {
            if fate != Fate::Unknown && stored.contains(id) != (fate == Fate::Acknowledged) {
                return Err(format!("the transfer {id} was {fate:?}, but the database says otherwise"));
            }
        }
        assert!(rig.admin(server, "verify").contains(" 0 differ"));
        let unknown = fates.values().filter(|&&fate| fate == Fate::Unknown).count();
        let [acknowledged, audits] = [&self.acknowledged, &self.audits].map(|count| count.load(SeqCst));
        Ok(format!(
            "{acknowledged} acknowledged, {unknown} in doubt, {} stored, {audits} audits",
            stored.len()
        ))
    }
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn transfers_reach_the_database_once_through_kills_and_stops() {
    transfer_through_kills_and_stops(rig());
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn transfers_across_partitions_reach_the_database_once() {
    let rig = rig();
    rig.folder.format("--size 64MiB --device file --partitions 4 --force");
    transfer_through_kills_and_stops(rig);
}

fn transfer_through_kills_and_stops(mut rig: Rig) {
    let port = free_port();
    let line = format!("semel serve image --backing backing.toml --listen 127.0.0.1:{port}");
    let mut server = Some(rig.folder.start(&line));
    let every_account: Vec<_> = (0..100).map(|id| format!("HGET account:{id} balance")).collect();
    server.as_ref().unwrap().client().pipeline(&every_account).unwrap();
    let kills = amount("KILLS", 6);
    let stops = amount("STOPS", 2);
    let bank = Bank::default();
    bank.run(&rig.url(), &[port], || {
        for round in 0..kills.max(stops) {
            let has_outage = round * stops % kills.max(stops) < stops;
            bank.await_transfers();
            if has_outage {
                rig.postgres.stop_immediately().unwrap();
                bank.await_transfers();
            }
            // Of the kills in an outage, half come as the backlog begins to drain.
            if has_outage && round % 2 == 0 {
                rig.postgres.start().unwrap();
                std::thread::sleep(Duration::from_millis(rand::random_range(0..150)));
            }
            if round < kills {
                drop(server.take());
                server = Some(rig.folder.start(&line));
            }
            if has_outage && round % 2 == 1 {
                bank.await_transfers();
                rig.postgres.start().unwrap();
            }
        }
        bank.await_transfers();
    });
    println!("{kills} kills, {stops} stops: {}", bank.settle(&rig, &server.unwrap()).unwrap());
    assert!(bank.audits.load(SeqCst) > 0);
}

/// Makes a transfer whose COMMIT succeeds unheard, and runs `meanwhile` before the applier can look again.
fn lose_a_commit(meanwhile: impl FnOnce(&Rig)) -> Result<String, String> {
    let rig = rig();
    let proxy = Proxy::new(rig.port);
    rig.folder.write("backing.toml", rig.config(proxy.port, &mapping()));
    let server = rig.serve();
    eventually("a progress row", || (rig.sql("SELECT applied FROM semel_progress") == "0").then_some(()));
    let bank = Bank::default();
    proxy.faults.loses_commit.store(true, SeqCst);
    bank.transfer(&server.address, &mut rand_pcg::Pcg64Mcg::seed_from_u64(1));
    await_state(&mut server.client(), "away");
    assert_eq!(rig.sql("SELECT count(*) FROM transfers"), "1");
    assert_eq!(server.client().figure("backing_backlog"), 1.0);
    meanwhile(&rig);
    proxy.faults.is_closed.store(false, SeqCst);
    bank.settle(&rig, &server)
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_batch_whose_commit_went_unheard_is_not_applied_again() {
    lose_a_commit(|_| {}).unwrap();
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_planted_double_apply_is_caught() {
    let forget_progress = |rig: &Rig| {
        rig.sql("UPDATE semel_progress SET applied = 0, bytes = 0, lanes = array_fill(0, ARRAY[64])");
    };
    assert!(lose_a_commit(forget_progress).unwrap_err().contains("duplicate key"));
    let move_money_again = |rig: &Rig| {
        rig.sql(
            "UPDATE accounts a SET balance = balance - amount FROM transfers WHERE a.id = source;
            UPDATE accounts a SET balance = balance + amount FROM transfers WHERE a.id = target",
        );
    };
    assert!(lose_a_commit(move_money_again).unwrap_err().contains("do not add up"));
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_planted_loss_is_caught() {
    let undo = |rig: &Rig| {
        rig.sql("DELETE FROM transfers; UPDATE accounts SET balance = 1000");
    };
    assert!(lose_a_commit(undo).unwrap_err().contains("was Acknowledged"));
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn a_write_is_not_shipped_before_it_is_durable() {
    let rig = rig();
    let server = rig.folder.serve("--backing backing.toml --pack-delay 1s");
    server.client().expect("HINCRBY account:1 balance 1 -> 1001; SEMEL.SYNC -> OK");
    let mut client = server.client();
    client.send_raw(b"HINCRBY account:1 balance 1\r\n").unwrap();
    std::thread::sleep(Duration::from_millis(300));
    drop(server);
    let shipped = rig.balance(1);
    let server = rig.serve();
    let mut client = server.client();
    client.expect("SEMEL.SYNC -> OK");
    assert!(shipped <= client.ask("HGET account:1 balance"));
    assert_eq!(rig.balance(1), client.ask("HGET account:1 balance"));
}
