//! Several searches in one call.

use cstp_cache::internal::proto::{
    LookupSearchesRequest, LookupSearchesResponse, ReleaseRequest, StoreSearchesRequest,
    search_result::Result as Each,
};

use super::*;

impl Indexer {
    /// Looks up the three rows nearest to each of these places on a line.
    async fn batch(&self, places: &[f32], wait: bool) -> Result<LookupSearchesResponse, Status> {
        self.batch_of(places.iter().map(|at| pack(&[*at])).collect(), wait).await
    }

    async fn batch_of(
        &self,
        vectors: Vec<bytes::Bytes>,
        wait: bool,
    ) -> Result<LookupSearchesResponse, Status> {
        let (search, wait_ms) = (Some(self.search(&[], 3)), (!wait).then_some(0.0));
        let lookup = Some(LookupSearchRequest { search, wait_ms, ..Default::default() });
        let request = LookupSearchesRequest { lookup, vectors };
        Ok(soon(self.client.clone().lookup_searches(request)).await?.into_inner())
    }

    async fn store_all(
        &self,
        lease: &str,
        results: Vec<Neighbors>,
        more: bool,
    ) -> Result<(), Status> {
        let request = StoreSearchesRequest { lease: lease.into(), results, fetched: 0, more };
        self.client.clone().store_searches(request).await.map(drop)
    }
}

/// Each result in a word. A hit is the number of its rows.
fn summary(reply: &LookupSearchesResponse) -> String {
    let words = reply.results.iter().map(|each| match &each.result {
        Some(Each::Neighbors(rows)) => rows.ids.len().to_string(),
        Some(Each::Leased(_)) => "leased".to_owned(),
        Some(Each::Busy(_)) => "busy".to_owned(),
        Some(Each::SameAs(first)) => format!("as-{first}"),
        None => "uncached".to_owned(),
    });
    words.collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn one_lease_covers_the_misses_and_their_results_go_to_the_right_searches() {
    let (world, index, _) = filled(&[]).await;
    let reply = index.batch(&[1.0, 0.0, 2.0, 1.0, 0.0], true).await.unwrap();
    assert_eq!(summary(&reply), "leased 3 leased as-0 as-1");
    assert_eq!([world.metric("hits"), world.metric("collapsed")], [2, 1]);
    index.store_all(&reply.lease, vec![line(1), line(2)], false).await.unwrap();

    let reply = index.batch(&[2.0, 1.0], true).await.unwrap();
    assert_eq!((summary(&reply).as_str(), reply.lease.as_str()), ("2 1", ""));
    assert_eq!(index.hit(&index.search(&[1.0], 3)).await, ["1"]);
}

#[tokio::test]
async fn results_may_come_in_parts_and_the_rest_are_given_up() {
    let (world, index, _) = filled(&[]).await;
    let lease = index.batch(&[1.0, 2.0, 3.0], true).await.unwrap().lease;
    index.store_all(&lease, vec![line(1)], true).await.unwrap();
    index.store_all(&lease, vec![line(2)], false).await.unwrap();
    let late = index.store_all(&lease, vec![line(3)], false).await;
    assert_refused(late, Code::FailedPrecondition, "lease");

    let reply = index.batch(&[1.0, 2.0, 3.0, 4.0], true).await.unwrap();
    assert_eq!(summary(&reply), "1 2 leased leased");
    world.alice.cache().release(ReleaseRequest { lease: reply.lease }).await.unwrap();
    assert!(!world.server.sidecar.engine.has_flights());
}

#[tokio::test]
async fn a_batch_waits_for_another_only_while_it_has_nothing_to_fetch() {
    let (world, index, _) = filled(&[]).await;
    let first = index.batch(&[1.0, 2.0], true).await.unwrap();
    assert_eq!(summary(&index.batch(&[2.0, 3.0], true).await.unwrap()), "uncached leased");
    assert_eq!(summary(&index.batch(&[2.0, 0.0], false).await.unwrap()), "busy 3");

    let (follower, waits) = (index.clone(), world.metric("waits").as_u64().unwrap());
    let follower = tokio::spawn(async move { follower.batch(&[2.0, 0.0, 1.0], true).await });
    world.reaches("waits", waits + 1).await;
    index.store_all(&first.lease, vec![line(1), line(2)], false).await.unwrap();
    assert_eq!(summary(&follower.await.unwrap().unwrap()), "2 3 1");
}

#[tokio::test]
async fn a_result_that_a_write_overtook_is_left_out_and_the_others_are_stored() {
    let (_world, index, _) = filled(&[]).await;
    let reply = index.batch(&[1.0, 2.0], true).await.unwrap();
    index.put("far", 1000.0).await;
    index.store_all(&reply.lease, vec![line(2), line(reply.fetch)], false).await.unwrap();
    assert_eq!(summary(&index.batch(&[1.0, 2.0], true).await.unwrap()), "leased 3");
}

#[tokio::test]
async fn hits_that_would_overfill_the_response_go_to_the_index() {
    let (_world, index, _) = filled(&[]).await;
    let large = Neighbors { payloads: vec![vec![0; 1 << 20].into()], ..line(1) };
    let places = [1.0, 2.0, 3.0, 4.0, 0.0];
    let lease = index.batch(&places, true).await.unwrap().lease;
    for more in [true, false] {
        index.store_all(&lease, vec![large.clone(); 2], more).await.unwrap();
    }
    assert_eq!(summary(&index.batch(&places, true).await.unwrap()), "1 1 1 uncached 3");
}

#[tokio::test]
async fn bad_batches_are_refused_with_their_cause() {
    let world = World::start().await;
    let index = Indexer::new(&world, "", Metric::SquaredL2);
    for (vectors, cause) in [
        (vec![], "1 to 1024"),
        (vec![pack(&[1.0]); 1025], "1 to 1024"),
        (vec![pack(&[1.0]), pack(&[f32::NAN])], "NaN"),
        (vec![pack(&[1.0]), pack(&[1.0, 2.0])], "same number of dimensions"),
    ] {
        assert_refused(index.batch_of(vectors, true).await, Code::InvalidArgument, cause);
    }
    let lease = index.batch(&[1.0], true).await.unwrap().lease;
    let surplus = index.store_all(&lease, vec![line(1); 2], false).await;
    assert_refused(surplus, Code::InvalidArgument, "1 searches left");
    assert!(!world.server.sidecar.engine.has_flights());
}
