//! A JSON-RPC and gRPC client with one token.

use bytes::Bytes;
use cstp_cache::internal::proto::{cache_client::CacheClient, decisions_client::DecisionsClient};
use http::{HeaderMap, Method, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::TokioExecutor,
};
use serde_json::{Value, json};
use tokio::task::JoinHandle;
use tonic::transport::Channel;

use super::soon;

#[derive(Clone)]
pub struct Client {
    pub url: String,
    headers: HeaderMap,
    http: legacy::Client<HttpConnector, Full<Bytes>>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub text: String,
}

/// The body of a call to `cstp.<method>`.
pub fn request(method: &str, params: impl std::fmt::Display) -> String {
    format!(r#"{{"jsonrpc":"2.0","id":1,"method":"cstp.{method}","params":{params}}}"#)
}

impl Client {
    pub fn new(url: &str, token: Option<&str>) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.set_nodelay(true);
        let http = legacy::Client::builder(TokioExecutor::new()).build(tcp);
        let client = Self { url: url.to_owned(), headers: HeaderMap::new(), http };
        let client = client.with("content-type", "application/json");
        token.map_or(client.clone(), |token| client.with_token(token))
    }

    pub fn with(&self, header: &'static str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.insert(header, value.parse().unwrap());
        client
    }

    pub fn with_token(&self, token: &str) -> Self {
        self.with("authorization", &format!("Bearer {token}"))
    }

    pub async fn call(&self, method: &str, params: impl std::fmt::Display) -> Reply {
        self.post("/cstp", request(method, params)).await
    }

    /// A call that runs beside the test. Aborting it hangs up.
    pub fn spawn(&self, method: &str, params: impl std::fmt::Display) -> JoinHandle<Reply> {
        let (client, body) = (self.clone(), request(method, params));
        tokio::spawn(async move { client.post("/cstp", body).await })
    }

    pub async fn search(&self, query: &str) -> Reply {
        self.call("queryDecisions", json!({"query": query})).await
    }

    /// Records a decision, and returns its id.
    pub async fn record(&self, decision: &str, category: &str) -> String {
        let params =
            json!({"decision": decision, "category": category, "stakes": "low", "confidence": 0.8});
        self.call("recordDecision", params).await.result()["id"].as_str().unwrap().to_owned()
    }

    pub async fn get(&self, path: &str) -> Reply {
        self.send(Method::GET, path, Bytes::new()).await
    }

    pub async fn post(&self, path: &str, body: impl Into<Bytes>) -> Reply {
        self.send(Method::POST, path, body.into()).await
    }

    pub async fn send(&self, method: Method, path: &str, body: Bytes) -> Reply {
        self.try_send(method, path, body).await.unwrap()
    }

    /// `None` if no whole reply came.
    pub async fn try_send(&self, method: Method, path: &str, body: Bytes) -> Option<Reply> {
        let request = http::Request::builder().method(method).uri(format!("{}{path}", self.url));
        let mut request = request.body(Full::new(body)).unwrap();
        *request.headers_mut() = self.headers.clone();
        let (head, body) = soon(self.http.request(request)).await.ok()?.into_parts();
        let body = soon(body.collect()).await.ok()?.to_bytes();
        let text = match head.headers.contains_key("content-encoding") {
            true => String::from_utf8_lossy(&body).into_owned(),
            false => String::from_utf8(body.into()).expect("the reply is not UTF-8"),
        };
        Some(Reply { status: head.status, headers: head.headers, text })
    }

    pub fn channel(&self) -> Channel {
        Channel::from_shared(self.url.clone()).unwrap().connect_lazy()
    }

    pub fn decisions(&self) -> DecisionsClient<Channel> {
        DecisionsClient::new(self.channel())
    }

    pub fn cache(&self) -> CacheClient<Channel> {
        CacheClient::new(self.channel())
    }

    /// A gRPC request with this client's headers as metadata.
    pub fn grpc<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        *request.metadata_mut() = tonic::metadata::MetadataMap::from_headers(self.headers.clone());
        request
    }
}

impl Reply {
    /// The `Cache-Status` header.
    pub fn cache(&self) -> &str {
        self.headers.get("cache-status").map_or("", |value| value.to_str().unwrap())
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    #[track_caller]
    pub fn result(&self) -> Value {
        self.json().get("result").unwrap_or_else(|| panic!("no result: {self:?}")).clone()
    }

    /// The result without the fields that differ from call to call.
    #[track_caller]
    pub fn timeless(&self) -> Value {
        let mut result = self.result();
        result.as_object_mut().unwrap().retain(|name, _| !name.starts_with("queryTime"));
        result
    }

    #[track_caller]
    pub fn error_message(&self) -> String {
        self.json()["error"]["message"]
            .as_str()
            .unwrap_or_else(|| panic!("no error: {self:?}"))
            .to_owned()
    }
}
