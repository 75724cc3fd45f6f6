//! pgbench's TPC-B: add to an account, a teller and a branch, read the account, and note it all in the history.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use anyhow::{Context, ensure};
use rand::Rng;
use rand_pcg::Pcg64Mcg;
use semel_redis::client::Client;

use super::load::{Load, Measured};
use super::rig::{ALONE, CACHED, Rig, output_of};
use super::variants::Workload;

const ACCOUNTS_PER_BRANCH: u64 = 100_000;
const TELLERS_PER_BRANCH: u64 = 10;

/// The whole transaction in one round trip.
const PROCEDURE: &str = "
    CREATE OR REPLACE FUNCTION transfer(account int, teller int, branch int, amount int) RETURNS int LANGUAGE plpgsql AS $$
    DECLARE balance int;
    BEGIN
        UPDATE pgbench_accounts SET abalance = abalance + amount WHERE aid = account RETURNING abalance INTO balance;
        UPDATE pgbench_tellers SET tbalance = tbalance + amount WHERE tid = teller;
        UPDATE pgbench_branches SET bbalance = bbalance + amount WHERE bid = branch;
        INSERT INTO pgbench_history (tid, bid, aid, delta, mtime) VALUES (teller, branch, account, amount, now());
        RETURN balance;
    END $$";

const PROCEDURE_SCRIPT: &str = r"\set aid random(1, 100000 * :scale)
\set bid random(1, :scale)
\set tid random(1, 10 * :scale)
\set delta random(-5000, 5000)
SELECT transfer(:aid, :tid, :bid, :delta);
";

/// A mapped table needs a primary key, which pgbench's own history does without.
const KEYED_HISTORY: &str = "ALTER TABLE pgbench_history ADD hid bigint PRIMARY KEY";

const TOTALS: &str = "
    SELECT concat_ws(' ', (SELECT sum(abalance) FROM pgbench_accounts), (SELECT sum(tbalance) FROM pgbench_tellers),
        (SELECT sum(bbalance) FROM pgbench_branches), coalesce(sum(delta), 0), count(*)) FROM pgbench_history";

pub(super) struct TpcB {
    scale: u64,
    /// The transactions that have been sent to Semel, and the sum of those that it has acknowledged.
    count: AtomicU64,
    total: AtomicI64,
}

impl TpcB {
    pub(super) fn new(scale: u64) -> Self {
        Self { scale, count: AtomicU64::new(0), total: AtomicI64::new(0) }
    }
}

/// Takes the latencies out of the logs that pgbench has left in `folder`.
fn take_latencies_us(folder: &std::path::Path) -> anyhow::Result<Vec<f64>> {
    let mut latencies_us = Vec::new();
    for entry in std::fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with("pgbench_log") {
            let log = std::fs::read_to_string(entry.path())?;
            latencies_us.extend(log.lines().filter_map(|line| line.split(' ').nth(2)?.parse::<f64>().ok()));
            std::fs::remove_file(entry.path())?;
        }
    }
    Ok(latencies_us)
}

impl Workload for TpcB {
    const NAME: &str = "tpcb";
    const TABLES: &[(&str, &str)] = &[
        ("pgbench_accounts", "account:{aid}"),
        ("pgbench_tellers", "teller:{tid}"),
        ("pgbench_branches", "branch:{bid}"),
        ("pgbench_history", "history:{hid}"),
    ];
    const BASELINES: &[&str] = &["pgbench", "procedure"];

    fn create(&self, rig: &Rig, database: &str) -> anyhow::Result<()> {
        let scale = format!("--scale={}", self.scale);
        output_of(rig.postgres.command("pgbench").args(["--initialize", "--quiet", &scale, database]))?;
        rig.session(database)?.run(if database == ALONE { PROCEDURE } else { KEYED_HISTORY })?;
        Ok(())
    }

    fn keys(&self) -> Vec<String> {
        let kinds = [("account", ACCOUNTS_PER_BRANCH), ("teller", TELLERS_PER_BRANCH), ("branch", 1)];
        let keys_of = |(kind, count)| (1..=self.scale * count).map(move |id| format!("{kind}:{id}"));
        kinds.into_iter().flat_map(keys_of).collect()
    }

    fn run_baseline(&self, rig: &Rig, variant: &str, load: Load) -> anyhow::Result<Measured> {
        let script = rig.postgres.add_file("procedure.sql", PROCEDURE_SCRIPT.as_bytes())?;
        let mut pgbench = rig.postgres.command("pgbench");
        if variant == "procedure" {
            pgbench.arg(format!("--scale={}", self.scale)).arg("--file").arg(&script);
        }
        pgbench.args(["--no-vacuum", "--protocol=prepared", "--jobs=2", "--log"]);
        pgbench.arg(format!("--client={}", load.clients)).arg(format!("--random-seed={}", load.seed >> 1));
        pgbench.arg(format!("--time={}", load.length.as_secs_f64().ceil()));
        let printed = output_of(pgbench.arg(ALONE))?;
        let rate = printed
            .lines()
            .find_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse::<f64>().ok());
        let latencies_us = take_latencies_us(&script.with_file_name(""))?;
        let seconds = latencies_us.len() as f64 / rate.context("pgbench printed no rate")?;
        Ok(Measured { ops: latencies_us.len() as u64, seconds, latencies_us })
    }

    fn operate(&self, client: &mut Client, rng: &mut Pcg64Mcg) -> anyhow::Result<()> {
        let counts = [ACCOUNTS_PER_BRANCH, TELLERS_PER_BRANCH, 1];
        let [account, teller, branch] =
            counts.map(|count| rng.random_range(1..=self.scale * count).to_string());
        let amount = rng.random_range(-5000..=5000);
        let delta = amount.to_string();
        let history = format!("history:{}", self.count.fetch_add(1, Relaxed));
        let commands: [&[&str]; 6] = [
            &["MULTI"],
            &["HINCRBY", &format!("account:{account}"), "abalance", &delta],
            &["HINCRBY", &format!("teller:{teller}"), "tbalance", &delta],
            &["HINCRBY", &format!("branch:{branch}"), "bbalance", &delta],
            &[
                "HSET",
                &history,
                "tid",
                &teller,
                "bid",
                &branch,
                "aid",
                &account,
                "delta",
                &delta,
                "mtime",
                "2024-01-01 12:00:00",
            ],
            &["EXEC"],
        ];
        for command in commands {
            client.send(command)?;
        }
        for _ in 1..commands.len() {
            client.receive()?.accepted()?;
        }
        let replies = client.receive()?.into_items()?;
        ensure!(replies.len() == 4 && replies.iter().all(|reply| reply.mark == ':'), "EXEC gave {replies:?}");
        self.total.fetch_add(amount, Relaxed);
        Ok(())
    }

    fn check(&self, rig: &Rig) -> anyhow::Result<()> {
        let total = self.total.load(Relaxed);
        let expected = format!("{total} {total} {total} {total} {}", self.count.load(Relaxed));
        let found = rig.value(CACHED, TOTALS)?;
        ensure!(
            found == expected,
            "PostgreSQL's four sums and its count of history are {found}, not {expected}"
        );
        Ok(())
    }
}
