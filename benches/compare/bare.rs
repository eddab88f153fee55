//! The ceilings: the least that hyper and tonic can do, which is to return a ready reply.

use std::convert::Infallible;

use bytes::Bytes;
use cstp_cache::internal::proto::{CallRequest, CallResponse};
use http::{HeaderValue, header::CONTENT_TYPE};
use http_body_util::Full;
use hyper::{
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpListener;
use tonic::{Request, Response, Status, server::Grpc};
use tonic_prost::ProstCodec;

/// The arguments that make the benchmark's binary one of these servers.
pub const HYPER: &str = "serve-bare-hyper";
pub const TONIC: &str = "serve-bare-tonic";

/// It does not look at the request.
pub async fn serve_hyper(address: &str) {
    let reply = crate::origin::reply();
    let service = service_fn(move |_| {
        let mut response = http::Response::new(Full::new(reply.clone()));
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        std::future::ready(Ok::<_, Infallible>(response))
    });
    let listener = TcpListener::bind(address).await.unwrap();
    while let Ok((stream, _)) = listener.accept().await {
        stream.set_nodelay(true).unwrap();
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service.clone()));
    }
}

pub async fn serve_tonic(address: &str, size: usize) {
    let reply = CallResponse { result_json: Bytes::from(vec![b'x'; size]), cache: None };
    let unary = tower::service_fn(move |_: Request<CallRequest>| {
        std::future::ready(Ok::<_, Status>(Response::new(reply.clone())))
    });
    let service = service_fn(move |request| {
        let unary = unary.clone();
        async { Ok::<_, Infallible>(Grpc::new(ProstCodec::default()).unary(unary, request).await) }
    });
    let listener = TcpListener::bind(address).await.unwrap();
    while let Ok((stream, _)) = listener.accept().await {
        stream.set_nodelay(true).unwrap();
        tokio::spawn(
            http2::Builder::new(TokioExecutor::new())
                .serve_connection(TokioIo::new(stream), service.clone()),
        );
    }
}
