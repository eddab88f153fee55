//! The parts of a call, without sockets: keying, lookup, invalidation and the semantic search.

use std::{hint::black_box, sync::Arc, time::Duration};

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use cstp_cache::internal::{
    Answer, Clock, Credential, Lookup, LookupOptions, Plan, Read, Settings, Sidecar, Tag,
};
use tokio::runtime::Runtime;

const OPTIONS: LookupOptions =
    LookupOptions { credential: None, refresh: false, lease_time: Duration::from_secs(1) };

struct Filled {
    runtime: Runtime,
    sidecar: Arc<Sidecar>,
    reads: Vec<Read>,
}

impl Filled {
    fn new(entries: usize, semantic: &str) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let max = entries.to_string();
        let settings = Settings::with(&[
            ("max", &max),
            ("max_bytes", "1GiB"),
            ("semantic", semantic),
            ("audit_rate", "0"),
        ]);
        let sidecar = runtime.block_on(Sidecar::new(settings.unwrap(), Clock::manual())).unwrap();
        runtime.block_on(sidecar.ready());
        let mut filled = Self { runtime, sidecar, reads: Vec::new() };
        for n in 0..entries {
            let read = filled.read(&format!("deploy config change {n}"));
            let Lookup::Miss(lease) = filled.lookup(&read) else { panic!("each text is new") };
            filled
                .runtime
                .block_on(lease.store(Arc::new(Answer::new(&[b'x'; 4700], Duration::ZERO))))
                .unwrap();
            filled.reads.push(read);
        }
        filled
    }

    fn read(&self, query: &str) -> Read {
        match self
            .sidecar
            .cstp
            .classify(request(query).as_bytes(), &Credential::new("rpc", b""))
            .plan
        {
            Plan::Read(question) => Arc::unwrap_or_clone(question.read),
            _ => panic!("a search is a read"),
        }
    }

    fn lookup(&self, read: &Read) -> Lookup {
        self.runtime.block_on(self.sidecar.engine.lookup(read, OPTIONS))
    }
}

fn request(query: &str) -> String {
    format!(
        r#"{{"jsonrpc":"2.0","id":1,"method":"cstp.queryDecisions","params":{{"query":"{query}","limit":5}}}}"#
    )
}

fn keying(criterion: &mut Criterion) {
    let (filled, body, caller) =
        (Filled::new(1, "off"), request("Deploy config change"), Credential::new("rpc", b""));
    criterion.bench_function("keying a repeat", |bencher| {
        bencher.iter(|| filled.sidecar.cstp.classify(black_box(body.as_bytes()), &caller))
    });
}

fn lookup_and_invalidation(criterion: &mut Criterion) {
    for entries in [100, 100_000] {
        let (filled, mut rng) = (Filled::new(entries, "off"), fastrand::Rng::with_seed(1));
        criterion.bench_function(&format!("lookup/{entries}"), |bencher| {
            bencher.iter(|| {
                assert!(matches!(
                    filled.lookup(&filled.reads[rng.usize(..entries)]),
                    Lookup::Hit(_)
                ))
            });
        });
        criterion.bench_function(&format!("invalidation/{entries}"), |bencher| {
            bencher.iter(|| filled.runtime.block_on(filled.sidecar.engine.invalidate(&[Tag::ALL])));
        });
    }
}

/// The guard, the index and the cosine. The model is left out: its memo has both texts.
fn semantic_search(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("semantic");
    for entries in [100, 10_000] {
        let filled = Filled::new(entries, "on");
        for (case, query, outcome) in [
            ("match", "deploying config changes 7", "semantic"),
            ("no candidate", "rotate the signing keys", "miss"),
        ] {
            let read = filled.read(query);
            // Unlike a lookup, an explanation leaves no alias, so each round searches again.
            let search = || {
                filled.runtime.block_on(filled.sidecar.engine.explain(&read, None)).status.outcome
            };
            assert_eq!(search().name(), outcome, "run `cstp-cache model install`");
            group.bench_function(BenchmarkId::new(case, entries), |bencher| bencher.iter(search));
        }
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_secs(1)).measurement_time(Duration::from_secs(2));
    targets = keying, lookup_and_invalidation, semantic_search
}
criterion_main!(benches);
