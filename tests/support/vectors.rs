//! A tiny vector index with its caller, for tests that need near hits but are not about ranking.

use bytes::Bytes;
use cstp_cache::internal::proto::{
    BeginWriteRequest, Changes, Collection, EndWriteRequest, LookupSearchRequest, Metric,
    Neighbors, Outcome, Search, StoreSearchRequest, end_write_request::Effect,
    lookup_search_response::Result as Found, vectors_client::VectorsClient,
};

use super::Client;

/// The rows "1" to "100" at those places on a line, less the first `deleted` of them.
#[derive(Default)]
pub struct Line {
    deleted: u32,
    searches: u32,
}

impl Line {
    /// Searches from a new place just before the line, and checks the row of any hit.
    pub async fn search(&mut self, client: &Client) -> Outcome {
        self.searches += 1;
        // Each place lies among the earlier ones, so that its risk is like theirs.
        let from = (self.searches * 37 % 1009) as f32 / -1009.0;
        let search = Some(Search {
            collection: collection(),
            namespace: "things".into(),
            vector: pack(from),
            k: 1,
            recall: Some(0.9),
            ..Default::default()
        });
        let mut vectors = VectorsClient::new(client.channel());
        let request = LookupSearchRequest { search, ..Default::default() };
        let reply = vectors.lookup_search(request).await.unwrap().into_inner();
        match reply.result {
            Some(Found::Neighbors(hit)) => assert_eq!(hit.ids, [(self.deleted + 1).to_string()]),
            Some(Found::Lease(lease)) => {
                let neighbors = Some(self.nearest(from, reply.fetch, reply.fetch_vectors));
                let request = StoreSearchRequest { lease, neighbors, fetched: 0 };
                // A write or an outage may keep the result from being stored.
                if let Err(status) = vectors.store_search(request).await {
                    assert_eq!(status.code(), tonic::Code::FailedPrecondition, "{status}");
                }
            }
            Some(Found::Busy(_)) | None => {}
        }
        reply.cache.unwrap().outcome()
    }

    pub async fn search_until_near(&mut self, client: &Client) {
        super::until(async || self.search(client).await == Outcome::Near).await;
    }

    /// Begins a write that deletes the nearest row, and returns its id.
    pub async fn begin_delete(&mut self, client: &Client) -> String {
        let write_id = format!("{:032x}", fastrand::u128(..));
        let request = BeginWriteRequest { collection: collection(), write_id: write_id.clone() };
        VectorsClient::new(client.channel()).begin_write(request).await.unwrap();
        self.deleted += 1;
        write_id
    }

    pub async fn end_delete(&self, client: &Client, write_id: String) {
        let changes = Changes { deleted: vec![self.deleted.to_string()], ..Default::default() };
        let effect = Some(Effect::Changes(changes));
        let request = EndWriteRequest { collection: collection(), write_id, effect };
        VectorsClient::new(client.channel()).end_write(request).await.unwrap();
    }

    fn nearest(&self, from: f32, count: u32, with_vectors: bool) -> Neighbors {
        let mut found = Neighbors::default();
        for at in (self.deleted + 1..=100).take(count as usize) {
            found.ids.push(at.to_string());
            found.distances.push((at as f32 - from).powi(2).into());
            found.payloads.push(Bytes::new());
            found.vectors.extend(with_vectors.then(|| pack(at as f32)));
        }
        found
    }
}

fn collection() -> Option<Collection> {
    let metric = Metric::SquaredL2.into();
    Some(Collection { name: "notes".into(), metric, ..Default::default() })
}

fn pack(place: f32) -> Bytes {
    Bytes::copy_from_slice(&place.to_le_bytes())
}
