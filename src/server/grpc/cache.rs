//! The `Cache` service: metrics, invalidation and explanations.

use std::sync::Arc;

use prost::Message;
use prost_reflect::{DescriptorPool, MessageDescriptor};
use tonic::{Request, Response, Status};

use super::{decisions, transcode};
use crate::{
    cache::Tag,
    json::Object,
    policy::{
        cstp::{ReadMethod, tags},
        tool_tag,
    },
    proto::{
        self, ExplainRequest, ExplainResponse, GetMetricsRequest, GetMetricsResponse,
        InvalidateRequest, InvalidateResponse, cache_server::Cache, invalidate_request::Target,
    },
    server::access,
    sidecar::Sidecar,
    upstream::BoxError,
};

pub struct CacheService {
    sidecar: Arc<Sidecar>,
    metrics: MessageDescriptor,
}

type Answered<T> = Result<Response<T>, Status>;

impl CacheService {
    pub fn new(sidecar: Arc<Sidecar>, descriptors: &DescriptorPool) -> Result<Self, BoxError> {
        let metrics = descriptors.get_message_by_name("cstp.cache.v1.GetMetricsResponse");
        Ok(Self { sidecar, metrics: metrics.ok_or("no GetMetricsResponse message")? })
    }

    /// The message of a request that passes the admin check.
    fn admitted<T>(&self, request: Request<T>) -> Result<T, Status> {
        let (metadata, _, message) = request.into_parts();
        access::admin(&self.sidecar.settings, &metadata.into_headers())?;
        Ok(message)
    }
}

#[tonic::async_trait]
impl Cache for CacheService {
    async fn get_metrics(&self, _: Request<GetMetricsRequest>) -> Answered<GetMetricsResponse> {
        let json = self.sidecar.snapshot().to_json().to_string();
        let encoded =
            transcode::encode(&self.metrics, &Object::parse(json.as_bytes()).unwrap_or_default());
        let decoded = GetMetricsResponse::decode(encoded.as_slice());
        decoded.map(Response::new).map_err(|error| Status::internal(error.to_string()))
    }

    async fn invalidate(
        &self,
        request: Request<InvalidateRequest>,
    ) -> Answered<InvalidateResponse> {
        let tags = match self.admitted(request)?.target {
            Some(Target::All(true)) => vec![Tag::ALL],
            Some(Target::Method(name)) => {
                let method = ReadMethod::spelled(&name);
                let method = method.ok_or_else(|| {
                    Status::invalid_argument(format!("method must be {}", ReadMethod::CHOICES))
                })?;
                tags::through_backend(vec![tags::method(method)])
            }
            Some(Target::DecisionId(id)) if !id.is_empty() => {
                tags::through_backend(tags::of_amendment(Some(&id), &self.sidecar.cstp.categories))
            }
            Some(Target::Tool(name)) if !name.is_empty() => vec![tool_tag(&name)],
            _ => return Err(Status::invalid_argument("name what to invalidate")),
        };
        Ok(Response::new(InvalidateResponse {
            dropped: self.sidecar.engine.invalidate_and_count(&tags).await,
        }))
    }

    async fn explain(&self, request: Request<ExplainRequest>) -> Answered<ExplainResponse> {
        let request = self.admitted(request)?;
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
