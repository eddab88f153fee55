//! Seeded random work on three replicas with two MCP policies, under faults drawn at random.
//!
//! `CSTP_TEST_OPERATIONS` sets the least number of operations in each test, and `CSTP_TEST_SEED` the
//! seed. The seed fixes the faults and each caller's calls, but not how they interleave.

use std::{env, time::Duration};

use fastrand::Rng;
use futures_util::future::join_all;
use rustix::process::Signal;
use tokio_util::sync::CancellationToken;

use crate::{rig::*, server::*, support::*};

const QUARANTINE: Duration = Duration::from_millis(400);
const CALM: Workload = Workload { with_mcp: true, writes: 4, failures: 0, late_writes: None };
const LATE: Workload = Workload { writes: 8, late_writes: Some(QUARANTINE), ..CALM };

#[derive(Clone, Copy, Debug)]
enum Fault {
    Refuses(Refusal),
    ClockStep,
    BackendFails,
    LateWrites,
    /// The keys that match are evicted again and again, while writes land late.
    Evicts(&'static str),
    Freezes,
    RestartsFromSnapshot,
    CutsOneOff,
}

/// Those under which every replica still reaches Redis.
const WHILE_CONNECTED: [Fault; 12] = [
    Fault::Refuses(Refusal::Full),
    Fault::Refuses(Refusal::ReadOnly),
    Fault::Refuses(Refusal::TooFewReplicas),
    Fault::Refuses(Refusal::Denies("hset")),
    Fault::Refuses(Refusal::Denies("hdel")),
    Fault::Refuses(Refusal::Denies("evalsha")),
    Fault::ClockStep,
    Fault::ClockStep,
    Fault::BackendFails,
    Fault::LateWrites,
    Fault::Evicts("*:tag:*"),
    Fault::Evicts("*"),
];

struct Fleet {
    ledger: Ledger,
    redis: Redis,
    /// The last replica's way to Redis.
    wire: Wire,
    replicas: Vec<Node>,
    rng: Rng,
    /// The most operations under one fault, and between two.
    stretch: u64,
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_read_is_stale_while_every_replica_reaches_redis() {
    run(&WHILE_CONNECTED, false).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_read_lacks_a_write_unless_its_replica_is_cut_off() {
    let outages = [Fault::Freezes, Fault::RestartsFromSnapshot, Fault::CutsOneOff];
    let others = [Fault::Refuses(Refusal::Full), Fault::ClockStep, Fault::Evicts("*")];
    run(&[outages, others].concat(), true).await;
}

async fn run(faults: &[Fault], may_cut_off: bool) {
    let number = |name, default| env::var(name).map_or(default, |text| text.parse().unwrap());
    let (operations, seed) = (number("CSTP_TEST_OPERATIONS", 1), number("CSTP_TEST_SEED", 1));
    let rig = Rig::new(Door::Mcp).await;
    let mut fleet = Fleet::start(&rig, seed, operations, may_cut_off).await;
    let (ledger, stop) = (fleet.ledger.clone(), CancellationToken::new());
    let ways: Vec<(Ledger, Client)> = (fleet.replicas.iter())
        .map(|node| {
            (if may_cut_off { ledger.for_replica() } else { ledger.clone() }, node.client.clone())
        })
        .collect();
    let caller = |_| {
        let (ways, stop, mut rng) = (ways.clone(), stop.clone(), fleet.rng.fork());
        tokio::spawn(async move {
            while !stop.is_cancelled() {
                let (ledger, client) = &ways[rng.usize(..ways.len())];
                assert!(ledger.operate(client, &mut rng).await);
            }
        })
    };
    let callers: Vec<_> = (0..6).map(caller).collect();

    let (mut faults, mut drawn) = (faults.to_vec(), 0);
    fleet.recover().await;
    while drawn == 0 || ledger.operations() < operations {
        fleet.rng.shuffle(&mut faults);
        for fault in &faults {
            let excused = ledger.excused_reads();
            fleet.suffer(*fault).await;
            fleet.recover().await;
            assert_eq!(ledger.stale_reads(), 0, "{fault:?}, with seed {seed}");
            let (done, excused) = (ledger.operations(), ledger.excused_reads() - excused);
            println!("{done}: {fault:?}, {excused} reads lacked a cut-off replica's write");
        }
        drawn += faults.len();
    }
    stop.cancel();
    for finished in join_all(callers).await {
        finished.unwrap();
    }
    let (done, hits, late) = (ledger.operations(), ledger.hits(), ledger.late_writes());
    println!("{done} operations, {hits} hits, {drawn} faults, {late} late writes, seed {seed}");
    assert_eq!(ledger.stale_reads(), 0);
}

impl Fleet {
    async fn start(rig: &Rig, seed: u64, operations: u64, may_cut_off: bool) -> Self {
        let (ledger, redis) = (rig.ledger.clone(), Redis::with_date().await);
        let (wire, mut replicas) = (Wire::to(redis.port).await, Vec::new());
        ledger.set_workload(CALM);
        for (pattern, url) in
            [("get_", redis.url()), ("get_", redis.url()), ("*_", wire.url.clone())]
        {
            let rule =
                |name| format!("[[tool]]\nname = 'set_{name}'\ndrops = ['{pattern}{name}']\n");
            let rules = ["apples", "pears", "plums"].map(rule).concat() + POLICY;
            let changes = [
                ("UPSTREAM", &*ledger.url),
                ("MCP_POLICY", &rig.policy(&pattern.replace('*', "any"), &rules)),
                ("REDIS_URL", &url),
                ("REDIS_TIMEOUT", if may_cut_off { "500ms" } else { "2m" }),
                ("QUARANTINE", &format!("{}ms", QUARANTINE.as_millis())),
                ("BREAKER_FAILURES", "1000"),
            ];
            replicas.push(rig.replica(&redis, &changes).await);
        }
        let (rng, stretch) = (Rng::with_seed(seed), (operations / 100).clamp(150, 5000));
        Self { ledger, redis, wire, replicas, rng, stretch }
    }

    async fn suffer(&mut self, fault: Fault) {
        // Some are over before any replica's heartbeat has seen them.
        let length = self.rng.u64(10..if self.rng.clone().bool() { 40 } else { self.stretch });
        match fault {
            Fault::Refuses(refusal) => {
                self.redis.refuse(refusal, true).await;
                self.work(length, 0).await;
                self.redis.refuse(refusal, false).await;
            }
            Fault::ClockStep => self.redis.date().set(self.rng.i64(-1000..1000) * 600_000),
            Fault::BackendFails => {
                self.ledger.set_workload(Workload { failures: 5, ..CALM });
                self.work(self.stretch / 2, 0).await;
            }
            Fault::LateWrites => {
                self.ledger.set_workload(LATE);
                self.work(self.stretch, 0).await;
            }
            Fault::Evicts(keys) => {
                self.ledger.set_workload(LATE);
                for _ in 0..10 {
                    self.work(20, 0).await;
                    self.redis.evict(keys).await;
                }
            }
            Fault::Freezes => {
                self.redis.signal(Signal::STOP);
                self.work(length, 0).await;
                self.redis.signal(Signal::CONT);
            }
            Fault::RestartsFromSnapshot => {
                self.redis.query::<()>(&["SAVE"]).await;
                self.work(50, 0).await;
                self.redis.kill().await;
                self.work(length, 0).await;
                self.redis.restart().await;
            }
            Fault::CutsOneOff => {
                self.wire.set_connected(false);
                self.work(length, 0).await;
                self.wire.set_connected(true);
            }
        }
        self.ledger.set_workload(CALM);
    }

    /// Each healthy stretch must have hits, or the next fault would have nothing to make stale.
    async fn recover(&mut self) {
        self.work(20, 0).await;
        for replica in &self.replicas {
            replica.trusts_redis().await;
        }
        let length = self.rng.u64(self.stretch / 2..self.stretch);
        self.work(length, 30).await;
    }

    async fn work(&self, operations: u64, hits: u64) {
        let goal = (self.ledger.operations() + operations, self.ledger.hits() + hits);
        until(async || self.ledger.operations() >= goal.0 && self.ledger.hits() >= goal.1).await;
    }
}
