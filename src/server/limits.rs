//! The limits on connections, calls and headers. `docs/operations.md` lists them for users.

use std::time::Duration;

use axum::response::Response;
use http::{HeaderValue, Request, StatusCode, Version, header};
use hyper_util::{rt::TokioExecutor, server::conn::auto};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tonic::Status;

use super::{body, reply};
use crate::{config::Settings, jsonrpc};

const MAX_HEAD: usize = 16 << 10;
const MAX_HEADERS: usize = 100;
const MAX_STREAMS: u32 = 256;
/// How many streams a client may have reset before the sidecar got to look at them. Past this, the
/// connection is taken for a flood of resets and is closed. An honest client can cancel all of its
/// streams in one packet, and then the calls that were queued behind them, so this is several
/// times [`MAX_STREAMS`].
const MAX_UNSEEN_RESETS: usize = 4 * MAX_STREAMS as usize;
/// HTTP/2's flow-control window: how many bytes a client may send ahead of what the sidecar has
/// read.
const WINDOW: u32 = 256 << 10;
const MIN_CALLS: usize = 4096;
/// How many connections over the limit may be open at once in order to be told so. Any more are
/// closed without a reply.
pub const MAX_TURNED_AWAY: usize = 64;
/// How long such a connection has to send a request and read the refusal.
pub const TURN_AWAY_TIME: Duration = Duration::from_millis(500);
/// File descriptors set aside for logs, Redis, the SQLite file and the like.
const SPARE_FILES: usize = 128;

/// The limit for which a request is refused before it is routed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OverLimit {
    #[error("the request's headers pass the limit of {MAX_HEADERS} fields or 16 KiB")]
    Head,
    #[error("too many connections are open (CSTP_QUERY_CACHE_MAX_CONNECTIONS)")]
    Connections,
    #[error("too many calls are in progress")]
    Calls,
}

impl OverLimit {
    /// The refusal, in the request's own protocol.
    pub fn response<B>(self, request: &Request<B>) -> Response {
        if body::is_grpc(request) {
            return Status::resource_exhausted(self.to_string()).into_http();
        }
        let status = match self {
            Self::Head => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            Self::Connections | Self::Calls => StatusCode::SERVICE_UNAVAILABLE,
        };
        let mut response = reply::json(status, jsonrpc::error("null", jsonrpc::NO_ANSWER, &self));
        if request.version() < Version::HTTP_2 {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }
}

/// Configures HTTP/1.1 and HTTP/2 with these limits.
pub fn protocols() -> auto::Builder<TokioExecutor> {
    let mut builder = auto::Builder::new(TokioExecutor::new());
    // hyper's limits on headers are set to twice ours, and only bound its buffers. `check_head`
    // applies the exact limit, because it can answer with a clear message.
    builder.http1().max_buf_size(2 * MAX_HEAD);
    builder
        .http2()
        .max_header_list_size(2 * MAX_HEAD as u32)
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_UNSEEN_RESETS)
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(WINDOW);
    builder
}

pub fn check_head<B>(request: &Request<B>) -> Result<(), OverLimit> {
    let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    let fields = request.headers().iter().map(|(name, value)| name.as_str().len() + value.len());
    let fits = request.headers().len() <= MAX_HEADERS && target + fields.sum::<usize>() <= MAX_HEAD;
    fits.then_some(()).ok_or(OverLimit::Head)
}

/// The most calls that may be in progress. It grows with the settings, so that it never refuses a
/// call for which the backend's queue has room.
pub fn max_calls(settings: &Settings) -> usize {
    MIN_CALLS.max(settings.max_connections + settings.concurrency + settings.queue)
}

/// Raises the process's limit on open files to fit the settings. With the usual 1024, clients could
/// take every descriptor, and leave none for calls to the backend.
pub fn make_room_for_connections(settings: &Settings) {
    let needed = settings.max_connections + MAX_TURNED_AWAY + settings.concurrency + SPARE_FILES;
    let (needed, limit) = (needed as u64, getrlimit(Resource::Nofile));
    if limit.current.is_none_or(|current| current >= needed) {
        return;
    }
    let reachable = limit.maximum.map_or(needed, |maximum| maximum.min(needed));
    let raised = setrlimit(Resource::Nofile, Rlimit { current: Some(reachable), ..limit });
    if raised.is_err() || reachable < needed {
        tracing::warn!(
            "CSTP_QUERY_CACHE_MAX_CONNECTIONS needs {needed} open files; raise `ulimit -n`"
        );
    }
}
