//! A backend for both protocols, whose way of sending each reply is up to the test.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use http::{Request, request::Parts};
use http_body_util::BodyExt;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;

use crate::support::loopback;

pub struct Peer {
    pub port: u16,
    answered: Arc<Mutex<Vec<String>>>,
}

pub struct Call {
    pub head: Parts,
    /// How many came before it on its connection.
    pub earlier: usize,
    message: Value,
}

impl Peer {
    /// With no reply, the connection is closed and the call does not count.
    pub async fn start(reply: impl Fn(&Call) -> Option<Response> + Send + Sync + 'static) -> Self {
        Self::with_tls(None, reply).await
    }

    pub async fn with_tls(
        tls: Option<TlsAcceptor>,
        reply: impl Fn(&Call) -> Option<Response> + Send + Sync + 'static,
    ) -> Self {
        let listener = loopback().await;
        let peer = Self { port: listener.local_addr().unwrap().port(), answered: Arc::default() };
        let shared = Arc::new((reply, peer.answered.clone(), tls));
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let shared = shared.clone();
                tokio::spawn(async move {
                    let ((reply, answered, tls), count) = (&*shared, &AtomicUsize::new(0));
                    let stream = match tls {
                        Some(tls) => Either::Left(tls.accept(stream).await.ok()?),
                        None => Either::Right(stream),
                    };
                    let service = service_fn(|request: Request<Incoming>| async move {
                        let (head, body) = request.into_parts();
                        let body = body.collect().await.map_err(io::Error::other)?.to_bytes();
                        let message = serde_json::from_slice(&body).unwrap_or_default();
                        let call = Call { head, earlier: count.fetch_add(1, Relaxed), message };
                        let response = reply(&call).ok_or(io::ErrorKind::ConnectionAborted)?;
                        answered.lock().push(call.text().to_owned());
                        io::Result::Ok(response)
                    });
                    http1::Builder::new().serve_connection(TokioIo::new(stream), service).await.ok()
                });
            }
        });
        peer
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// How many calls with this text it has answered.
    pub fn count(&self, text: &str) -> usize {
        self.answered.lock().iter().filter(|answered| *answered == text).count()
    }
}

impl Call {
    pub fn text(&self) -> &str {
        let params = &self.message["params"];
        params["query"].as_str().or(params["arguments"]["query"].as_str()).unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> &str {
        self.head.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// A result that suits any read, write or tool list.
    pub fn result(&self, text: &str) -> String {
        let tool = json!({"name": "search_docs", "annotations": {"readOnlyHint": true}});
        let result = json!({"decisions": [{"id": "1a2b3c4d"}], "tools": [tool], "success": true,
            "content": [{"type": "text", "text": "TEXT"}]});
        let message = json!({"jsonrpc": "2.0", "id": self.message["id"], "result": result});
        message.to_string().replace("TEXT", text)
    }

    pub fn plain(&self) -> Option<Response> {
        Some(json(self.result("ok")))
    }
}

pub fn json(body: impl Into<Body>) -> Response {
    ([("content-type", "application/json")], body.into()).into_response()
}
