//! The parts of a call, without sockets: keying, lookup, invalidation and the semantic search.

use std::{hint::black_box, sync::Arc, time::Duration};

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use cstp_cache::internal::{
    Answer, Clock, Credential, Embedder, Lookup, LookupOptions, Plan, Read, Settings, Sidecar, Tag,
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
        Self::with(entries, &[("semantic", semantic)], |read| read)
    }

    fn with(entries: usize, changes: &[(&str, &str)], mut edit: impl FnMut(Read) -> Read) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let max = entries.to_string();
        let own = [("max", &*max), ("max_bytes", "1GiB"), ("audit_rate", "0")];
        let settings = Settings::with(&[&own, changes].concat());
        let sidecar = runtime.block_on(Sidecar::new(settings.unwrap(), Clock::manual())).unwrap();
        runtime.block_on(sidecar.ready());
        let mut filled = Self { runtime, sidecar, reads: Vec::new() };
        for n in 0..entries {
            let read = edit(filled.read(&format!("deploy config change {n}")));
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

/// The whole semantic step at the loose level, beside the one embedding that comes before it.
fn scan(criterion: &mut Criterion) {
    let mut rng = fastrand::Rng::with_seed(1);
    // As with one team's questions, all lean one way: any two have a cosine of about 0.3.
    let mut with_vector = |mut read: Read| {
        let values: Vec<_> = (0..384).map(|_| rng.f32() - 0.31).collect();
        let length = values.iter().map(|value| value * value).sum::<f32>().sqrt();
        read.free_text.as_mut().unwrap().vector = Some(values.iter().map(|x| x / length).collect());
        read
    };
    let filled = Filled::with(10_000, &[("semantic", "on"), ("guard", "loose")], &mut with_vector);
    let mut group = criterion.benchmark_group("scan");
    let question = "how do we rotate the signing keys";
    let far = with_vector(filled.read(question));
    let mut near = filled.read("deploy config change 7 soon");
    near.free_text.as_mut().unwrap().vector = filled.reads[7].free_text.clone().unwrap().vector;
    for (case, read, outcome) in [("match", near, "semantic"), ("miss", far, "miss")] {
        let search = || filled.runtime.block_on(filled.sidecar.engine.explain(&read, None)).status;
        assert!(search().outcome.name() == outcome && search().similarity.is_some());
        group.bench_function(BenchmarkId::new(case, 10_000), |bencher| bencher.iter(search));
    }
    let mut embedder = Embedder::load(&Settings::with(&[]).unwrap().model_dir).unwrap();
    group.bench_function("one embedding", |bencher| bencher.iter(|| embedder.embed(question)));
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_secs(1)).measurement_time(Duration::from_secs(2));
    targets = keying, lookup_and_invalidation, semantic_search, scan
}
criterion_main!(benches);
