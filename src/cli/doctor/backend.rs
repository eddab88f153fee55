//! Checks the backend and the caller's token, with calls that leave no trace there.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use serde_json::Value;

use super::{Finding, network};
use crate::{
    BoxError,
    cache::Clock,
    cli::remote::{self, Remote, RemoteError, TIMEOUT},
    config::{Settings, Sources},
    server::is_own_address,
    sidecar::refusal::Refusal,
    upstream::{Failure, Outgoing, RetryPolicy, Upstream, headers, mcp::Endpoint},
};

const MEND: &str = "start the CSTP server, or set CSTP_QUERY_CACHE_UPSTREAM to its base URL";
const MEND_BEHIND_SIDECAR: &str =
    "start or restart that server; doctor tells more if you give it the sidecar's --upstream";

/// How the checks reach a backend that has answered.
pub enum Reached<'a> {
    Directly(Box<Upstream>),
    Through(&'a Remote),
}

/// Checks the backend, and returns the way to it if it answers.
///
/// If this command was given no `upstream`, it checks the running sidecar's backend. It asks through
/// the sidecar, because that backend's URL may not work from here, as when the sidecar is in a
/// container. If the URL is the default one, it asks directly, which allows more checks.
pub async fn check<'a>(
    sidecar: Option<&'a Remote>,
    sources: &Sources,
    settings: &Settings,
) -> (Finding, Option<Reached<'a>>) {
    if let Some(sidecar) = sidecar.filter(|_| !sources.is_given("upstream")) {
        let url = sidecar.upstream().await;
        if url.as_ref() != Some(&settings.upstream) {
            return through(sidecar, url.as_deref().unwrap_or("its server")).await;
        }
    }
    let (finding, upstream) = directly(settings).await;
    (finding, upstream.map(|upstream| Reached::Directly(upstream.into())))
}

/// Asks for the backend's `/health`, which the sidecar forwards. `name` stands for the backend.
async fn through<'a>(sidecar: &'a Remote, name: &str) -> (Finding, Option<Reached<'a>>) {
    let cause = match sidecar.get("/health").await {
        Ok(reply) if reply.status().is_success() => {
            let finding = Finding::fine(format!("the sidecar reaches {name}"));
            return (finding, Some(Reached::Through(sidecar)));
        }
        Ok(reply) => remote::failure(reply.status(), reply.body()),
        Err(error) => cause_behind_sidecar(error),
    };
    let what = format!("the sidecar's health check of {name} failed: {cause}");
    (Finding::fault(what, MEND_BEHIND_SIDECAR), None)
}

/// The sidecar has just answered calls of its own, so a silence now is the backend's.
fn cause_behind_sidecar(error: RemoteError) -> String {
    match error {
        RemoteError::TimedOut(_, limit) => format!("the server did not answer within {limit:?}"),
        error => error.to_string(),
    }
}

/// Asks the backend for its `/health`, and returns a client for the later checks if it answers.
async fn directly(settings: &Settings) -> (Finding, Option<Upstream>) {
    if is_own_address(&settings.upstream, &settings.listen) {
        return (Finding::fault(Refusal::Loop, MEND), None);
    }
    let url = format!("{}/health", settings.upstream);
    let asked = async {
        let upstream = impatient(settings)?;
        let reply = send(&upstream, Method::GET, &url, &HeaderMap::new(), String::new()).await?;
        Ok::<_, BoxError>((reply, upstream))
    };
    match asked.await {
        Ok((reply, upstream)) if reply.status().is_success() => {
            (network::reached(&format!("{} is up", settings.upstream), &reply), Some(upstream))
        }
        Ok((reply, _)) => {
            (Finding::fault(format!("{url} answered {}", reply.status()), MEND), None)
        }
        Err(error) => (network::failure(error, MEND), None),
    }
}

pub async fn token(backend: Option<&Reached<'_>>, settings: &Settings) -> Finding {
    let mend = "set CSTP_TOKEN to a token that the server accepts";
    let (token, backend) = match (remote::caller_token(), backend) {
        (Err(error), _) => return Finding::fault(error, mend),
        (Ok(None), _) => return Finding::skipped("not checked: CSTP_TOKEN is not set"),
        (_, None) => return Finding::skipped("not checked: it needs the backend"),
        (Ok(Some(token)), Some(backend)) => (token, backend),
    };
    // Unlike a search, this read does not enter the token's deliberation trail.
    let body = crate::jsonrpc::request(1, "cstp.listGuardrails", "{}");
    let headers = HeaderMap::from_iter([(header::AUTHORIZATION, token)]);
    let (sent, mend_backend) = match backend {
        Reached::Directly(upstream) => {
            let url = format!("{}/cstp", settings.upstream);
            (send(upstream, Method::POST, &url, &headers, body).await, MEND)
        }
        Reached::Through(sidecar) => {
            let sent = sidecar.call(body, headers, TIMEOUT).await;
            (sent.map_err(|error| cause_behind_sidecar(error).into()), MEND_BEHIND_SIDECAR)
        }
    };
    let reply = match sent {
        Ok(reply) => reply,
        Err(error) => return Finding::fault(error, mend_backend),
    };
    let json: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
    let said = remote::failure(reply.status(), reply.body());
    match reply.status() {
        StatusCode::OK if json.get("result").is_some() => {
            Finding::fine("the backend accepts CSTP_TOKEN")
        }
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
            Finding::fault(format!("the backend refuses CSTP_TOKEN: {said}"), mend)
        }
        _ => Finding::fault(
            format!("the backend does not answer as a CSTP server: {said}"),
            mend_backend,
        ),
    }
}

/// Checks only that the MCP endpoint answers, and by which transport, because a handshake would
/// leave a session behind. Returns a client for the later checks if it does.
pub async fn mcp(settings: &Settings) -> (Finding, Option<Upstream>) {
    let Some(url) = &settings.mcp_upstream else {
        return (Finding::skipped("no endpoint of its own is set"), None);
    };
    let asked = async {
        let (upstream, endpoint) = (impatient(settings)?, Endpoint::new(settings)?);
        let reply =
            send(&upstream, Method::OPTIONS, &url.to_string(), &HeaderMap::new(), String::new())
                .await?;
        let accept = [(header::ACCEPT, HeaderValue::from_static("text/event-stream"))];
        let stream =
            endpoint.request(Method::GET, None, HeaderMap::from_iter(accept), Bytes::new());
        match endpoint.open(&upstream, stream, RetryPolicy::Never, upstream.deadline()).await {
            Err(error) if matches!(error.failure, Failure::Unreachable(_)) => Err(error.into()),
            _ => Ok::<_, BoxError>((reply, upstream)),
        }
    };
    let mend = "start the MCP server, or correct CSTP_QUERY_CACHE_MCP_UPSTREAM";
    let (reply, upstream) = match asked.await {
        Ok(reached) => reached,
        Err(error) => return (network::failure(error, mend), None),
    };
    let finding = match reply.status() {
        status if status == StatusCode::NOT_FOUND || status.is_server_error() => {
            Finding::warning(format!("the endpoint answers OPTIONS with {status}"), mend)
        }
        _ => network::reached("the endpoint can be reached", &reply),
    };
    (finding, Some(upstream))
}

/// A client with a short time-out, so that a silent server does not hold up the report.
fn impatient(settings: &Settings) -> Result<Upstream, BoxError> {
    let brief = Settings { timeout: settings.timeout.min(TIMEOUT), ..settings.clone() };
    Ok(Upstream::new(&brief, Clock::default(), Arc::default())?)
}

async fn send(
    upstream: &Upstream,
    method: Method,
    url: &str,
    headers: &HeaderMap,
    body: String,
) -> Result<Response<Bytes>, BoxError> {
    let headers = headers::forwarded(headers);
    let call = Outgoing { method, uri: url.parse()?, headers, body: body.into(), circuit: None };
    let reply = upstream.send(&call, RetryPolicy::Never, upstream.deadline()).await?;
    Ok(reply.map(|content| content.whole().cloned().unwrap_or_default()))
}
