//! Nearest-neighbour searches under writes.

mod batches;
mod near;
mod property;

use cstp_cache::internal::proto::{
    BeginWriteRequest, Changes, Collection, EndWriteRequest, ExplainSearchRequest,
    LookupSearchRequest, LookupSearchResponse, Metric, Neighbors, Outcome, Row, Search,
    StoreSearchRequest, end_write_request::Effect, invalidate_request::Target,
    lookup_search_response::Result as Found, vectors_client::VectorsClient,
};
use serde_json::{Value, json};
use tonic::{Code, Status, transport::Channel};

use crate::{
    assert_refused, start,
    support::{World, soon},
};

/// A caller with an index of its own.
#[derive(Clone)]
struct Indexer {
    client: VectorsClient<Channel>,
    collection: Collection,
}

fn pack(vector: &[f32]) -> bytes::Bytes {
    vector.iter().flat_map(|number| number.to_le_bytes()).collect()
}

fn row(id: &str, vector: &[f32], metadata: &Value) -> Row {
    let metadata_json = bytes::Bytes::from(metadata.to_string());
    Row { id: id.into(), vector: pack(vector), payload: metadata_json.clone(), metadata_json }
}

fn changed(rows: Vec<Row>, deleted: &[&str]) -> Option<Effect> {
    let deleted = deleted.iter().map(ToString::to_string).collect();
    Some(Effect::Changes(Changes { rows, deleted, selected_by_filter: false }))
}

/// The rows "1", "2" and so on, at those places on a line.
fn line(rows: u32) -> Neighbors {
    Neighbors {
        ids: (1..=rows).map(|at| at.to_string()).collect(),
        distances: (1..=rows).map(|at| f64::from(at * at)).collect(),
        payloads: (1..=rows).map(|_| "{}".into()).collect(),
        vectors: Vec::new(),
    }
}

/// In 32 bits, as indexes count.
fn distance(metric: Metric, a: &[f32], b: &[f32]) -> f32 {
    let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
    match metric {
        Metric::Cosine => 1.0 - dot(a, b) / (dot(a, a) * dot(b, b)).sqrt(),
        Metric::InnerProduct => 1.0 - dot(a, b),
        _ => a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum(),
    }
}

impl Indexer {
    fn new(world: &World, tenant: &str, metric: Metric) -> Self {
        let channel = Channel::from_shared(world.server.url()).unwrap().connect_lazy();
        let (name, tenant, metric) = ("notes".into(), tenant.into(), metric.into());
        let collection = Collection { name, tenant, metric, source: String::new() };
        Self { client: VectorsClient::new(channel), collection }
    }

    fn search(&self, vector: &[f32], k: u32) -> Search {
        let (collection, namespace) = (Some(self.collection.clone()), "things".into());
        Search { collection, namespace, vector: pack(vector), k, ..Default::default() }
    }

    async fn lookup(&self, search: &Search, wait: bool) -> Result<LookupSearchResponse, Status> {
        let (search, wait_ms) = (Some(search.clone()), (!wait).then_some(0.0));
        let request = LookupSearchRequest { search, wait_ms, ..Default::default() };
        Ok(soon(self.client.clone().lookup_search(request)).await?.into_inner())
    }

    async fn lease(&self, search: &Search) -> (String, u32) {
        match self.lookup(search, true).await.unwrap() {
            LookupSearchResponse { result: Some(Found::Lease(id)), fetch, .. } => (id, fetch),
            other => panic!("{other:?}"),
        }
    }

    async fn store(&self, lease: String, neighbors: Neighbors) -> Result<(), Status> {
        let request = StoreSearchRequest { lease, neighbors: Some(neighbors), fetched: 0 };
        self.client.clone().store_search(request).await.map(drop)
    }

    /// Stores a search from the origin of an index that holds a long [`line`].
    async fn fill(&self, search: &Search) {
        let (lease, fetch) = self.lease(search).await;
        self.store(lease, line(fetch)).await.unwrap();
    }

    async fn hit(&self, search: &Search) -> Vec<String> {
        match self.lookup(search, true).await.unwrap().result {
            Some(Found::Neighbors(neighbors)) => neighbors.ids,
            other => panic!("{other:?}"),
        }
    }

    async fn explain(&self, search: &Search) -> String {
        let request = ExplainSearchRequest { search: Some(search.clone()) };
        self.client.clone().explain_search(request).await.unwrap().into_inner().reason
    }

    async fn is_cached(&self, search: &Search) -> bool {
        self.explain(search).await.starts_with("the same question is stored")
    }

    async fn try_begin(&self, id: &str) -> Result<bool, Status> {
        let (collection, write_id) = (Some(self.collection.clone()), id.into());
        let request = BeginWriteRequest { collection, write_id };
        Ok(self.client.clone().begin_write(request).await?.into_inner().wants_rows)
    }

    async fn begin(&self) -> String {
        let id = format!("{:032x}", fastrand::u128(..));
        self.try_begin(&id).await.unwrap();
        id
    }

    async fn end(&self, write_id: String, effect: Option<Effect>) -> Result<(), Status> {
        let request =
            EndWriteRequest { collection: Some(self.collection.clone()), write_id, effect };
        self.client.clone().end_write(request).await.map(drop)
    }

    async fn write(&self, effect: Option<Effect>) -> Result<(), Status> {
        self.end(self.begin().await, effect).await
    }

    async fn put(&self, id: &str, at: f32) {
        self.write(changed(vec![row(id, &[at], &json!({}))], &[])).await.unwrap();
    }
}

/// With a search for the three rows nearest to the origin stored.
async fn filled(changes: &[(&str, &str)]) -> (World, Indexer, Search) {
    let world = World::with(changes).await;
    let index = Indexer::new(&world, "acme/eu", Metric::SquaredL2);
    let search = index.search(&[0.0], 3);
    index.fill(&search).await;
    (world, index, search)
}

#[tokio::test]
async fn writes_patch_a_search_until_its_first_ttl_ends() {
    let (world, index, search) = filled(&[("ttl", "30")]).await;
    world.advance(20);
    index.put("near", 1.5).await;
    index.write(changed(vec![], &["1"])).await.unwrap();
    assert_eq!(index.hit(&search).await, ["near", "2", "3"]);
    assert_eq!(index.hit(&Search { k: 1, ..search.clone() }).await, ["near"]);
    assert!(index.explain(&Search { k: 50, ..search.clone() }).await.contains("fewer rows"));
    assert_eq!(world.metric("by_namespace")["things"]["hits"], 2);
    world.advance(10);
    assert!(index.explain(&search).await.contains("TTL"));
}

#[tokio::test]
async fn equal_searches_share_one_fetch() {
    let (world, index, _) = filled(&[]).await;
    // It is too large for the stored entry.
    let search = index.search(&[0.0], 40);
    let (lease, fetch) = index.lease(&search).await;
    let (follower, smaller) = (index.clone(), index.search(&[0.0], 2));
    let follower = tokio::spawn(async move { follower.hit(&smaller).await });
    world.reaches("waits", 1).await;
    index.store(lease, line(fetch)).await.unwrap();
    assert_eq!(follower.await.unwrap(), ["1", "2"]);
}

#[tokio::test]
async fn a_full_result_that_a_write_overtook_is_stored_and_patched() {
    let (_world, index, _) = filled(&[]).await;
    let search = Search { namespace: "others".into(), ..index.search(&[0.0], 3) };
    let (lease, fetch) = index.lease(&search).await;
    index.put("near", 0.5).await;
    let write = index.begin().await;
    index.store(lease, line(fetch)).await.unwrap();
    index.end(write, changed(vec![], &["1"])).await.unwrap();
    assert_eq!(index.hit(&search).await, ["near", "2", "3"]);
}

#[tokio::test]
async fn a_short_result_that_overlapped_a_write_is_not_stored() {
    let (_world, index, _) = filled(&[]).await;
    let searches = [1.0, 2.0].map(|at| index.search(&[at], 3));
    let (first, second) = (index.lease(&searches[0]).await, index.lease(&searches[1]).await);
    let write = index.begin().await;
    assert_refused(index.store(first.0, line(2)).await, Code::FailedPrecondition, "a write");
    index.end(write, changed(vec![], &[])).await.unwrap();
    assert_refused(index.store(second.0, line(2)).await, Code::FailedPrecondition, "a write");
}

#[tokio::test]
async fn nothing_is_served_or_stored_while_a_write_may_still_land() {
    for is_reported in [false, true] {
        let (world, index, search) = filled(&[("ttl", "1h"), ("quarantine", "10m")]).await;
        let write = index.begin().await;
        if is_reported {
            index.end(write, Some(Effect::Unanswered(true))).await.unwrap();
        }
        world.advance(599);
        assert_eq!(index.lookup(&search, true).await.unwrap().result, None);
        assert_eq!(index.explain(&search).await.contains("quarantine"), is_reported);
        world.advance(1);
        index.fill(&search).await;
        assert_eq!(index.hit(&search).await, ["1", "2", "3"]);
    }
}

#[tokio::test]
async fn a_write_that_never_began_drops_the_searches_and_cannot_begin_later() {
    let (_world, index, search) = filled(&[]).await;
    let id = "a write whose beginning is late";
    index.end(id.into(), changed(vec![], &["1"])).await.unwrap();
    assert_refused(index.try_begin(id).await, Code::InvalidArgument, "write_id");
    index.fill(&search).await;
}

#[tokio::test]
async fn another_tenant_shares_no_row_and_misses_no_write() {
    let (world, caller) = start(&[]).await;
    let [ours, theirs] = ["acme/eu", "other"].map(|t| Indexer::new(&world, t, Metric::SquaredL2));
    let (search, their_search) = (ours.search(&[0.0], 3), theirs.search(&[0.0], 3));
    ours.fill(&search).await;
    theirs.fill(&their_search).await;
    theirs.put("secret", 0.5).await;
    assert_eq!(theirs.hit(&their_search).await[0], "secret");
    for (target, tenant) in [
        (None, "acme"),
        (Some(Target::Tag("notes".into())), "acme/eu"),
        (Some(Target::Namespace("things".into())), "acme"),
    ] {
        ours.fill(&search).await;
        assert_eq!(caller.invalidate(target, tenant).await.unwrap(), 1);
    }
    assert!(theirs.is_cached(&their_search).await);
}

#[tokio::test]
async fn the_log_is_bounded_and_counts_against_the_byte_limit() {
    for (limit, writes, rows) in [("64MiB", 3, 1000), ("64KiB", 10, 10)] {
        let (world, index, search) = filled(&[("max_bytes", limit)]).await;
        let before = world.metric("bytes").as_u64().unwrap();
        for write in 0..writes {
            let far = |at| row(&format!("{write}.{at}"), &[1000.0], &json!({}));
            index.write(changed((0..rows).map(far).collect(), &[])).await.unwrap();
            assert!(write > 0 || index.is_cached(&search).await);
        }
        assert!(index.explain(&search).await.contains("a write dropped"));
        assert!(world.metric("bytes").as_u64().unwrap() > before + 10_000);
        world.server.sidecar.engine.validate();
    }
}

#[tokio::test]
async fn a_write_touches_no_entry() {
    let (world, index, _) = filled(&[]).await;
    let mut growth = Vec::new();
    for entries in [0, 50] {
        for at in 1..=entries {
            index.fill(&index.search(&[at as f32], 3)).await;
        }
        let before = world.metric("bytes").as_u64().unwrap();
        index.put("near", 0.5).await;
        growth.push(world.metric("bytes").as_u64().unwrap() - before);
    }
    assert_eq!((growth[0], world.metric("entries")), (growth[1], json!(51)));
}

#[tokio::test]
async fn bad_searches_and_results_are_refused_with_their_cause() {
    let (world, index, search) = filled(&[]).await;
    let cosine = Indexer::new(&world, "", Metric::Cosine);
    for (bad, cause) in [
        (index.search(&[0.0, 1.0], 3), "2 dimensions, but the collection has 1"),
        (index.search(&[f32::NAN], 3), "NaN"),
        (index.search(&[f32::MAX], 3), "longer"),
        (index.search(&[], 3), "1 to 8192"),
        (index.search(&[1.0; 8193], 3), "1 to 8192"),
        (cosine.search(&[0.0], 3), "zero"),
        (index.search(&[0.0], 0), "1 to 1000"),
        (index.search(&[0.0], 1001), "1 to 1000"),
        (Search { vector: "abcde".into(), ..search.clone() }, "5 bytes"),
        (Search { filter_json: "[]".into(), ..search.clone() }, "filter_json"),
        (Search { recall: Some(0.0), ..search.clone() }, "recall is 0, but must be over 0"),
        (Search { recall: Some(1.01), ..search.clone() }, "at most 1"),
        (Search { recall: Some(f64::NAN), ..search.clone() }, "recall is NaN"),
        (Search { recall: Some(0.9), ..index.search(&[0.0, 1.0], 3) }, "2 dimensions"),
        (Search { collection: None, ..search.clone() }, "collection"),
        (Indexer::new(&world, "", Metric::Unspecified).search(&[1.0], 3), "metric"),
    ] {
        assert_refused(index.lookup(&bad, true).await, Code::InvalidArgument, cause);
    }
    for (bad, cause) in [
        (line(100), "over the 19 rows"),
        (Neighbors { distances: vec![2.0, 1.0], ..line(2) }, "in order"),
        (Neighbors { distances: vec![f64::NAN], ..line(1) }, "NaN"),
        (Neighbors { vectors: vec![pack(&[1.0, 2.0])], ..line(1) }, "bytes of vector"),
        (Neighbors { payloads: vec![], ..line(2) }, "equal length"),
    ] {
        let (lease, _) = index.lease(&index.search(&[1.0], 3)).await;
        assert_refused(index.store(lease, bad).await, Code::InvalidArgument, cause);
    }
}

#[tokio::test]
async fn a_refused_report_still_ends_its_write_and_drops_the_searches() {
    let (_world, index, search) = filled(&[]).await;
    let plain = |id: usize, vector: &[f32]| row(&id.to_string(), vector, &json!({}));
    for (rows, cause) in [
        (vec![plain(1, &[1.0, 2.0])], "2 dimensions"),
        (vec![plain(1, &[f32::INFINITY])], "infinity"),
        (vec![row("1", &[1.0], &json!([]))], "metadata_json"),
        (vec![plain(1, &[1.0]); 2], "twice"),
        ((0..1025).map(|id| plain(id, &[1.0])).collect(), "limit of 1024"),
    ] {
        assert_refused(index.write(changed(rows, &[])).await, Code::InvalidArgument, cause);
        index.fill(&search).await;
    }
}

#[tokio::test]
async fn a_write_that_changed_nothing_keeps_the_searches() {
    let (_world, index, search) = filled(&[]).await;
    index.write(changed(vec![], &[])).await.unwrap();
    assert_eq!(index.hit(&search).await, ["1", "2", "3"]);
}

#[tokio::test]
async fn a_list_member_of_the_other_number_type_is_left_to_the_index() {
    let (_world, index, _) = filled(&[]).await;
    for (operand, list, is_sure) in [
        ("1", json!([1, 2]), true),
        ("1.0", json!([1.0, 2.0]), true),
        ("2", json!([1.0, 2.0]), false),
        ("2.0", json!([1, 2]), false),
    ] {
        let filter_json = format!(r#"{{"x": {{"$contains": {operand}}}}}"#).into();
        let search = Search { filter_json, ..index.search(&[0.0], 3) };
        index.fill(&search).await;
        index.write(changed(vec![row("new", &[0.5], &json!({"x": list}))], &[])).await.unwrap();
        assert_eq!(index.is_cached(&search).await, is_sure, "{operand} in {list}");
    }
}

#[tokio::test]
async fn a_result_of_fewer_rows_than_the_lease_named_does_not_pass_for_all_rows() {
    let (_world, mut index, _) = filled(&[]).await;
    let search = Search { namespace: "others".into(), ..index.search(&[0.0], 3) };
    let (lease, _) = index.lease(&search).await;
    let request = StoreSearchRequest { lease, neighbors: Some(line(3)), fetched: 3 };
    index.client.store_search(request).await.unwrap();
    assert_eq!(index.hit(&search).await, ["1", "2", "3"]);
    index.write(changed(vec![], &["1"])).await.unwrap();
    assert!(index.explain(&search).await.contains("fewer rows"));
}

#[tokio::test]
async fn vectors_are_fetched_until_the_metric_is_checked_and_a_wrong_one_is_never_patched() {
    // The distances of a line are squared ones, whichever metric the caller names.
    for (named, is_wrong) in [(Metric::SquaredL2, false), (Metric::InnerProduct, true)] {
        let world = World::start().await;
        let mut index = Indexer::new(&world, "", named);
        let search = index.search(&[0.0], 3);
        let reply = index.lookup(&search, true).await.unwrap();
        let Some(Found::Lease(lease)) = reply.result else { panic!("{reply:?}") };
        assert!(reply.fetch_vectors);
        let vectors = (1..=reply.fetch).map(|at| pack(&[at as f32])).collect();
        let neighbors = Some(Neighbors { vectors, ..line(reply.fetch) });
        let stored = index.client.store_search(StoreSearchRequest { lease, neighbors, fetched: 0 });
        assert_eq!(stored.await.unwrap().into_inner().metric_mismatch, is_wrong);
        assert!(!index.lookup(&index.search(&[1.0], 3), true).await.unwrap().fetch_vectors);

        if is_wrong {
            index.fill(&search).await;
        }
        assert_eq!(index.hit(&search).await, ["1", "2", "3"]);
        index.put("near", 0.5).await;
        assert_eq!(index.is_cached(&search).await, !is_wrong);
    }
}
