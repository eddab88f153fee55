//! Random interleavings of searches and writes, against a brute-force index.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use fastrand::Rng;

use super::*;

const RECALL: f64 = 0.9;
const QUARANTINE: u64 = 60;

/// A filter as it is sent, what stands for the rest of it, and what the index makes of both.
type Filter = (&'static str, &'static str, fn(&Value) -> bool);

const FILTERS: [Filter; 8] = [
    ("", "", |_| true),
    (r#"{"kind": "a"}"#, "", |row| row["kind"] == "a"),
    (r#"{"kind": {"$ne": "a"}}"#, "", |row| row["kind"] != "a"),
    (r#"{"$or": [{"n": {"$lt": 2}}, {"kind": {"$in": ["b"]}}]}"#, "", |row| {
        row["n"].as_f64().is_some_and(|n| n < 2.0) || row["kind"] == "b"
    }),
    (r#"{"$and": [{"n": {"$gte": 1}}, {"kind": {"$nin": ["c"]}}]}"#, "", |row| {
        row["n"].as_f64().is_some_and(|n| n >= 1.0) && row["kind"] != "c"
    }),
    // This index cuts the operand's fraction off for a whole number, as Chroma does.
    (r#"{"n": {"$gte": 1.5}}"#, "", |row| match row["n"].as_i64() {
        Some(whole) => whole >= 1,
        None => row["n"].as_f64().is_some_and(|n| n >= 1.5),
    }),
    (r#"{"n": {"$even": true}}"#, "", |row| row["n"].as_i64().is_some_and(|n| n % 2 == 0)),
    (r#"{"kind": "b"}"#, "has n", |row| row["kind"] == "b" && row.get("n").is_some()),
];

type Held = (Vec<f32>, Value);

struct Simulation {
    rng: Rng,
    metric: Metric,
    /// Set if the searches allow near hits. Most are then moved a little each time.
    recall: Option<f64>,
    size: u8,
    /// Whole coordinates, which make many ties.
    is_grid: bool,
    rows: BTreeMap<String, Held>,
    queries: Vec<(Vec<f32>, Filter)>,
    /// Two tenants, who write to the one index.
    callers: [Indexer; 2],
    tasks: Vec<Task>,
    /// Writes that nobody will report, and that land at some time within the quarantine.
    unanswered: Vec<Edit>,
    /// The rows of the first caller's latest write, if the sidecar is sure to have logged it.
    just_written: Vec<String>,
    /// Whether two of the writes since the last quiet moment were open at once.
    writes_overlap: bool,
    counts: Counts,
    /// What each query gave when it was last fetched.
    fetched: BTreeMap<usize, Vec<String>>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    hits: usize,
    patched_hits: usize,
    near_hits: usize,
    recall_sum: f64,
    /// How often a near hit had to hold a row that was just written.
    new_rows: usize,
}

enum Edit {
    Set(Vec<(String, Option<Held>)>),
    DeleteKind(&'static str),
}

/// What a caller does next.
enum Task {
    Search {
        caller: usize,
        query: usize,
        vector: Vec<f32>,
        lease: String,
        fetch: u32,
        with_vectors: bool,
    },
    Store {
        caller: usize,
        lease: String,
        found: Neighbors,
    },
    Apply {
        caller: usize,
        write: String,
        edit: Edit,
        ids: Vec<String>,
    },
    ReadBack {
        caller: usize,
        write: String,
        ids: Vec<String>,
        by_filter: bool,
    },
    End {
        caller: usize,
        write: String,
        changes: Changes,
    },
}

#[tokio::test]
async fn a_hit_never_differs_from_brute_force() {
    let counts = simulate(0..12, 700, None).await;
    assert!(counts.hits > 500 && counts.patched_hits > 100, "{counts:?} prove too little");
}

#[tokio::test]
async fn a_near_hit_has_only_true_rows_and_never_lacks_one_that_was_just_written() {
    let counts = simulate(0..6, 2000, Some(RECALL)).await;
    assert!(counts.near_hits > 300 && counts.new_rows > 15, "{counts:?} prove too little");
    assert!(counts.recall_sum / counts.near_hits as f64 >= RECALL, "{counts:?}");
}

async fn simulate(seeds: Range<u64>, steps: usize, recall: Option<f64>) -> Counts {
    let mut counts = Counts::default();
    for seed in seeds {
        // The smaller cache's log holds about 25 rows, and so overflows.
        let small = if recall.is_some() { "96KiB" } else { "32KiB" };
        let max_bytes = if seed % 4 == 3 { small } else { "64MiB" };
        let quarantine = QUARANTINE.to_string();
        let limits = [("max_bytes", max_bytes), ("quarantine", &quarantine), ("timeout", "10")];
        let world = World::with(&[&limits[..], &[("ttl", "1h"), ("idle", "1h")]].concat()).await;
        let mut simulation = Simulation::new(&world, seed, recall, counts);
        for step in 0..steps {
            simulation.step(&world, &format!("seed {seed}, step {step}")).await;
        }
        world.server.sidecar.engine.validate();
        counts = simulation.counts;
    }
    println!("{counts:?}");
    counts
}

impl Simulation {
    fn new(world: &World, seed: u64, recall: Option<f64>, counts: Counts) -> Self {
        let metric = [Metric::Cosine, Metric::SquaredL2, Metric::InnerProduct][seed as usize % 3];
        let mut new = Self {
            rng: Rng::with_seed(seed),
            metric,
            recall,
            is_grid: seed.is_multiple_of(2),
            // Near hits need more rows than one miss fetches, or none could ever be missing.
            size: if recall.is_some() { 200 } else { 50 },
            rows: BTreeMap::new(),
            queries: Vec::new(),
            callers: ["one", "two"].map(|tenant| Indexer::new(world, tenant, metric)),
            tasks: Vec::new(),
            unanswered: Vec::new(),
            just_written: Vec::new(),
            writes_overlap: false,
            counts,
            fetched: BTreeMap::new(),
        };
        new.rows = (0..new.size).map(|id| (id.to_string(), new.held())).collect();
        new.queries = FILTERS.map(|filter| (new.vector(), filter)).into();
        new
    }

    async fn step(&mut self, world: &World, place: &str) {
        let caller = usize::from(self.rng.u8(..40) == 0);
        match self.rng.u8(..100) {
            0..65 if !self.tasks.is_empty() => {
                let task = self.tasks.swap_remove(self.rng.usize(..self.tasks.len()));
                self.go_on(task).await;
            }
            0..40 if !self.unanswered.is_empty() => {
                for edit in std::mem::take(&mut self.unanswered) {
                    self.apply(edit);
                }
                world.advance(QUARANTINE);
            }
            88.. => self.begin_write(caller).await,
            _ => self.look_up(caller, place).await,
        }
    }

    async fn look_up(&mut self, caller: usize, place: &str) {
        let query = self.rng.usize(..self.queries.len());
        let k = if self.rng.u8(..20) == 0 { self.rng.u32(1..40) } else { self.rng.u32(1..8) };
        let (mut vector, (filter, opaque, _)) = self.queries[query].clone();
        let k = if self.recall.is_some() { 10 } else { k };
        if self.recall.is_some() && self.rng.u8(..5) > 0 {
            let spread = self.rng.f32() * 2.0;
            vector.iter_mut().for_each(|number| *number += (self.rng.f32() - 0.5) * spread);
        }
        let search = Search {
            filter_json: filter.into(),
            opaque_filter: opaque.into(),
            with_vectors: query == 0,
            recall: self.recall,
            ..self.callers[caller].search(&vector, k)
        };
        let reply = self.callers[caller].lookup(&search, false).await.unwrap();
        let is_near = reply.cache.unwrap().outcome() == Outcome::Near;
        match reply.result {
            Some(Found::Neighbors(hit)) if is_near => {
                let all = self.brute_force(query, &vector, u32::MAX, query == 0);
                self.check_near_hit(&hit, &all, k as usize, caller, place);
            }
            Some(Found::Neighbors(hit)) => {
                let right = self.brute_force(query, &vector, k, query == 0);
                let near = |(a, b): (&f64, &f64)| (a - b).abs() < 1e-4;
                assert!(hit.distances.iter().zip(&right.distances).all(near), "{place}");
                assert_eq!(
                    Neighbors { distances: right.distances.clone(), ..hit },
                    right,
                    "{place}"
                );
                self.counts.hits += 1;
                let is_patched = !self.fetched[&query].starts_with(&right.ids);
                self.counts.patched_hits += usize::from(is_patched);
            }
            Some(Found::Lease(lease)) => {
                let (fetch, with_vectors) = (reply.fetch, reply.fetch_vectors);
                self.tasks.push(Task::Search { caller, query, vector, lease, fetch, with_vectors });
            }
            Some(Found::Busy(_)) | None => {}
        }
    }

    /// `all` is every row that passes the filter now, nearest first.
    fn check_near_hit(
        &mut self,
        hit: &Neighbors,
        all: &Neighbors,
        k: usize,
        caller: usize,
        place: &str,
    ) {
        let k = k.min(all.ids.len());
        assert_eq!(hit.ids.iter().collect::<BTreeSet<_>>().len(), k, "{place}");
        assert!(hit.ids.len() == k && hit.distances.is_sorted(), "{place}");
        for (at, id) in hit.ids.iter().enumerate() {
            let held = all.ids.iter().position(|held| held == id).expect(place);
            assert!((hit.distances[at] - all.distances[held]).abs() < 1e-4, "{place}");
            assert_eq!(hit.payloads[at], all.payloads[held], "{place}");
            assert_eq!(hit.vectors.get(at), all.vectors.get(held), "{place}");
        }
        let last = all.distances[k - 1];
        let surely_nearest = all.ids.iter().zip(&all.distances).filter(|row| *row.1 < last - 1e-4);
        for (id, _) in surely_nearest.filter(|row| caller == 0 && self.just_written.contains(row.0))
        {
            assert!(hit.ids.contains(id), "{place}");
            self.counts.new_rows += 1;
        }
        let right = hit.distances.iter().filter(|distance| **distance < last + 1e-4).count();
        self.counts.near_hits += 1;
        self.counts.recall_sum += right as f64 / k as f64;
    }

    fn has_open_write(&self) -> bool {
        let is_write = |task: &Task| !matches!(task, Task::Search { .. } | Task::Store { .. });
        self.tasks.iter().any(is_write) || !self.unanswered.is_empty()
    }

    async fn begin_write(&mut self, caller: usize) {
        self.writes_overlap = self.has_open_write();
        self.just_written.clear();
        let write = self.callers[caller].begin().await;
        let (edit, ids) = if self.rng.u8(..25) == 0 {
            let of_kind = self.rows.iter().filter(|(_, (_, row))| row["kind"] == "c");
            (Edit::DeleteKind("c"), of_kind.map(|(id, _)| id.clone()).collect())
        } else {
            let set: BTreeMap<_, _> = (0..self.rng.u8(1..4)).map(|_| self.change()).collect();
            let ids = set.keys().cloned().collect();
            (Edit::Set(set.into_iter().collect()), ids)
        };
        match self.rng.u8(..100) {
            // The writer dies.
            0 => self.unanswered.push(edit),
            1 => {
                self.callers[caller].end(write, Some(Effect::Unanswered(true))).await.unwrap();
                self.unanswered.push(edit);
            }
            _ => self.tasks.push(Task::Apply { caller, write, edit, ids }),
        }
    }

    async fn go_on(&mut self, task: Task) {
        let next = match task {
            Task::Search { caller, query, vector, lease, fetch, with_vectors } => {
                let found = self.brute_force(query, &vector, fetch, with_vectors);
                self.fetched.insert(query, found.ids.clone());
                Task::Store { caller, lease, found }
            }
            Task::Store { caller, lease, found } => {
                let stored = self.callers[caller].store(lease, found).await;
                return assert!(stored.err().is_none_or(|e| e.code() == Code::FailedPrecondition));
            }
            Task::Apply { caller, write, edit, ids } => {
                let by_filter = matches!(edit, Edit::DeleteKind(_));
                self.apply(edit);
                Task::ReadBack { caller, write, ids, by_filter }
            }
            Task::ReadBack { caller, write, ids, by_filter } => {
                let (held, deleted): (Vec<_>, _) =
                    ids.into_iter().partition(|id| self.rows.contains_key(id));
                let rows = held.iter().map(|id| row(id, &self.rows[id].0, &self.rows[id].1));
                let changes =
                    Changes { rows: rows.collect(), deleted, selected_by_filter: by_filter };
                Task::End { caller, write, changes }
            }
            Task::End { caller, write, changes } => {
                if caller == 0 && !self.writes_overlap {
                    self.just_written = changes.rows.iter().map(|row| row.id.clone()).collect();
                }
                return self.callers[caller]
                    .end(write, Some(Effect::Changes(changes)))
                    .await
                    .unwrap();
            }
        };
        self.tasks.push(next);
    }

    fn apply(&mut self, edit: Edit) {
        match edit {
            Edit::DeleteKind(kind) => self.rows.retain(|_, (_, row)| row["kind"] != kind),
            Edit::Set(set) => {
                for (id, held) in set {
                    self.rows.remove(&id);
                    self.rows.extend(held.map(|held| (id, held)));
                }
            }
        }
    }

    /// Ties are in the order of their ids.
    fn brute_force(&self, query: usize, origin: &[f32], k: u32, with_vectors: bool) -> Neighbors {
        let (_, (_, _, passes)) = &self.queries[query];
        let distance = |to: &[f32]| distance(self.metric, origin, to);
        let mut rows: Vec<_> = self.rows.iter().filter(|(_, held)| passes(&held.1)).collect();
        rows.sort_by(|a, b| distance(&a.1.0).total_cmp(&distance(&b.1.0)));
        let mut found = Neighbors::default();
        for (id, (vector, metadata)) in rows.into_iter().take(k as usize) {
            found.ids.push(id.clone());
            found.distances.push(distance(vector).into());
            found.payloads.push(metadata.to_string().into());
            found.vectors.extend(with_vectors.then(|| pack(vector)));
        }
        found
    }

    /// Half go to four rows, so that overlapping writes meet.
    fn change(&mut self) -> (String, Option<Held>) {
        let among = if self.rng.bool() { 4 } else { self.size + 10 };
        let (id, fresh) = (self.rng.u8(..among).to_string(), self.held());
        let held = match (self.rng.u8(..4), self.rows.get(&id)) {
            (0, _) => None,
            (1, Some((vector, _))) => Some((vector.clone(), fresh.1)),
            _ => Some(fresh),
        };
        (id, held)
    }

    fn held(&mut self) -> Held {
        let mut metadata = json!({});
        if let Some(kind) = ["a", "b", "c"].get(self.rng.usize(..4)) {
            metadata["kind"] = json!(kind);
        }
        match self.rng.u8(..6) {
            0 => {}
            1 => metadata["n"] = json!(f64::from(self.rng.u8(..8)) / 2.0),
            _ => metadata["n"] = json!(self.rng.u8(..4)),
        }
        (self.vector(), metadata)
    }

    fn vector(&mut self) -> Vec<f32> {
        let mut number = || match self.is_grid {
            true => f32::from(self.rng.i8(1..4)) * if self.rng.bool() { 1.0 } else { -1.0 },
            false => self.rng.f32() * 2.0 - 1.0,
        };
        vec![number(), number(), number()]
    }
}
