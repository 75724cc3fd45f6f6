//! The four applications, reduced to the rows that each transaction reads and updates. Users are equally active.

use rand::Rng;
use rand_pcg::Pcg64Mcg;
use semel_sim::locality::{Application, Row, Txn};

use super::settings::Workload;

/// The base stations, and the contestants, at each shard.
pub(super) const STATIONS: usize = 200;
pub(super) const CONTESTANTS: usize = 20;

/// The users of a cluster, and how well they keep to their nodes.
#[derive(Debug, Clone, Copy)]
pub(super) struct Population {
    pub(super) shards: usize,
    /// At each shard.
    pub(super) users: usize,
    pub(super) remote_share: f64,
}

/// A user, by the shard that it starts at and its number there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct User(usize, usize);

impl User {
    fn row(self, table: &'static str) -> Row {
        Row { shard: self.0, table, number: self.1 }
    }
}

impl Population {
    /// Each shard's `count` rows of each of `tables`.
    fn rows(self, tables: &[&'static str], count: usize) -> Vec<Row> {
        let users = (0..self.shards).flat_map(|shard| (0..count).map(move |number| User(shard, number)));
        users.flat_map(|user| tables.iter().map(move |table| user.row(table))).collect()
    }

    /// A user of `shard`, or of any if the transaction is remote.
    fn pick(self, shard: usize, is_remote: bool, rng: &mut Pcg64Mcg) -> User {
        User(
            if is_remote { rng.random_range(0..self.shards) } else { shard },
            rng.random_range(0..self.users),
        )
    }
}

fn txn(reads: &[Row], updates: &[Row]) -> Txn {
    Txn { reads: reads.into(), updates: updates.into() }
}

struct Smallbank(Population);

impl Application for Smallbank {
    fn rows(&self) -> Vec<Row> {
        self.0.rows(&["savings", "checking"], self.0.users)
    }

    fn next(&mut self, shard: usize, rng: &mut Pcg64Mcg) -> Txn {
        let is_remote = rng.random_bool(self.0.remote_share);
        let customer = self.0.pick(shard, is_remote, rng);
        let mut payee = customer;
        while payee == customer {
            payee = self.0.pick(shard, is_remote, rng);
        }
        let savings = customer.row("savings");
        let checking = customer.row("checking");
        match rng.random_range(0..100) {
            // Balance, DepositChecking, TransactSavings, WriteCheck, Amalgamate and SendPayment.
            0..15 => txn(&[savings, checking], &[]),
            15..30 => txn(&[], &[checking]),
            30..45 => txn(&[], &[savings]),
            45..60 => txn(&[savings], &[checking]),
            60..75 => txn(&[], &[savings, checking, payee.row("checking")]),
            _ => txn(&[], &[checking, payee.row("checking")]),
        }
    }
}

struct Tatp(Population);

impl Tatp {
    const TABLES: [&str; 4] = ["subscriber", "access", "facility", "forwarding"];
}

impl Application for Tatp {
    fn rows(&self) -> Vec<Row> {
        self.0.rows(&Self::TABLES, self.0.users)
    }

    fn next(&mut self, shard: usize, rng: &mut Pcg64Mcg) -> Txn {
        let user = self.0.pick(shard, rng.random_bool(self.0.remote_share), rng);
        let [subscriber, access, facility, forwarding] = Self::TABLES.map(|table| user.row(table));
        match rng.random_range(0..100) {
            // GetSubscriberData, GetAccessData and GetNewDestination.
            0..35 => txn(&[subscriber], &[]),
            35..70 => txn(&[access], &[]),
            70..80 => txn(&[facility, forwarding], &[]),
            // UpdateLocation, UpdateSubscriberData, InsertCallForwarding and DeleteCallForwarding.
            80..94 => txn(&[], &[subscriber]),
            94..96 => txn(&[], &[subscriber, facility]),
            96..98 => txn(&[subscriber, facility], &[forwarding]),
            _ => txn(&[subscriber], &[forwarding]),
        }
    }
}

/// A phone's request updates its own row and its station's. A remote one hands it over to a station of the node that runs it,
/// and there it stays.
struct Handover {
    population: Population,
    /// The phones that are at each shard now.
    phones: Vec<Vec<User>>,
}

impl Handover {
    fn new(population: Population) -> Self {
        let phones_of = |shard| (0..population.users).map(|number| User(shard, number)).collect();
        Self { population, phones: (0..population.shards).map(phones_of).collect() }
    }
}

impl Application for Handover {
    fn rows(&self) -> Vec<Row> {
        let population = self.population;
        [population.rows(&["phone"], population.users), population.rows(&["station"], STATIONS)].concat()
    }

    fn next(&mut self, shard: usize, rng: &mut Pcg64Mcg) -> Txn {
        let is_remote = rng.random_bool(self.population.remote_share);
        let User(from, place) = self.population.pick(shard, is_remote, rng);
        let phone = self.phones[from][place];
        // Another phone goes the other way, which keeps the shards even.
        self.phones[from][place] = self.phones[shard][place];
        self.phones[shard][place] = phone;
        txn(&[], &[phone.row("phone"), User(shard, rng.random_range(0..STATIONS)).row("station")])
    }
}

/// A vote updates the voter's history and the total of the contestant that the voter backs.
struct Voter(Population);

impl Application for Voter {
    fn rows(&self) -> Vec<Row> {
        [self.0.rows(&["voter"], self.0.users), self.0.rows(&["contestant"], CONTESTANTS)].concat()
    }

    fn next(&mut self, shard: usize, rng: &mut Pcg64Mcg) -> Txn {
        let voter @ User(home, number) = self.0.pick(shard, rng.random_bool(self.0.remote_share), rng);
        txn(&[], &[voter.row("voter"), User(home, number % CONTESTANTS).row("contestant")])
    }
}

pub(super) fn application(workload: Workload, population: Population) -> Box<dyn Application> {
    match workload {
        Workload::Smallbank => Box::new(Smallbank(population)),
        Workload::Tatp => Box::new(Tatp(population)),
        Workload::Handover => Box::new(Handover::new(population)),
        Workload::Voter => Box::new(Voter(population)),
    }
}
