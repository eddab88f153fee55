//! The least that a tonic service can do: return a reply of a given size that is already made.

use std::convert::Infallible;

use bytes::Bytes;
use cstp_cache::internal::proto::{CallRequest, CallResponse};
use hyper::{server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpListener;
use tonic::{Request, Response, Status, server::Grpc};
use tonic_prost::ProstCodec;

/// The argument that makes the benchmark's binary this server.
pub const ROLE: &str = "serve-bare-tonic";

pub async fn serve(address: &str, size: usize) {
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
