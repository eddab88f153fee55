//! The parts of a call, without sockets: keying, lookup, invalidation, the semantic search and
//! near hits.

use std::{hint::black_box, sync::Arc, time::Duration};

use bytes::Bytes;
use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use cstp_cache::internal::{
    Answer, Clock, Credential, Embedder, Lookup, LookupOptions, Plan, Read, Settings, Sidecar, Tag,
    VectorService,
    proto::{self, vectors_server::Vectors},
};
use tokio::runtime::Runtime;
use tonic::Request;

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

    fn empty(max: usize, changes: &[(&str, &str)]) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let max = max.to_string();
        let own = [("max", &*max), ("max_bytes", "1GiB"), ("audit_rate", "0")];
        let settings = Settings::with(&[&own, changes].concat());
        let sidecar = runtime.block_on(Sidecar::new(settings.unwrap(), Clock::manual())).unwrap();
        runtime.block_on(sidecar.ready());
        Self { runtime, sidecar, reads: Vec::new() }
    }

    fn with(entries: usize, changes: &[(&str, &str)], mut edit: impl FnMut(Read) -> Read) -> Self {
        let mut filled = Self::empty(entries, changes);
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

/// A sidecar's `Vectors` service with an index of generated rows, which fall into topics.
struct Searcher {
    filled: Filled,
    service: VectorService,
    topics: Vec<Vec<f32>>,
    rng: fastrand::Rng,
}

impl Searcher {
    const ROWS_PER_TOPIC: usize = 200;

    fn near_topic(&mut self, topic: usize) -> Vec<f32> {
        self.topics[topic].iter().map(|number| number + (self.rng.f32() - 0.5) / 2.0).collect()
    }

    fn collection() -> Option<proto::Collection> {
        let metric = proto::Metric::SquaredL2.into();
        Some(proto::Collection { name: "notes".into(), metric, ..Default::default() })
    }

    fn lookup(&self, vector: &[f32], recall: f64) -> proto::LookupSearchResponse {
        let search = proto::Search {
            collection: Self::collection(),
            namespace: "notes".into(),
            vector: pack(vector),
            k: 10,
            recall: Some(recall),
            ..Default::default()
        };
        let request = proto::LookupSearchRequest { search: Some(search), ..Default::default() };
        let reply = self.filled.runtime.block_on(self.service.lookup_search(Request::new(request)));
        reply.unwrap().into_inner()
    }

    /// Caches one new search, which finds the nearest of these rows.
    fn fill(&mut self, topic: usize, rows: &[Vec<f32>]) {
        let vector = self.near_topic(topic);
        // No evidence is enough for this recall, so the search is sure to be stored.
        let reply = self.lookup(&vector, 1.0 - 1e-9);
        let Some(proto::lookup_search_response::Result::Lease(lease)) = reply.result else {
            panic!("each vector is new")
        };
        let distance = |row: &[f32]| row.iter().zip(&vector).map(|(a, b)| (a - b) * (a - b)).sum();
        let mut ranked: Vec<(f32, _)> = rows.iter().map(|row| distance(row)).zip(0..).collect();
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut found = proto::Neighbors::default();
        for (distance, at) in ranked.into_iter().take(reply.fetch as usize) {
            found.ids.push(format!("{topic}.{at}"));
            found.distances.push(distance.into());
            found.payloads.push(vec![b'x'; 200].into());
            found.vectors.push(pack(&rows[at]));
        }
        let request = proto::StoreSearchRequest { lease, neighbors: Some(found), fetched: 0 };
        self.filled.runtime.block_on(self.service.store_search(Request::new(request))).unwrap();
    }

    fn write(&mut self, write: usize, rows: usize) {
        let row = |at| proto::Row {
            id: format!("written {write}.{at}"),
            vector: pack(&self.near_topic(at % self.topics.len())),
            ..Default::default()
        };
        let changes = proto::Changes { rows: (0..rows).map(row).collect(), ..Default::default() };
        let (collection, write_id) = (Self::collection(), format!("{write:032}"));
        let begin =
            proto::BeginWriteRequest { collection: collection.clone(), write_id: write_id.clone() };
        let effect = Some(proto::end_write_request::Effect::Changes(changes));
        let end = proto::EndWriteRequest { collection, write_id, effect };
        self.filled.runtime.block_on(self.service.begin_write(Request::new(begin))).unwrap();
        self.filled.runtime.block_on(self.service.end_write(Request::new(end))).unwrap();
    }
}

fn pack(vector: &[f32]) -> Bytes {
    vector.iter().flat_map(|number| number.to_le_bytes()).collect()
}

/// A whole lookup among 1,000 entries of 384 dimensions, with an empty log and with a full one.
fn near_hit(criterion: &mut Criterion) {
    const TOPICS: usize = 50;
    let filled = Filled::empty(1000, &[("semantic", "off")]);
    let mut rng = fastrand::Rng::with_seed(1);
    let topics = (0..TOPICS).map(|_| (0..384).map(|_| rng.f32() - 0.5).collect()).collect();
    let service = VectorService(filled.sidecar.clone());
    let mut searcher = Searcher { filled, service, topics, rng };
    for topic in 0..TOPICS {
        let rows: Vec<_> =
            (0..Searcher::ROWS_PER_TOPIC).map(|_| searcher.near_topic(topic)).collect();
        (0..1000 / TOPICS).for_each(|_| searcher.fill(topic, &rows));
    }
    assert_eq!(searcher.filled.sidecar.snapshot().gauges.entries, 1000);
    let questions: Vec<_> = (0..1000).map(|at| searcher.near_topic(at % TOPICS)).collect();

    let mut group = criterion.benchmark_group("near hit");
    for (case, writes) in [("no writes", 0), ("2048 written rows", 2)] {
        (0..writes).for_each(|write| searcher.write(write, 1024));
        let mut questions = questions.iter().cycle();
        let mut is_near = || {
            let reply = searcher.lookup(questions.next().unwrap(), 0.5);
            // A check is ranked like a hit, and then leased.
            if let Some(proto::lookup_search_response::Result::Lease(lease)) = &reply.result {
                searcher.filled.sidecar.release(lease).unwrap();
            }
            reply.cache.unwrap().outcome() == proto::Outcome::Near
        };
        assert!((0..50).filter(|_| is_near()).count() > 40);
        group.bench_function(BenchmarkId::new(case, 1000), |bencher| bencher.iter(&mut is_near));
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_secs(1)).measurement_time(Duration::from_secs(2));
    targets = keying, lookup_and_invalidation, semantic_search, scan, near_hit
}
criterion_main!(benches);
