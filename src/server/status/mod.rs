//! The status page at `/`, and the data that it shows.

mod history;

use std::{borrow::Cow, sync::Arc};

use axum::{
    Json, Router,
    extract::{Request, State},
    middleware::{self, Next},
    response::{Html, IntoResponse, Response},
    routing::get,
};
use http::{HeaderValue, StatusCode, header};
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use self::history::{FIRST_STEP, History, Point};
use super::access::{self, Denied};
use crate::{
    cache::{Family, Time},
    sidecar::Sidecar,
    stats::{Recent, Totals},
};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'";
/// The length of the longest JSON escape, which is a surrogate pair.
const LONGEST_ESCAPE: usize = r"\ud83d\ude00".len();

struct Page {
    sidecar: Arc<Sidecar>,
    started: Time,
    history: Mutex<History>,
}

/// What the page fetches. It is serialised from structs, because building a `serde_json::Value`
/// takes many small allocations, which are slow when a large cache has filled the heap.
#[derive(Serialize)]
struct Data<'a> {
    version: &'static str,
    uptime_s: u64,
    upstream: &'a str,
    ttl_s: f64,
    max: usize,
    cache: Value,
    history: Vec<PointData>,
    recent: Vec<CallData<'a>>,
}

#[derive(Serialize)]
struct PointData {
    ago_s: f64,
    hits: u64,
    misses: u64,
    saved_s: f64,
}

#[derive(Serialize)]
struct CallData<'a> {
    ago_s: u64,
    name: &'a str,
    text: Cow<'a, str>,
    outcome: &'static str,
    why: &'static str,
    similarity: Option<f32>,
    saved_s: f64,
}

/// Returns the page's routes, and starts a task that samples the history until `stop` is cancelled.
pub fn routes<S>(sidecar: &Arc<Sidecar>, stop: &CancellationToken) -> Router<S> {
    let first = sample(sidecar);
    let history = Mutex::new(History::new(first));
    let page = Arc::new(Page { sidecar: sidecar.clone(), started: first.at, history });
    tokio::spawn(stop.clone().run_until_cancelled_owned(page.clone().sample_forever()));

    let asset =
        |kind: &'static str, text: &'static str| get(([(header::CONTENT_TYPE, kind)], text));
    Router::new()
        .route("/", get(Html(include_str!("page.html"))))
        .route("/status/page.css", asset("text/css; charset=utf-8", include_str!("page.css")))
        .route("/status/page.js", asset("text/javascript; charset=utf-8", include_str!("page.js")))
        .route("/status/icon.svg", asset("image/svg+xml", include_str!("icon.svg")))
        .route("/status/data.json", get(data))
        .route_layer(middleware::from_fn_with_state(sidecar.clone(), guard))
        .with_state(page)
}

impl Page {
    async fn sample_forever(self: Arc<Self>) {
        loop {
            tokio::time::sleep(FIRST_STEP).await;
            let point = sample(&self.sidecar);
            self.history.lock().offer(point);
        }
    }
}

fn sample(sidecar: &Sidecar) -> Point {
    let Totals { hits, misses, saved } = sidecar.stats.totals();
    Point { at: sidecar.clock.now(), hits, misses, saved }
}

async fn guard(State(sidecar): State<Arc<Sidecar>>, request: Request, next: Next) -> Response {
    let allowed = access::admin_over_http(&sidecar.settings, request.uri(), request.headers());
    let response = match allowed {
        Ok(()) => next.run(request).await,
        Err(denied) => refusal(denied),
    };
    let headers = [
        ("content-security-policy", POLICY),
        ("cache-control", "no-store"),
        ("x-content-type-options", "nosniff"),
        ("referrer-policy", "no-referrer"),
        ("cross-origin-resource-policy", "same-origin"),
    ];
    (headers, response).into_response()
}

fn refusal(denied: Denied) -> Response {
    if denied != Denied::Token {
        return (denied.status(), format!("{denied}\n")).into_response();
    }
    let challenge = HeaderValue::from_static(r#"Basic realm="cstp-cache", charset="UTF-8""#);
    let text = format!("{denied}\nIn a browser, give it as the password, with any user name.\n");
    (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, challenge)], text).into_response()
}

async fn data(State(page): State<Arc<Page>>) -> Response {
    let (sidecar, settings) = (&page.sidecar, &page.sidecar.settings);
    let mut points: Vec<_> = page.history.lock().points().collect();
    let (now, calls) = (sample(sidecar), sidecar.stats.recent());
    points.push(now);
    let history = points.iter().map(|point| PointData {
        ago_s: now.at.since(point.at).as_secs_f64(),
        hits: point.hits,
        misses: point.misses,
        saved_s: point.saved.as_secs_f64(),
    });
    let data = Data {
        version: env!("CARGO_PKG_VERSION"),
        uptime_s: now.at.since(page.started).as_secs(),
        upstream: &settings.upstream,
        ttl_s: settings.ttl.as_secs_f64(),
        max: settings.max,
        cache: sidecar.snapshot().to_json(),
        history: history.collect(),
        recent: calls.iter().map(|call| recent(call, now.at)).collect(),
    };
    Json(data).into_response()
}

fn recent(call: &Recent, now: Time) -> CallData<'_> {
    let is_escaped = call.label.family != Family::Namespace && call.text.contains('\\');
    CallData {
        ago_s: now.since(call.at).as_secs(),
        name: &call.label.name,
        text: if is_escaped { unescape(&call.text).into() } else { call.text.as_str().into() },
        outcome: call.status.outcome.name(),
        why: call.status.why.describe(),
        similarity: call.status.similarity,
        saved_s: call.status.saved.as_secs_f64(),
    }
}

/// Decodes the inside of a JSON string. It may have been cut off in the middle of an escape, which
/// is then left out.
fn unescape(body: &str) -> String {
    let mut starts = (0..LONGEST_ESCAPE).filter_map(|cut| body.get(..body.len().checked_sub(cut)?));
    let text = starts.find_map(|start| serde_json::from_str(&format!("\"{start}\"")).ok());
    text.unwrap_or_else(|| body.to_owned())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_text_cut_anywhere_reads_as_the_start_of_the_whole() {
        let body = r#"a\"b\n\u00e9\ud83d\ude00\\z"#;
        assert_eq!(super::unescape(body), "a\"b\né😀\\z");
        for end in 0..body.len() {
            assert!(super::unescape(body).starts_with(&super::unescape(&body[..end])), "{end}");
        }
    }
}
