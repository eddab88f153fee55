//! Near hits: how they are learnt, checked, counted and paid for. `property` races them with writes.

use fastrand::Rng;

use super::*;

const K: usize = 10;
const SETTINGS: [(&str, &str); 3] = [("max", "1000"), ("ttl", "1h"), ("idle", "1h")];

/// An exhaustive index with its caller.
struct Store {
    index: Indexer,
    rows: Vec<Vec<f32>>,
    recall: f64,
    opaque_filter: &'static str,
    rng: Rng,
    /// Makes the index put a row first that it has never returned before, in this many places.
    surprises: usize,
}

struct Asked {
    outcome: Outcome,
    ids: Vec<String>,
    recall: f64,
    skip: u32,
}

impl Store {
    fn new(world: &World, metric: Metric, dimensions: usize, recall: f64) -> Self {
        let mut rng = Rng::with_seed(7);
        let rows = (0..600).map(|_| random(&mut rng, dimensions)).collect();
        let index = Indexer::new(world, "acme", metric);
        Self { index, rows, recall, opaque_filter: "", rng, surprises: 0 }
    }

    fn search(&self, vector: &[f32]) -> Search {
        let (recall, opaque_filter) = (Some(self.recall), self.opaque_filter.into());
        Search { recall, opaque_filter, ..self.index.search(vector, K as u32) }
    }

    /// A question near one of the first three rows.
    fn on_topic(&mut self, spread: f32) -> Vec<f32> {
        let topic = &self.rows[self.rng.usize(..3)];
        topic.iter().map(|number| number + (self.rng.f32() - 0.5) * spread).collect()
    }

    fn nearest(&mut self, vector: &[f32], count: usize) -> Neighbors {
        let metric = self.index.collection.metric();
        let measure = |(at, row): (usize, &Vec<f32>)| (distance(metric, vector, row), at);
        let mut ranked: Vec<_> = self.rows.iter().enumerate().map(measure).collect();
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut found = Neighbors::default();
        for (place, (distance, at)) in ranked.into_iter().take(count).enumerate() {
            let is_new = place < self.surprises;
            found.ids.push(if is_new { self.rng.u64(..).to_string() } else { at.to_string() });
            found.distances.push(distance.into());
            found.payloads.push("{}".into());
            found.vectors.push(pack(&self.rows[at]));
        }
        found
    }

    async fn ask(&mut self, vector: &[f32]) -> Asked {
        let reply = self.index.lookup(&self.search(vector), true).await.unwrap();
        let (ids, right) = match reply.result {
            Some(Found::Neighbors(hit)) => (hit.ids, self.nearest(vector, K).ids),
            Some(Found::Lease(lease)) => {
                let found = self.nearest(vector, reply.fetch as usize);
                let ids = found.ids[..K].to_vec();
                self.index.store(lease, found).await.unwrap();
                (ids.clone(), ids)
            }
            other => panic!("{other:?}"),
        };
        let recall = right.iter().filter(|id| ids.contains(id)).count() as f64 / K as f64;
        Asked { outcome: reply.cache.unwrap().outcome(), ids, recall, skip: reply.skip }
    }

    /// Asks new questions, and returns the recall of each near hit.
    async fn run(&mut self, questions: usize, spread: f32) -> Vec<f64> {
        let mut recalls = Vec::new();
        for _ in 0..questions {
            let question = self.on_topic(spread);
            let asked = self.ask(&question).await;
            recalls.extend((asked.outcome == Outcome::Near).then_some(asked.recall));
        }
        recalls
    }

    async fn would_be_near(&self, search: &Search) -> bool {
        self.index.explain(search).await.contains("similar searches")
    }
}

fn random(rng: &mut Rng, dimensions: usize) -> Vec<f32> {
    (0..dimensions).map(|_| rng.f32() * 2.0 - 1.0).collect()
}

fn mean(numbers: &[f64]) -> f64 {
    numbers.iter().sum::<f64>() / numbers.len() as f64
}

/// A store that has learnt to serve near hits, and a question that would get one.
async fn trained(changes: &[(&str, &str)]) -> (World, Store, Vec<f32>) {
    let world = World::with(&[&SETTINGS, changes].concat()).await;
    let mut store = Store::new(&world, Metric::SquaredL2, 8, 0.95);
    store.run(60, 0.4).await;
    let question = store.on_topic(0.01);
    assert!(store.would_be_near(&store.search(&question)).await);
    (world, store, question)
}

#[tokio::test]
async fn near_hits_wait_for_evidence_and_then_have_the_recall_asked_for() {
    for metric in [Metric::Cosine, Metric::SquaredL2, Metric::InnerProduct] {
        let world = World::with(&SETTINGS).await;
        let mut store = Store::new(&world, metric, 16, 0.98);
        assert_eq!(store.run(15, 0.001).await.len(), 0);
        let recalls = store.run(250, 1.5).await;
        assert!(recalls.len() > 40 && mean(&recalls) >= 0.98, "{metric:?}: {recalls:?}");
    }
}

#[tokio::test]
async fn near_hits_and_their_checks_are_in_every_report() {
    let (world, mut store, _) = trained(&[]).await;
    let before = world.metric("hits_by_tier")["near"].as_u64().unwrap();
    let hits = store.run(100, 0.4).await.len() as u64 + before;
    assert_eq!(
        world.metric("hits_by_tier"),
        json!({"exact": 0, "semantic": 0, "negative": 0, "near": hits})
    );
    let checks = world.metric("near_checks").as_u64().unwrap();
    assert!((1..20).contains(&checks), "{checks}");
    assert_eq!(world.metric("near_check_rows"), checks * K as u64);
    assert_eq!(world.metric("near_recall"), 1.0);
    let text = world.alice.get("/metrics").await.text;
    assert!(text.contains(&format!("outcome=\"near\"}} {hits}\n")), "{text}");
    assert!(text.contains("cstp_cache_near_recall 1\n"), "{text}");
}

#[tokio::test]
async fn checks_that_fall_short_stop_the_near_hits() {
    let (world, mut store, question) = trained(&[]).await;
    // Rows that the sidecar was not told of are now nearer than any that it has.
    for row in &mut store.rows[3..] {
        *row = random(&mut store.rng, 8);
    }
    store.surprises = K;
    store.run(120, 0.4).await;
    assert!(!store.would_be_near(&store.search(&question)).await);
    assert_eq!(store.run(30, 0.4).await.len(), 0);
    assert!(world.metric("near_recall").as_f64().unwrap() < 0.95);
}

#[tokio::test]
async fn perfect_answers_on_one_topic_do_not_pay_for_wrong_ones_on_another() {
    let world = World::with(&SETTINGS).await;
    let mut store = Store::new(&world, Metric::SquaredL2, 32, 0.95);
    assert!(store.run(400, 0.1).await.len() > 300);
    // Each question has ten rows of its own, which no other question's rows can stand in for.
    let questions: Vec<_> = (0..10).map(|_| random(&mut store.rng, 32)).collect();
    for question in questions {
        store.rows.extend(vec![question.clone(); K]);
        assert_eq!(store.ask(&question).await.outcome, Outcome::Miss);
    }
    assert_eq!(world.metric("near_check_rows_missing"), 0);
}

#[tokio::test]
async fn a_written_row_that_may_pass_the_filter_sends_the_search_to_the_index() {
    let world = World::with(&SETTINGS).await;
    let mut store = Store::new(&world, Metric::SquaredL2, 8, 0.95);
    store.opaque_filter = "only the index knows";
    store.run(60, 0.4).await;
    let question = store.on_topic(0.01);
    for (place, is_near) in [(&vec![100.0; 8], true), (&question, false)] {
        store.index.write(changed(vec![row("new", place, &json!({}))], &[])).await.unwrap();
        assert_eq!(store.would_be_near(&store.search(&question)).await, is_near);
    }
}

#[tokio::test]
async fn only_a_search_that_asks_for_it_gets_a_near_hit_and_only_from_its_own_group() {
    let (world, store, question) = trained(&[]).await;
    let search = store.search(&question);
    let other_tenant = Indexer::new(&world, "acme/eu", Metric::SquaredL2).collection;
    for other in [
        Search { recall: None, ..search.clone() },
        Search { recall: Some(1.0), ..search.clone() },
        Search { recall: Some(0.9999), ..search.clone() },
        Search { filter_json: r#"{"a": 1}"#.into(), ..search.clone() },
        Search { opaque_filter: "a".into(), ..search.clone() },
        Search { namespace: "others".into(), ..search.clone() },
        Search { collection: Some(other_tenant), ..search.clone() },
    ] {
        assert!(!store.would_be_near(&other).await);
        let lease = store.index.lease(&other).await.0;
        world.alice.cache().release(crate::ReleaseRequest { lease }).await.unwrap();
    }
}

#[tokio::test]
async fn a_near_hit_sees_writes_and_is_not_stored() {
    let (world, mut store, question) = trained(&[]).await;
    let nearest = store.nearest(&question, 1).ids.remove(0);
    let written = changed(vec![row("new", &question, &json!({}))], &[&nearest]);
    store.index.write(written).await.unwrap();
    let entries = world.metric("entries");
    let asked = store.ask(&question).await;
    assert_eq!((asked.outcome, &*asked.ids[0]), (Outcome::Near, "new"));
    assert!(!asked.ids.contains(&nearest));
    assert_eq!(world.metric("entries"), entries);
}

#[tokio::test]
async fn a_logged_row_that_another_tenant_deleted_never_comes_back() {
    let (world, mut store, question) = trained(&[]).await;
    store.index.write(changed(vec![row("new", &question, &json!({}))], &[])).await.unwrap();
    let other = Indexer::new(&world, "other", Metric::SquaredL2);
    other.write(changed(vec![], &["new"])).await.unwrap();
    let mut near_hits = 0;
    for step in 0..10 {
        let moved: Vec<_> = question.iter().map(|number| number + step as f32 / 100.0).collect();
        let asked = store.ask(&moved).await;
        assert!(!asked.ids.contains(&"new".to_owned()));
        near_hits += usize::from(asked.outcome == Outcome::Near);
    }
    assert!(near_hits > 0);
}

#[tokio::test]
async fn expired_and_invalidated_entries_serve_no_near_hit() {
    for is_expired in [true, false] {
        let (world, mut store, question) = trained(&[]).await;
        if is_expired {
            world.advance(3600);
        } else {
            let caller = crate::Caller(world.alice.cache());
            caller.invalidate(Some(Target::Tag("notes".into())), "").await.unwrap();
        }
        assert_eq!(store.ask(&question).await.outcome, Outcome::Miss);
    }
}

#[tokio::test]
async fn callers_are_told_to_skip_the_cache_while_nothing_can_hit() {
    let world = World::with(&SETTINGS).await;
    let mut store = Store::new(&world, Metric::Cosine, 8, 0.99);
    store.surprises = K;
    let mut asked = Vec::new();
    for _ in 0..100 {
        let question = random(&mut store.rng, 8);
        // A question's nearest rows are its own, so no other question's rows can answer it.
        store.rows = (0..100).map(|_| random(&mut store.rng, 8)).collect();
        store.rows[..K].fill(question.clone());
        asked.push((store.ask(&question).await.skip, question));
    }
    assert!(asked[10].0 == 0 && asked[99].0 == 100, "{asked:?}");
    for (_, question) in &asked[..3] {
        assert_eq!(store.ask(question).await.outcome, Outcome::Exact);
    }
    assert_eq!(store.ask(&asked[0].1).await.skip, 0);
}

#[tokio::test]
async fn shared_rows_count_once_and_are_freed_with_their_last_entry() {
    let world = World::with(&SETTINGS).await;
    let mut store = Store::new(&world, Metric::SquaredL2, 128, 0.9999);
    let bytes = || world.metric("bytes").as_u64().unwrap();
    let mut question = store.on_topic(0.1);
    store.ask(&question).await;
    let first = bytes();
    question[0] += 1e-4;
    store.ask(&question).await;
    assert!(first > 64 * 128 * 4 && bytes() < first + first / 5, "{first}, then {}", bytes());
    world.advance(3600);
    assert_eq!(bytes(), 0);
}

#[tokio::test]
async fn rows_are_evicted_to_stay_within_the_byte_limit() {
    let world = World::with(&[&SETTINGS[..], &[("max_bytes", "200KiB")]].concat()).await;
    let mut store = Store::new(&world, Metric::SquaredL2, 128, 0.9999);
    for _ in 0..20 {
        let question = random(&mut store.rng, 128);
        store.ask(&question).await;
        world.server.sidecar.engine.validate();
        assert_eq!(store.ask(&question).await.outcome, Outcome::Exact);
    }
    assert!((3..15).contains(&world.metric("entries").as_u64().unwrap()));
}
