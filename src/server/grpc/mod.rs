//! Serves gRPC: the `Decisions`, `Cache` and `Vectors` services, health checks and reflection.

mod cache;
mod decisions;
mod frame;
mod health;
mod status;
mod transcode;
mod vectors;

use std::{sync::Arc, time::Duration};

use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Request};
use prost_reflect::DescriptorPool;
use tokio_util::sync::CancellationToken;
use tonic::{Status, service::Routes};
use tonic_health::pb::health_server::HealthServer;
use tower::ServiceExt;

pub use self::vectors::VectorService;
use self::{cache::CacheService, decisions::Decisions, health::Health};
use crate::{
    BoxError,
    proto::{self, cache_server::CacheServer, vectors_server::VectorsServer},
    server::body::Incoming,
    sidecar::Sidecar,
};

pub struct Grpc {
    decisions: Decisions,
    others: Routes,
}

impl Grpc {
    pub fn new(sidecar: &Arc<Sidecar>, stop: &CancellationToken) -> Result<Self, BoxError> {
        let descriptors = DescriptorPool::decode(proto::DESCRIPTOR)?;
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(proto::DESCRIPTOR)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let others =
            Routes::new(CacheServer::new(CacheService::new(sidecar.clone(), &descriptors)?))
                .add_service(VectorsServer::new(VectorService(sidecar.clone())))
                .add_service(HealthServer::new(Health::new(sidecar.clone(), stop.clone())))
                .add_service(reflection().build_v1()?)
                .add_service(reflection().build_v1alpha()?)
                .prepare();
        Ok(Self { decisions: Decisions::new(sidecar.clone(), &descriptors)?, others })
    }

    pub async fn handle(&self, request: Request<Incoming>) -> Response {
        let deadline = timeout(request.headers());
        let handled = std::pin::pin!(async {
            match self.decisions.method(request.uri().path()) {
                Some(method) => {
                    self.decisions.handle(method, request).await.unwrap_or_else(Status::into_http)
                }
                None => Box::pin(self.others.clone().oneshot(request)).await.into_response(),
            }
        });
        // When the caller's deadline passes, only the wait ends. The backend call runs in its own
        // task, so a write still invalidates, and a read is still stored.
        let Some(deadline) = deadline else { return handled.await };
        let late = |_| Status::deadline_exceeded("the caller's deadline passed").into_http();
        tokio::time::timeout(deadline, handled).await.unwrap_or_else(late)
    }
}

/// Parses the `grpc-timeout` header, which is a number followed by a letter for its unit.
fn timeout(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get("grpc-timeout")?.to_str().ok()?;
    let (digits, unit) = text.split_at(text.len().checked_sub(1)?);
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(digits.parse().ok()?)
}
