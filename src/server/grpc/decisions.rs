//! The `Decisions` service. Each RPC is turned into the JSON-RPC request that it stands for, so
//! gRPC and JSON-RPC callers share entries.
//!
//! Protobuf fields can be joined end to end. So a hit's response is the few fields that differ for
//! each caller, followed by bytes that were encoded once and kept with the entry.

use std::{sync::Arc, time::Duration};

use axum::response::Response;
use bytes::Bytes;
use http::{Request, StatusCode, header};
use prost::{Message, encoding};
use prost_reflect::{DescriptorPool, DynamicMessage, MessageDescriptor};
use tokio::time::timeout;
use tonic::{Status, metadata::MetadataValue};

use super::{frame, status, transcode};
use crate::{
    BoxError,
    budget::{self, Reservation},
    engine::Hit,
    json::{Json, Object},
    jsonrpc::{self, Payload},
    proto::{CacheInfo, CallRequest, decisions_server::SERVICE_NAME},
    server::body::{BodyError, Incoming},
    sidecar::{Sidecar, cstp::ReplyBody},
    upstream::Content,
};

const RESULT_JSON_FIELD: u32 = 1;

pub struct Decisions {
    sidecar: Arc<Sidecar>,
    methods: Vec<Method>,
}

pub struct Method {
    path: String,
    /// The number of the response's `cache` field.
    cache_field: u32,
    /// It is `None` for the `Call` RPC, whose messages carry plain JSON.
    typed: Option<Typed>,
}

/// What is needed to convert one RPC's typed messages to and from JSON.
struct Typed {
    /// The server's name for the method.
    name: String,
    request: MessageDescriptor,
    response: MessageDescriptor,
    /// The number of the response's field that repeats the caller's text.
    echo_field: Option<u32>,
}

impl Decisions {
    pub fn new(sidecar: Arc<Sidecar>, descriptors: &DescriptorPool) -> Result<Self, BoxError> {
        let service =
            descriptors.get_service_by_name(SERVICE_NAME).ok_or("no Decisions service")?;
        let methods = service.methods().map(|rpc| {
            let field = |name| rpc.output().get_field_by_name(name).map(|field| field.number());
            let (initial, rest) = rpc.name().split_at(1);
            let typed = (rpc.name() != "Call").then(|| Typed {
                name: format!("cstp.{}{rest}", initial.to_lowercase()),
                request: rpc.input(),
                response: rpc.output(),
                echo_field: field("query"),
            });
            let cache_field = field("cache").ok_or("a response has no cache field")?;
            Ok(Method { path: format!("/{SERVICE_NAME}/{}", rpc.name()), cache_field, typed })
        });
        Ok(Self { sidecar, methods: methods.collect::<Result<_, BoxError>>()? })
    }

    pub fn method(&self, path: &str) -> Option<&Method> {
        self.methods.iter().find(|method| method.path == path)
    }

    pub async fn handle(
        &self,
        method: &Method,
        request: Request<Incoming>,
    ) -> Result<Response, Status> {
        let (head, body) = request.into_parts();
        let body = Reservation::default()
            .tie_to(method.request_body(frame::read(body).await?)?)
            .map_err(BodyError::from)?;
        let reply = self.sidecar.call(&body, &head.headers).await;
        let mut own = Vec::with_capacity(128);
        encoding::message::encode(method.cache_field, &CacheInfo::from(reply.status), &mut own);
        let response = match reply.body {
            ReplyBody::Answer { hit, text } => self.encode_hit(method, &hit, text, own),
            ReplyBody::Forwarded(response) => {
                Box::pin(method.encode_forwarded(response, own, self.sidecar.settings.timeout))
                    .await
            }
            ReplyBody::Failed(error) => Err(error.into()),
            ReplyBody::Refused(refusal) => Err(refusal.into()),
        };
        response.map_err(|mut error| {
            let status = MetadataValue::from_static(reply.status.outcome.header());
            error.metadata_mut().insert("cache-status", status);
            error
        })
    }

    /// Builds the response for a hit. `own` holds the encoded fields that belong to this caller
    /// alone.
    fn encode_hit(
        &self,
        method: &Method,
        hit: &Hit,
        text: &str,
        mut own: Vec<u8>,
    ) -> Result<Response, Status> {
        let answer = &hit.answer;
        if answer.negative {
            return Err(Json::parse(&answer.body)
                .map_or_else(|_| Status::not_found("not found"), status::from_rpc_error));
        }
        let Some(typed) = &method.typed else {
            let [start, middle, end] = answer.parts(text.as_bytes());
            transcode::open_field(
                RESULT_JSON_FIELD,
                start.len() + middle.len() + end.len(),
                &mut own,
            );
            return Ok(frame::respond([&own, start, middle, end], &answer.body));
        };
        let text = Json::parse(text.as_bytes()).ok().and_then(Json::string);
        if let (Some(field), Some(text), Some(_)) = (typed.echo_field, text, &answer.echo) {
            transcode::encode_bytes(field, text.as_bytes(), &mut own);
        }
        // The encoding is kept for later hits, so it must not hold any caller's text. Putting null
        // there leaves that field out.
        let encode = || typed.encode(&answer.parts(b"null").concat());
        let encoded = self.sidecar.engine.encoded(hit, encode)?;
        Ok(frame::respond([&own, &encoded, &[], &[]], &encoded))
    }
}

impl Method {
    fn request_body(&self, message: Bytes) -> Result<Bytes, Status> {
        let undecodable = |error| Status::invalid_argument(format!("bad request message: {error}"));
        let Some(typed) = &self.typed else {
            let call = CallRequest::decode(message).map_err(undecodable)?;
            return request_body(&call.method, &call.params_json);
        };
        let message =
            DynamicMessage::decode(typed.request.clone(), message).map_err(undecodable)?;
        let mut params = Vec::with_capacity(256);
        transcode::write_json(&message, &mut params)?;
        Ok(jsonrpc::request(1, &typed.name, String::from_utf8_lossy(&params)).into())
    }

    /// Builds the response from the backend's reply. A gRPC message starts with its length, so the
    /// reply must be read whole first. That puts limits on its size and time that JSON-RPC callers
    /// do not have.
    async fn encode_forwarded(
        &self,
        response: http::Response<Content>,
        mut own: Vec<u8>,
        wait: Duration,
    ) -> Result<Response, Status> {
        let (head, content) = response.into_parts();
        let length = head.headers.get(header::CONTENT_LENGTH);
        let length = length.and_then(|length| length.to_str().ok()?.parse().ok());
        let body = timeout(wait, content.collect(length)).await.map_err(|_| {
            Status::deadline_exceeded("a large reply did not arrive, or find room, in time")
        })?;
        let body = body.map_err(|error| {
            Status::unavailable(format!("the backend's reply broke off: {error}"))
        })?;
        let body = body.ok_or_else(|| {
            Status::resource_exhausted("the reply is larger than the limit of 64 MiB; use JSON-RPC")
        })?;
        let result = match Payload::parse(&body).filter(|_| head.status == StatusCode::OK) {
            Some(Payload::Result(result)) => result.raw().as_bytes(),
            Some(Payload::Error(error)) => return Err(status::from_rpc_error(error)),
            None => return Err(status::from_http(head.status, &body)),
        };
        let Some(typed) = &self.typed else {
            transcode::open_field(RESULT_JSON_FIELD, result.len(), &mut own);
            return Ok(frame::respond([&own, result, &[], &[]], &body));
        };
        let encoded = budget::inherit(typed.encode(result)?.into(), &body);
        Ok(frame::respond([&own, &encoded, &[], &[]], &encoded))
    }
}

impl Typed {
    fn encode(&self, result: &[u8]) -> Result<Vec<u8>, Status> {
        let result = Object::parse(result).ok_or_else(|| {
            Status::internal("the backend's result is not a JSON object; use Call")
        })?;
        Ok(transcode::encode(&self.response, &result))
    }
}

/// The JSON-RPC request for a method's full name and its parameters.
pub fn request_body(method: &str, params_json: &[u8]) -> Result<Bytes, Status> {
    // Parse the parameters before pasting them in. Otherwise they could close the object and add
    // members, such as another method, to the request.
    let params =
        Json::parse(if params_json.is_empty() { b"{}" } else { params_json }).map_err(|error| {
            Status::invalid_argument(format!("params_json is not valid JSON: {error}"))
        })?;
    Ok(jsonrpc::request(1, method, params.raw()).into())
}
