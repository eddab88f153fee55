//! Sends each request to the code for its protocol (its "door"): JSON-RPC, MCP or gRPC. It also
//! serves the health checks and the metrics.

use std::sync::Arc;

use axum::{
    Json, Router,
    body::Body,
    extract::State,
    response::{IntoResponse, Response},
    routing::{any, get, options},
};
use http::{HeaderValue, Method, Request, StatusCode, header};
use serde_json::json;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use super::{
    access,
    body::{self, Incoming},
    cors::Cors,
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
    cors: Cors,
    /// Every other route. The three doors are matched by hand before this router, which keeps its
    /// cost out of cache hits.
    others: Router,
}

impl Routes {
    /// `stop` is cancelled at shutdown. It ends the streams that would otherwise never end, such as
    /// health watches.
    pub fn new(sidecar: &Arc<Sidecar>, stop: &CancellationToken) -> Result<Self, BoxError> {
        let others = Router::new()
            .route("/livez", get("ok\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics))
            .route("/health", get(cstp::health).options(cstp::preflight))
            .route("/.well-known/agent.json", get(cstp::agent_card).options(cstp::preflight))
            .route("/cstp", get(wrong_method).options(cstp::preflight))
            .route("/cstp/", options(cstp::preflight))
            .route("/sse", any(old_transport))
            .merge(super::hooks::routes())
            .merge(status::routes(sidecar, stop))
            // An unknown route is not forwarded, because it might write without the cache knowing.
            .fallback((StatusCode::NOT_FOUND, Json(json!({"detail": "Not Found"}))))
            .with_state(sidecar.clone());
        let mcp = mcp::Door::new(HttpProxy::new(sidecar, stop)?);
        Ok(Self {
            sidecar: sidecar.clone(),
            grpc: Grpc::new(sidecar, stop)?,
            mcp,
            cors: Cors::new(sidecar),
            others,
        })
    }

    pub async fn handle(&self, request: Request<Incoming>) -> Response {
        if request.headers().contains_key(header::ORIGIN) && !body::is_grpc(&request) {
            return Box::pin(self.cors.around(request, |request| self.route(request))).await;
        }
        self.route(request).await
    }

    /// The other doors' futures are boxed. Each request's future is as large as its largest branch,
    /// and is copied several times.
    async fn route(&self, request: Request<Incoming>) -> Response {
        match (request.method(), request.uri().path()) {
            (&Method::POST, "/cstp" | "/cstp/") => cstp::call(&self.sidecar, request).await,
            (_, "/mcp" | "/mcp/") => Box::pin(self.mcp.handle(request)).await,
            _ if body::is_grpc(&request) => {
                match access::grpc(&self.sidecar.settings, request.uri(), request.headers()) {
                    Ok(()) => Box::pin(self.grpc.handle(request)).await,
                    Err(denied) => tonic::Status::from(denied).into_http(),
                }
            }
            (method, path) if mcp::is_login(method, path) => {
                Box::pin(self.mcp.login(request)).await
            }
            _ => match refuse_lookalike(&request) {
                Some(refusal) => refusal,
                None => Box::pin(self.others.clone().oneshot(request.map(Body::new)))
                    .await
                    .into_response(),
            },
        }
    }
}

/// Returns a clear refusal for a request that looks meant for gRPC but cannot be served as gRPC,
/// such as gRPC-Web or a call over HTTP/1.1.
fn refuse_lookalike<B>(request: &Request<B>) -> Option<Response> {
    let kind = request.headers().get(header::CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
    let path = request.uri().path();
    if !kind.starts_with(b"application/grpc") && !path.starts_with("/cstp.cache.v1.") {
        return None;
    }
    let cause = "gRPC is served only as application/grpc (protobuf), by POST, over HTTP/2";
    let mut response: Response = tonic::Status::internal(cause).into_http();
    *response.status_mut() = StatusCode::UNSUPPORTED_MEDIA_TYPE;
    if request.method() != Method::POST {
        *response.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
        response.headers_mut().insert(header::ALLOW, HeaderValue::from_static("POST"));
    }
    Some(response)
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

async fn old_transport() -> impl IntoResponse {
    let detail = "the HTTP+SSE transport of MCP is not served; use streamable HTTP at /mcp";
    (StatusCode::NOT_FOUND, Json(json!({"detail": detail})))
}

async fn wrong_method() -> impl IntoResponse {
    (
        StatusCode::METHOD_NOT_ALLOWED,
        [(header::ALLOW, "POST")],
        Json(json!({"detail": "Method Not Allowed"})),
    )
}
