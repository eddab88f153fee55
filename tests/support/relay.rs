//! A relay in front of a backend. It records each request, and can hold, fail or answer it.

use std::{collections::VecDeque, io, sync::Arc};

use bytes::Bytes;
use http::{HeaderMap, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioIo},
};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::Semaphore;

use super::{loopback, soon};

#[derive(Clone)]
pub struct Relay(Arc<Shared>);

struct Shared {
    url: String,
    backend: String,
    client: Client<HttpConnector, Full<Bytes>>,
    script: Mutex<VecDeque<(String, Step)>>,
    seen: Mutex<Vec<Seen>>,
}

/// A request that reached the relay.
#[derive(Clone, Debug)]
pub struct Seen {
    /// A CSTP method without its prefix, an MCP tool or method, or else the path.
    pub name: String,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// What to do with one request.
#[derive(Clone)]
pub enum Step {
    /// Wait at the gate, then forward.
    HoldRequest(Gate),
    /// Forward, then keep the reply at the gate.
    HoldReply(Gate),
    /// Answer without the backend, after the gate if there is one.
    Answer(Option<Gate>, u16, String),
    /// Forward, and add a header to the reply.
    AddHeader(&'static str, &'static str),
    /// Forward, then answer with this status instead.
    ApplyAndFail(u16),
    /// Close the connection without forwarding.
    HangUp,
    /// Forward, then close the connection.
    ApplyAndHangUp,
}

#[derive(Clone)]
pub struct Gate {
    arrived: Arc<Semaphore>,
    open: Arc<Semaphore>,
}

impl Relay {
    pub async fn start(backend: &str) -> Self {
        let listener = loopback().await;
        let relay = Self(Arc::new(Shared {
            url: format!("http://{}", listener.local_addr().unwrap()),
            backend: backend.to_owned(),
            // A server may close a connection that is kept, which would fail a later request.
            client: Client::builder(TokioExecutor::new()).pool_max_idle_per_host(0).build_http(),
            script: Mutex::default(),
            seen: Mutex::default(),
        }));
        let served = relay.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                let relay = served.clone();
                // Like the real server, it finishes a request whose client has left.
                let service = service_fn(move |request| {
                    let handled = tokio::spawn(relay.clone().handle(request));
                    async { handled.await? }
                });
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            }
        });
        relay
    }

    pub fn url(&self) -> &str {
        &self.0.url
    }

    /// Sets what happens to the next unscripted request of this name.
    pub fn next(&self, name: &str, step: Step) {
        self.0.script.lock().push_back((name.to_owned(), step));
    }

    pub fn hold_request(&self, name: &str) -> Gate {
        let gate = Gate::default();
        self.next(name, Step::HoldRequest(gate.clone()));
        gate
    }

    pub fn hold_reply(&self, name: &str) -> Gate {
        let gate = Gate::default();
        self.next(name, Step::HoldReply(gate.clone()));
        gate
    }

    /// Answers the next request of this name with a JSON-RPC result.
    pub fn answer(&self, name: &str, result: impl std::fmt::Display) {
        self.next(
            name,
            Step::Answer(None, 200, format!(r#"{{"jsonrpc":"2.0","id":1,"result":{result}}}"#)),
        );
    }

    pub fn fail(&self, name: &str, status: u16) {
        self.next(name, Step::Answer(None, status, r#"{"detail":"scripted failure"}"#.to_owned()));
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.0.seen.lock().clone()
    }

    /// The names of the requests since the last call of this.
    pub fn take_names(&self) -> Vec<String> {
        self.0.seen.lock().drain(..).map(|seen| seen.name).collect()
    }

    pub fn count(&self, name: &str) -> usize {
        self.0.seen.lock().iter().filter(|seen| seen.name == name).count()
    }

    async fn handle(self, request: Request<Incoming>) -> io::Result<Response<Full<Bytes>>> {
        let (mut head, body) = request.into_parts();
        let body = body.collect().await.map_err(io::Error::other)?.to_bytes();
        let name = name(head.uri.path(), &body);
        let step = {
            let mut script = self.0.script.lock();
            script
                .iter()
                .position(|(scripted, _)| *scripted == name)
                .and_then(|at| script.remove(at))
        };
        self.0.seen.lock().push(Seen { name, headers: head.headers.clone(), body: body.clone() });

        head.uri = format!("{}{}", self.0.backend, head.uri).parse().unwrap();
        let forward = async {
            let response = self.0.client.request(Request::from_parts(head, Full::new(body))).await;
            let (mut head, body) = response.map_err(io::Error::other)?.into_parts();
            head.headers.remove("connection");
            Ok(Response::from_parts(
                head,
                Full::new(body.collect().await.map_err(io::Error::other)?.to_bytes()),
            ))
        };
        let answer = |status: u16, body: String| {
            let response = Response::builder().status(StatusCode::from_u16(status).unwrap());
            Ok(response.header("content-type", "application/json").body(Full::from(body)).unwrap())
        };
        match step.map(|(_, step)| step) {
            None => forward.await,
            Some(Step::HoldRequest(gate)) => {
                gate.pass().await;
                forward.await
            }
            Some(Step::HoldReply(gate)) => {
                let reply = forward.await;
                gate.pass().await;
                reply
            }
            Some(Step::Answer(gate, status, body)) => {
                if let Some(gate) = gate {
                    gate.pass().await;
                }
                answer(status, body)
            }
            Some(Step::AddHeader(name, value)) => forward.await.map(|mut reply| {
                reply.headers_mut().insert(name, value.parse().unwrap());
                reply
            }),
            Some(Step::ApplyAndFail(status)) => {
                forward.await.and_then(|_| answer(status, String::new()))
            }
            Some(Step::HangUp) => Err(io::Error::other("scripted hang-up")),
            Some(Step::ApplyAndHangUp) => {
                forward.await.and(Err(io::Error::other("scripted hang-up")))
            }
        }
    }
}

impl Seen {
    pub fn params(&self) -> Value {
        serde_json::from_slice::<Value>(&self.body).unwrap()["params"].take()
    }
}

impl Default for Gate {
    fn default() -> Self {
        Self { arrived: Arc::new(Semaphore::new(0)), open: Arc::new(Semaphore::new(0)) }
    }
}

impl Gate {
    /// Waits until a request stands at the gate.
    pub async fn arrived(&self) {
        soon(self.arrived.acquire()).await.unwrap().forget();
    }

    pub fn open(&self) {
        self.open.close();
    }

    pub async fn pass(&self) {
        self.arrived.add_permits(1);
        let _ = self.open.acquire().await;
    }
}

fn name(path: &str, body: &[u8]) -> String {
    let request: Value = serde_json::from_slice(body).unwrap_or_default();
    let name = match request["method"].as_str() {
        Some("tools/call") => request["params"]["name"].as_str(),
        method => method,
    };
    name.unwrap_or(path).trim_start_matches("cstp.").to_owned()
}
