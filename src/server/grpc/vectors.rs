//! The `Vectors` service. It translates between its messages and the sidecar's own types.

use std::{slice, sync::Arc};

use bytes::Bytes;
use tonic::{Request, Response, Status};

use super::cache::{RpcResult, authorized, duration};
use crate::{
    policy::aside::{
        Invalid,
        vector::{Collection, Searches},
    },
    proto::{
        self, BeginWriteRequest, BeginWriteResponse, EndWriteRequest, EndWriteResponse,
        ExplainSearchRequest, ExplainSearchResponse, LookupSearchRequest, LookupSearchResponse,
        LookupSearchesRequest, LookupSearchesResponse, Neighbors, StoreSearchRequest,
        StoreSearchResponse, StoreSearchesRequest, StoreSearchesResponse,
        end_write_request::Effect, lookup_search_response, search_result, vectors_server::Vectors,
    },
    sidecar::{
        Sidecar,
        aside::{LeaseError, LeaseOptions},
        vector::{SearchLookup, SearchResult, WriteEffect},
    },
    vector::{Change, Changes, Metric, Neighbor},
};

pub struct VectorService(pub Arc<Sidecar>);

impl VectorService {
    async fn look_up(
        &self,
        request: &LookupSearchRequest,
        vectors: &[Bytes],
    ) -> Result<SearchLookup, Invalid> {
        let searches = searches(given("search", request.search.as_ref())?, vectors)?;
        let searches = Searches { ttl: duration("ttl_ms", request.ttl_ms)?, ..searches };
        let options = LeaseOptions {
            id: &request.lease_id,
            lease: duration("lease_ms", request.lease_ms)?,
            wait: duration("wait_ms", request.wait_ms)?,
            idle: None,
            low_priority: false,
        };
        let max_stall = duration("max_stall_ms", request.max_stall_ms)?;
        self.0.look_up_searches(&searches, options, max_stall).await
    }
}

#[tonic::async_trait]
impl Vectors for VectorService {
    async fn lookup_search(
        &self,
        request: Request<LookupSearchRequest>,
    ) -> RpcResult<LookupSearchResponse> {
        use lookup_search_response::Result as Sent;
        let request = authorized(&self.0, request)?;
        let vector = &given("search", request.search.as_ref())?.vector;
        let SearchLookup { mut results, lease, fetch, skip } =
            self.look_up(&request, slice::from_ref(vector)).await?;
        let answered = results.pop().ok_or_else(|| Status::internal("the search has no result"))?;
        let result = match answered.result {
            SearchResult::Hit(rows) => Some(Sent::Neighbors(columns(rows))),
            SearchResult::Leased => lease.map(Sent::Lease),
            SearchResult::Busy => Some(Sent::Busy(true)),
            SearchResult::Bypass | SearchResult::SameAs(_) => None,
        };
        Ok(Response::new(LookupSearchResponse {
            result,
            fetch: fetch.rows,
            cache: Some(answered.status.into()),
            fetch_vectors: fetch.vectors,
            skip,
        }))
    }

    async fn lookup_searches(
        &self,
        request: Request<LookupSearchesRequest>,
    ) -> RpcResult<LookupSearchesResponse> {
        use search_result::Result as Sent;
        let request = authorized(&self.0, request)?;
        let lookup = given("lookup", request.lookup.as_ref())?;
        if !given("search", lookup.search.as_ref())?.vector.is_empty() {
            return Err(Invalid::new("search.vector", "must be empty in a batch").into());
        }
        let SearchLookup { results, lease, fetch, skip } =
            self.look_up(lookup, &request.vectors).await?;
        let results = results.into_iter().map(|answered| proto::SearchResult {
            outcome: proto::Outcome::from(answered.status.outcome).into(),
            result: match answered.result {
                SearchResult::Hit(rows) => Some(Sent::Neighbors(columns(rows))),
                SearchResult::Leased => Some(Sent::Leased(true)),
                SearchResult::SameAs(first) => Some(Sent::SameAs(first as u32)),
                SearchResult::Busy => Some(Sent::Busy(true)),
                SearchResult::Bypass => None,
            },
        });
        Ok(Response::new(LookupSearchesResponse {
            results: results.collect(),
            lease: lease.unwrap_or_default(),
            fetch: fetch.rows,
            fetch_vectors: fetch.vectors,
            skip,
        }))
    }

    async fn store_search(
        &self,
        request: Request<StoreSearchRequest>,
    ) -> RpcResult<StoreSearchResponse> {
        let request = authorized(&self.0, request)?;
        let results = vec![rows(given("neighbors", request.neighbors)?)?];
        let stored = self.0.store_searches(&request.lease, results, request.fetched, false)?;
        let metric_mismatch = stored.metric_mismatch;
        // If the distances do not fit the collection's metric, all its searches are dropped, and so
        // this one is not stored. Report the mismatch, as a "not stored" error would hide it.
        if !metric_mismatch {
            stored.outcomes.into_iter().collect::<Result<(), _>>().map_err(LeaseError::from)?;
        }
        Ok(Response::new(StoreSearchResponse { metric_mismatch }))
    }

    async fn store_searches(
        &self,
        request: Request<StoreSearchesRequest>,
    ) -> RpcResult<StoreSearchesResponse> {
        let StoreSearchesRequest { lease, results, fetched, more } = authorized(&self.0, request)?;
        let results = results.into_iter().map(rows).collect::<Result<_, _>>()?;
        let metric_mismatch =
            self.0.store_searches(&lease, results, fetched, more)?.metric_mismatch;
        Ok(Response::new(StoreSearchesResponse { metric_mismatch }))
    }

    async fn explain_search(
        &self,
        request: Request<ExplainSearchRequest>,
    ) -> RpcResult<ExplainSearchResponse> {
        let request = authorized(&self.0, request)?;
        let search = given("search", request.search.as_ref())?;
        let searches = searches(search, slice::from_ref(&search.vector))?;
        let explanation = self.0.explain_search(&searches).await?;
        Ok(Response::new(ExplainSearchResponse {
            outcome: proto::Outcome::from(explanation.status.outcome).into(),
            reason: explanation.reason(),
            age_ms: explanation.status.age.as_secs_f64() * 1e3,
        }))
    }

    async fn begin_write(
        &self,
        request: Request<BeginWriteRequest>,
    ) -> RpcResult<BeginWriteResponse> {
        let request = authorized(&self.0, request)?;
        let collection = collection(&request.collection)?;
        let wants_rows = self.0.begin_vector_write(collection, &request.write_id).await?;
        Ok(Response::new(BeginWriteResponse { wants_rows }))
    }

    async fn end_write(&self, request: Request<EndWriteRequest>) -> RpcResult<EndWriteResponse> {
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

fn searches<'a>(sent: &'a proto::Search, vectors: &'a [Bytes]) -> Result<Searches<'a>, Invalid> {
    Ok(Searches {
        collection: collection(&sent.collection)?,
        namespace: &sent.namespace,
        vectors,
        k: sent.k,
        filter: &sent.filter_json,
        opaque_filter: &sent.opaque_filter,
        with_vectors: sent.with_vectors,
        recall: sent.recall,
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
