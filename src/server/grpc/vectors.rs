//! The `Vectors` service.

use std::sync::Arc;

use tonic::{Request, Response, Status};

use super::cache::{Answered, authorized, duration};
use crate::{
    policy::aside::{
        Invalid,
        vector::{Collection, Search},
    },
    proto::{
        self, BeginWriteRequest, BeginWriteResponse, EndWriteRequest, EndWriteResponse,
        ExplainSearchRequest, ExplainSearchResponse, LookupSearchRequest, LookupSearchResponse,
        Neighbors, StoreSearchRequest, StoreSearchResponse, end_write_request::Effect,
        lookup_search_response, vectors_server::Vectors,
    },
    sidecar::{
        Sidecar,
        aside::LeaseOptions,
        vector::{SearchResult, WriteEffect},
    },
    vector::{Change, Changes, Metric, Neighbor},
};

pub struct VectorService(pub Arc<Sidecar>);

#[tonic::async_trait]
impl Vectors for VectorService {
    async fn lookup_search(
        &self,
        request: Request<LookupSearchRequest>,
    ) -> Answered<LookupSearchResponse> {
        use lookup_search_response::Result as Sent;
        let request = authorized(&self.0, request)?;
        let search =
            Search { ttl: duration("ttl_ms", request.ttl_ms)?, ..search(&request.search)? };
        let options = LeaseOptions {
            id: &request.lease_id,
            lease: duration("lease_ms", request.lease_ms)?,
            wait: duration("wait_ms", request.wait_ms)?,
            idle: None,
            low_priority: false,
        };
        let max_stall = duration("max_stall_ms", request.max_stall_ms)?;
        let (status, found) = self.0.look_up_search(&search, options, max_stall).await?;
        let result = match found {
            SearchResult::Hit(rows) => Some(Sent::Neighbors(columns(rows))),
            SearchResult::Lease(id) => Some(Sent::Lease(id)),
            SearchResult::Busy => Some(Sent::Busy(true)),
            SearchResult::Bypass => None,
        };
        let (fetch, cache) = (search.fetch(), Some(status.into()));
        Ok(Response::new(LookupSearchResponse { result, fetch, cache }))
    }

    async fn store_search(
        &self,
        request: Request<StoreSearchRequest>,
    ) -> Answered<StoreSearchResponse> {
        let request = authorized(&self.0, request)?;
        self.0.store_search(&request.lease, rows(given("neighbors", request.neighbors)?)?)?;
        Ok(Response::new(StoreSearchResponse {}))
    }

    async fn explain_search(
        &self,
        request: Request<ExplainSearchRequest>,
    ) -> Answered<ExplainSearchResponse> {
        let request = authorized(&self.0, request)?;
        let explanation = self.0.explain_search(&search(&request.search)?).await?;
        Ok(Response::new(ExplainSearchResponse {
            outcome: proto::Outcome::from(explanation.status.outcome).into(),
            reason: explanation.reason(),
            age_ms: explanation.status.age.as_secs_f64() * 1e3,
        }))
    }

    async fn begin_write(
        &self,
        request: Request<BeginWriteRequest>,
    ) -> Answered<BeginWriteResponse> {
        let request = authorized(&self.0, request)?;
        let collection = collection(&request.collection)?;
        let wants_rows = self.0.begin_vector_write(collection, &request.write_id).await?;
        Ok(Response::new(BeginWriteResponse { wants_rows }))
    }

    async fn end_write(&self, request: Request<EndWriteRequest>) -> Answered<EndWriteResponse> {
        let request = authorized(&self.0, request)?;
        let collection = collection(&request.collection)?;
        let report = match request.effect {
            Some(Effect::Changes(given)) => changes(collection, given).map(WriteEffect::Changed),
            Some(Effect::Unanswered(true)) => Ok(WriteEffect::Unanswered),
            Some(Effect::Unanswered(false)) | None => Ok(WriteEffect::Unlisted),
        };
        self.0.end_vector_write(collection, &request.write_id, report).await?;
        Ok(Response::new(EndWriteResponse {}))
    }
}

fn given<T>(field: &'static str, value: Option<T>) -> Result<T, Invalid> {
    value.ok_or_else(|| Invalid::new(field, "must be given"))
}

fn collection(sent: &Option<proto::Collection>) -> Result<Collection<'_>, Invalid> {
    let sent = given("collection", sent.as_ref())?;
    let metric = match sent.metric() {
        proto::Metric::Cosine => Some(Metric::Cosine),
        proto::Metric::SquaredL2 => Some(Metric::SquaredL2),
        proto::Metric::InnerProduct => Some(Metric::InnerProduct),
        proto::Metric::Unspecified => None,
    };
    Collection::new(&sent.name, &sent.source, &sent.tenant, given("collection.metric", metric)?)
}

fn search(sent: &Option<proto::Search>) -> Result<Search<'_>, Invalid> {
    let sent = given("search", sent.as_ref())?;
    Ok(Search {
        collection: collection(&sent.collection)?,
        namespace: &sent.namespace,
        vector: &sent.vector,
        k: sent.k,
        filter: sent.filter_json.clone(),
        opaque_filter: &sent.opaque_filter,
        with_vectors: sent.with_vectors,
        ttl: None,
    })
}

fn changes(collection: Collection, sent: proto::Changes) -> Result<Changes, Invalid> {
    let written = sent.rows.into_iter().map(|sent| {
        let row = collection.row(&sent.vector, &sent.metadata_json, &sent.payload)?;
        Ok(Change { id: sent.id, row: Some(row) })
    });
    let deleted = sent.deleted.into_iter().map(|id| Ok(Change { id, row: None }));
    let changes = written.chain(deleted).collect::<Result<_, Invalid>>()?;
    Ok(Changes { changes, selected_by_filter: sent.selected_by_filter })
}

fn rows(
    Neighbors { ids, distances, payloads, vectors }: Neighbors,
) -> Result<Vec<Neighbor>, Status> {
    let count = ids.len();
    if distances.len() != count || payloads.len() != count || ![0, count].contains(&vectors.len()) {
        return Err(Invalid::new("neighbors", "must have lists of equal length").into());
    }
    let mut vectors = vectors.into_iter();
    let row = |((id, distance), payload)| {
        let vector = vectors.next().unwrap_or_default();
        Neighbor { id, distance, payload, vector }
    };
    Ok(ids.into_iter().zip(distances).zip(payloads).map(row).collect())
}

fn columns(rows: Vec<Neighbor>) -> Neighbors {
    let mut sent = Neighbors::default();
    for Neighbor { id, distance, payload, vector } in rows {
        sent.ids.push(id);
        sent.distances.push(distance);
        sent.payloads.push(payload);
        sent.vectors.extend((!vector.is_empty()).then_some(vector));
    }
    sent
}
