//! YCSB's workload A: half the operations read a record, and half update one of its fields. Keys follow Zipf's law.

use anyhow::ensure;
use rand::Rng;
use rand_distr::Zipf;
use rand_pcg::Pcg64Mcg;
use semel_postgres::Session;
use semel_redis::client::Client;

use super::load::{Load, Measured};
use super::rig::{ALONE, CACHED, Rig};
use super::variants::Workload;

const FIELDS: usize = 10;
const FIELD_BYTES: usize = 100;
const ZIPF: f64 = 0.99;
/// A prime above any count of keys, which keeps the popular records from sharing pages.
const SCATTER: u64 = 1_000_003;

pub(super) struct YcsbA {
    keys: u64,
    ranks: Zipf<f64>,
    select: String,
}

/// A read, or else an update of one field.
struct Operation {
    key: u64,
    update: Option<(usize, String)>,
}

/// Every value starts with its key and its field, so a read can tell that it has the right one.
fn label(key: u64, field: usize) -> String {
    format!("{key}:{field}:")
}

fn check_record<'a>(key: u64, values: impl Iterator<Item = &'a [u8]>) -> anyhow::Result<()> {
    let is_right = |(field, value): &(usize, &[u8])| {
        value.len() == FIELD_BYTES && value.starts_with(label(key, *field).as_bytes())
    };
    ensure!(values.enumerate().filter(is_right).count() == FIELDS, "the record {key} was read wrongly");
    Ok(())
}

fn for_each_field(phrase: impl Fn(usize) -> String, separator: &str) -> String {
    (0..FIELDS).map(phrase).collect::<Vec<_>>().join(separator)
}

impl YcsbA {
    pub(super) fn new(keys: u64) -> anyhow::Result<Self> {
        let select = format!(
            "SELECT {} FROM usertable WHERE id = $1",
            for_each_field(|field| format!("field{field}"), ", ")
        );
        Ok(Self { keys, ranks: Zipf::new(keys as f64, ZIPF)?, select })
    }

    fn draw(&self, rng: &mut Pcg64Mcg) -> Operation {
        let key = rng.sample(self.ranks) as u64 * SCATTER % self.keys;
        let update = rng.random_bool(0.5).then(|| {
            let field = rng.random_range(0..FIELDS);
            (field, format!("{:x<FIELD_BYTES$}", label(key, field) + &rng.random::<u64>().to_string()))
        });
        Operation { key, update }
    }

    fn operate_in_sql(&self, session: &mut Session, rng: &mut Pcg64Mcg) -> anyhow::Result<()> {
        let Operation { key, update } = self.draw(rng);
        let id = key.to_string();
        if let Some((field, value)) = update {
            session.run_prepared(
                &format!("UPDATE usertable SET field{field} = $2 WHERE id = $1"),
                &[&id, &value],
            )?;
            return Ok(());
        }
        let rows = session.run_prepared(&self.select, &[&id])?;
        check_record(key, rows.iter().flatten().flatten().map(String::as_bytes))
    }
}

impl Workload for YcsbA {
    const NAME: &str = "ycsb-a";
    const TABLES: &[(&str, &str)] = &[("usertable", "user:{id}")];
    const BASELINES: &[&str] = &["postgres"];

    fn create(&self, rig: &Rig, database: &str) -> anyhow::Result<()> {
        let columns = for_each_field(|field| format!("field{field} text"), ", ");
        let values = for_each_field(|field| format!("rpad(id || ':{field}:', {FIELD_BYTES}, 'x')"), ", ");
        let mut session = rig.session(database)?;
        session.run(&format!("CREATE TABLE usertable (id bigint PRIMARY KEY, {columns})"))?;
        session.run(&format!(
            "INSERT INTO usertable SELECT id, {values} FROM generate_series(0, {}) id",
            self.keys - 1
        ))?;
        session.run("VACUUM ANALYZE usertable")?;
        Ok(())
    }

    fn keys(&self) -> Vec<String> {
        (0..self.keys).map(|key| format!("user:{key}")).collect()
    }

    fn run_baseline(&self, rig: &Rig, _variant: &str, load: Load) -> anyhow::Result<Measured> {
        load.run(|| rig.session(ALONE), |session, rng| self.operate_in_sql(session, rng))
    }

    fn operate(&self, client: &mut Client, rng: &mut Pcg64Mcg) -> anyhow::Result<()> {
        let Operation { key, update } = self.draw(rng);
        let name = format!("user:{key}");
        if let Some((field, value)) = update {
            client.call(&["HSET", &name, &format!("field{field}"), &value])?.accepted()?;
            return Ok(());
        }
        let values = client.call(&["HVALS", &name])?.into_items()?;
        check_record(key, values.iter().filter_map(|value| value.bytes.as_deref()))
    }

    fn check(&self, rig: &Rig) -> anyhow::Result<()> {
        let is_right =
            for_each_field(|field| format!("starts_with(field{field}, id || ':{field}:')"), " AND ");
        let right = rig.value(CACHED, &format!("SELECT count(*) FROM usertable WHERE {is_right}"))?;
        ensure!(
            right == self.keys.to_string(),
            "only {right} of PostgreSQL's {} records are right",
            self.keys
        );
        Ok(())
    }
}
