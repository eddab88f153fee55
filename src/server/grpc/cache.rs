//! The `Cache` service: metrics, invalidation, explanations and look-aside.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use prost::Message;
use prost_reflect::{DescriptorPool, MessageDescriptor};
use tonic::{Code, Request, Response, Status, metadata::MetadataValue};

use super::{decisions, transcode};
use crate::{
    BoxError,
    json::Object,
    policy::aside::{AsideRead, Embedding, Invalid, Target},
    proto::{
        self, ExplainRequest, ExplainResponse, GetMetricsRequest, GetMetricsResponse,
        InvalidateRequest, InvalidateResponse, LookupManyRequest, LookupManyResponse,
        LookupRequest, LookupResponse, NotifyWriteRequest, NotifyWriteResponse, ReleaseRequest,
        ReleaseResponse, StoreManyRequest, StoreManyResponse, StoreRequest, StoreResponse,
        cache_server::Cache, invalidate_request, lookup_response, store_request,
    },
    server::access,
    sidecar::{
        Sidecar,
        aside::{LeaseError, LeaseOptions, LookupResult, NotStored, StoreOutcome, WorkResult},
    },
    upstream::headers::CacheControl,
};

/// The most lookups or stores in one call.
const MAX_BATCH: usize = 1024;
/// The most bytes of values in the reply to a batch of lookups.
const MAX_BATCH_BYTES: usize = 32 << 20;

pub struct CacheService {
    sidecar: Arc<Sidecar>,
    metrics: MessageDescriptor,
}

pub type RpcResult<T> = Result<Response<T>, Status>;

impl CacheService {
    pub fn new(sidecar: Arc<Sidecar>, descriptors: &DescriptorPool) -> Result<Self, BoxError> {
        let metrics = descriptors.get_message_by_name("cstp.cache.v1.GetMetricsResponse");
        Ok(Self { sidecar, metrics: metrics.ok_or("no GetMetricsResponse message")? })
    }

    async fn look_up_one(
        &self,
        request: &LookupRequest,
        exact_only: bool,
    ) -> Result<LookupResponse, Status> {
        use lookup_response::Result as Sent;
        let question = AsideRead {
            namespace: &request.namespace,
            tenant: &request.tenant,
            params: &request.params_json,
            text: request.text.as_deref(),
            versions: &request.versions,
            tags: &request.tags,
            embedding: request.embedding.as_ref().map(|given| Embedding {
                model: &given.model,
                vector: &given.vector,
                dimensions: given.dimensions as usize,
            }),
            category: &request.category,
            ttl: duration("ttl_ms", request.ttl_ms)?,
            exact_only,
        };
        let options = LeaseOptions {
            id: &request.lease_id,
            lease: duration("lease_ms", request.lease_ms)?,
            wait: duration("wait_ms", request.wait_ms)?,
            idle: duration("idle_ms", request.idle_ms)?,
            low_priority: request.low_priority,
        };
        let (status, found) = self.sidecar.look_aside(&question, options).await?;
        let result = match found {
            LookupResult::Hit(WorkResult::Value(value)) => Some(Sent::Value(value)),
            LookupResult::Hit(WorkResult::Negative(reason)) => Some(Sent::Negative(reason)),
            LookupResult::Lease(id) => Some(Sent::Lease(id)),
            LookupResult::Busy => Some(Sent::Busy(true)),
            LookupResult::Bypass => None,
        };
        Ok(LookupResponse { result, cache: Some(status.into()) })
    }

    async fn store_one(&self, request: StoreRequest) -> Result<StoreResponse, Status> {
        let result = match request.result {
            Some(store_request::Result::Value(value)) => WorkResult::Value(value),
            Some(store_request::Result::Negative(reason)) => WorkResult::Negative(reason),
            None => return Err(Status::invalid_argument("give a value or a negative result")),
        };
        let (ttl, cost) =
            (duration("ttl_ms", request.ttl_ms)?, duration("cost_ms", request.cost_ms)?);
        Ok(match self.sidecar.store(&request.lease, result, ttl, cost).await? {
            StoreOutcome::Yes => StoreResponse { stored: true, reason: String::new() },
            StoreOutcome::No(reason) => StoreResponse { stored: false, reason: reason.to_owned() },
        })
    }
}

fn check_batch(field: &str, length: usize) -> Result<(), Status> {
    if length > MAX_BATCH {
        return Err(Status::invalid_argument(format!(
            "{field} may have at most {MAX_BATCH} items"
        )));
    }
    Ok(())
}

/// The message of a request that passes the admin check.
pub fn authorized<T>(sidecar: &Sidecar, request: Request<T>) -> Result<T, Status> {
    let (metadata, _, message) = request.into_parts();
    access::admin(&sidecar.settings, &metadata.into_headers())?;
    Ok(message)
}

fn is_exact_only<T>(request: &Request<T>) -> bool {
    CacheControl::of(request.metadata().as_ref()).exact_only
}

#[tonic::async_trait]
impl Cache for CacheService {
    async fn get_metrics(&self, _: Request<GetMetricsRequest>) -> RpcResult<GetMetricsResponse> {
        let json = self.sidecar.snapshot().to_json().to_string();
        let encoded =
            transcode::encode(&self.metrics, &Object::parse(json.as_bytes()).unwrap_or_default());
        let decoded = GetMetricsResponse::decode(encoded.as_slice());
        decoded.map(Response::new).map_err(|error| Status::internal(error.to_string()))
    }

    async fn invalidate(
        &self,
        request: Request<InvalidateRequest>,
    ) -> RpcResult<InvalidateResponse> {
        use invalidate_request::Target as Given;
        let request = authorized(&self.sidecar, request)?;
        let target = match &request.target {
            None => Target::Tenant,
            Some(Given::All(all)) => Target::All(*all),
            Some(Given::Method(name)) => Target::Method(name),
            Some(Given::DecisionId(id)) => Target::Decision(id),
            Some(Given::Tool(name)) => Target::Tool(name),
            Some(Given::Tag(name)) => Target::Tag(name),
            Some(Given::Namespace(name)) => Target::Namespace(name),
            Some(Given::Key(key)) => Target::Key {
                namespace: &key.namespace,
                params: &key.params_json,
                text: key.text.as_deref(),
            },
        };
        let dropped = self.sidecar.invalidate(target, &request.tenant).await?;
        Ok(Response::new(InvalidateResponse { dropped }))
    }

    async fn notify_write(
        &self,
        request: Request<NotifyWriteRequest>,
    ) -> RpcResult<NotifyWriteResponse> {
        let notice = authorized(&self.sidecar, request)?;
        self.sidecar.notify_write(&notice.method, &notice.params_json, &notice.tenant).await?;
        Ok(Response::new(NotifyWriteResponse {}))
    }

    async fn lookup(&self, request: Request<LookupRequest>) -> RpcResult<LookupResponse> {
        let exact_only = is_exact_only(&request);
        self.look_up_one(&authorized(&self.sidecar, request)?, exact_only).await.map(Response::new)
    }

    async fn store(&self, request: Request<StoreRequest>) -> RpcResult<StoreResponse> {
        self.store_one(authorized(&self.sidecar, request)?).await.map(Response::new)
    }

    async fn lookup_many(
        &self,
        request: Request<LookupManyRequest>,
    ) -> RpcResult<LookupManyResponse> {
        use lookup_response::Result as Sent;
        let exact_only = is_exact_only(&request);
        let lookups = authorized(&self.sidecar, request)?.lookups;
        check_batch("lookups", lookups.len())?;
        let found =
            join_all(lookups.iter().map(|lookup| self.look_up_one(lookup, exact_only))).await;
        if found.iter().any(Result::is_err) {
            // The caller will not hear of these leases, so nobody else would end them.
            for response in found.iter().flatten() {
                if let Some(Sent::Lease(id)) = &response.result {
                    self.sidecar.release(id).ok();
                }
            }
        }
        let mut results = found.into_iter().collect::<Result<Vec<_>, _>>()?;
        let mut bytes = 0;
        for response in &mut results {
            if let Some(Sent::Value(value)) = &response.result {
                bytes += value.len();
                if bytes > MAX_BATCH_BYTES {
                    *response = LookupResponse::default();
                }
            }
        }
        Ok(Response::new(LookupManyResponse { results }))
    }

    async fn store_many(&self, request: Request<StoreManyRequest>) -> RpcResult<StoreManyResponse> {
        let stores = authorized(&self.sidecar, request)?.stores;
        check_batch("stores", stores.len())?;
        let end_lease = |store: StoreRequest| async {
            let lease = store.lease.clone();
            self.store_one(store).await.unwrap_or_else(|refusal| {
                // A store with a missing or invalid result does not end its lease. Release it here,
                // or equal lookups would wait until it expires.
                if refusal.code() == Code::InvalidArgument {
                    self.sidecar.release(&lease).ok();
                }
                StoreResponse { stored: false, reason: refusal.message().to_owned() }
            })
        };
        let results = join_all(stores.into_iter().map(end_lease)).await;
        Ok(Response::new(StoreManyResponse { results }))
    }

    async fn release(&self, request: Request<ReleaseRequest>) -> RpcResult<ReleaseResponse> {
        self.sidecar.release(&authorized(&self.sidecar, request)?.lease)?;
        Ok(Response::new(ReleaseResponse {}))
    }

    async fn explain(&self, request: Request<ExplainRequest>) -> RpcResult<ExplainResponse> {
        let request = authorized(&self.sidecar, request)?;
        let body = decisions::request_body(&request.method, &request.params_json)?;
        let token = Some(request.authorization.as_bytes()).filter(|token| !token.is_empty());
        let explanation = self.sidecar.explain(&body, token).await?;
        Ok(Response::new(ExplainResponse {
            outcome: proto::Outcome::from(explanation.status.outcome).into(),
            reason: explanation.reason(),
            age_ms: explanation.status.age.as_secs_f64() * 1e3,
            similarity: explanation.status.similarity.map(f64::from),
            closest_text: explanation.closest,
        }))
    }
}

impl From<Invalid> for Status {
    fn from(invalid: Invalid) -> Self {
        Self::invalid_argument(invalid.to_string())
    }
}

impl From<LeaseError> for Status {
    fn from(error: LeaseError) -> Self {
        let cause = match error {
            LeaseError::Invalid(invalid) => return invalid.into(),
            LeaseError::NoLease => proto::NotStored::NoLease,
            LeaseError::NotStored(NotStored::Invalidated) => proto::NotStored::Invalidated,
            LeaseError::NotStored(NotStored::Expired) => proto::NotStored::Expired,
            LeaseError::NotStored(NotStored::NoRoom) => proto::NotStored::NoRoom,
        };
        let mut status = Self::failed_precondition(error.to_string());
        let name = MetadataValue::from_static(cause.as_str_name());
        status.metadata_mut().insert("cstp-not-stored", name);
        status
    }
}

pub fn duration(field: &'static str, ms: Option<f64>) -> Result<Option<Duration>, Invalid> {
    const MAX_MS: f64 = 365.0 * 24.0 * 3600.0 * 1e3;
    let checked = |ms: f64| match (0.0..=MAX_MS).contains(&ms) {
        true => Ok(Duration::from_secs_f64(ms.abs() / 1e3)),
        false => Err(Invalid::new(field, "must be from zero to a year, in milliseconds")),
    };
    ms.map(checked).transpose()
}
