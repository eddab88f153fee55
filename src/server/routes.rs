//! Sends each request to its door.

use std::sync::Arc;

use axum::{
    Json, Router,
    body::Body,
    extract::State,
    response::{IntoResponse, Response},
    routing::get,
};
use http::{Method, Request, StatusCode, header};
use serde_json::json;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use super::{
    access,
    body::{self, Incoming},
    cstp,
    grpc::Grpc,
    mcp, status,
};
use crate::{
    BoxError,
    semantic::ModelState,
    sidecar::{Sidecar, mcp::http::HttpProxy},
};

pub struct Routes {
    sidecar: Arc<Sidecar>,
    grpc: Grpc,
    mcp: mcp::Door,
    /// All that is not on a hit's path.
    others: Router,
}

impl Routes {
    /// Streams that never end by themselves must end on `stop`.
    pub fn new(sidecar: &Arc<Sidecar>, stop: &CancellationToken) -> Result<Self, BoxError> {
        let others = Router::new()
            .route("/livez", get("ok\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics))
            .route("/health", get(cstp::health))
            .route("/.well-known/agent.json", get(cstp::agent_card))
            .route("/cstp", get(wrong_method))
            .merge(super::hooks::routes())
            .merge(status::routes(sidecar, stop))
            // Never forwarded: an unknown route could write without invalidating.
            .fallback((StatusCode::NOT_FOUND, Json(json!({"detail": "Not Found"}))))
            .with_state(sidecar.clone());
        let mcp = mcp::Door(HttpProxy::new(sidecar, stop)?);
        Ok(Self { sidecar: sidecar.clone(), grpc: Grpc::new(sidecar, stop)?, mcp, others })
    }

    pub async fn handle(&self, request: Request<Incoming>) -> Response {
        match (request.method(), request.uri().path()) {
            (&Method::POST, "/cstp" | "/cstp/") => cstp::call(&self.sidecar, request).await,
            (_, "/mcp" | "/mcp/") => Box::pin(self.mcp.handle(request)).await,
            (&Method::GET | &Method::OPTIONS, path) if mcp::is_metadata(path) => {
                Box::pin(self.mcp.metadata(request)).await
            }
            _ if body::is_grpc(&request) => {
                match access::grpc(&self.sidecar.settings, request.uri(), request.headers()) {
                    Ok(()) => self.grpc.handle(request).await,
                    Err(denied) => tonic::Status::from(denied).into_http(),
                }
            }
            _ => {
                Box::pin(self.others.clone().oneshot(request.map(Body::new))).await.into_response()
            }
        }
    }
}

async fn ready(State(sidecar): State<Arc<Sidecar>>) -> impl IntoResponse {
    match sidecar.engine.model() {
        _ if !sidecar.is_ready() => (StatusCode::SERVICE_UNAVAILABLE, "loading the model\n"),
        Some(ModelState::Missing) => {
            (StatusCode::OK, "ready, without the model: exact matches only\n")
        }
        _ => (StatusCode::OK, "ready\n"),
    }
}

async fn metrics(State(sidecar): State<Arc<Sidecar>>) -> impl IntoResponse {
    let content_type = [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
    (content_type, sidecar.stats.render(&sidecar.snapshot()))
}

async fn wrong_method() -> impl IntoResponse {
    (
        StatusCode::METHOD_NOT_ALLOWED,
        [(header::ALLOW, "POST")],
        Json(json!({"detail": "Method Not Allowed"})),
    )
}
