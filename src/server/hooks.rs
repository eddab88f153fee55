//! The `Invalidate` and `NotifyWrite` calls as plain HTTP routes, for callers that have no gRPC.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Request, State},
    response::{IntoResponse, Response},
    routing::post,
};
use http::{HeaderValue, StatusCode, header};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json, value::RawValue};

use super::{access, body};
use crate::{
    policy::aside::{Invalid, Target},
    sidecar::Sidecar,
};

// Unknown members are refused. If a misspelt one were ignored, the call could succeed without
// dropping the entries that its caller meant.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Invalidation {
    all: Option<bool>,
    method: Option<String>,
    #[serde(alias = "decisionId")]
    decision_id: Option<String>,
    tool: Option<String>,
    key: Option<EntryKey>,
    tag: Option<String>,
    namespace: Option<String>,
    #[serde(default)]
    tenant: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EntryKey {
    namespace: String,
    params: Option<Box<RawValue>>,
    text: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Notice {
    method: String,
    params: Option<Box<RawValue>>,
    #[serde(default)]
    tenant: String,
}

struct Problem(StatusCode, String);

type HookResult = Result<Json<Value>, Problem>;

pub fn routes() -> Router<Arc<Sidecar>> {
    Router::new().route("/v1/invalidate", post(invalidate)).route("/v1/notify-write", post(notify))
}

async fn invalidate(State(sidecar): State<Arc<Sidecar>>, request: Request) -> HookResult {
    let given: Invalidation = authorized(&sidecar, request).await?;
    let dropped = sidecar.invalidate(given.target()?, &given.tenant).await?;
    Ok(Json(json!({"dropped": dropped})))
}

async fn notify(State(sidecar): State<Arc<Sidecar>>, request: Request) -> HookResult {
    let notice: Notice = authorized(&sidecar, request).await?;
    sidecar.notify_write(&notice.method, bytes(notice.params.as_deref()), &notice.tenant).await?;
    Ok(Json(json!({})))
}

/// Checks that the request may make admin calls, and then parses its JSON body.
async fn authorized<T: DeserializeOwned>(
    sidecar: &Sidecar,
    request: Request,
) -> Result<T, Problem> {
    let (mut head, content) = request.into_parts();
    access::admin_over_http(&sidecar.settings, &head.uri, &head.headers)
        .map_err(|denied| Problem(denied.status(), denied.to_string()))?;
    let content = body::read(&mut head.headers, content).await;
    let content = content.map_err(|error| Problem(error.status(), error.to_string()))?;
    // Without this check, serde would also fill the struct from a JSON array, by position.
    if !content.trim_ascii_start().starts_with(b"{") {
        return Err(Invalid::new("the body", "must be a JSON object").into());
    }
    serde_json::from_slice(&content)
        .map_err(|error| Invalid::new("the body", format!("cannot be read: {error}")).into())
}

fn bytes(params: Option<&RawValue>) -> &[u8] {
    params.map_or(&[], |params| params.get().as_bytes())
}

impl Invalidation {
    fn target(&self) -> Result<Target<'_>, Invalid> {
        let named = [
            self.all.map(Target::All),
            self.method.as_deref().map(Target::Method),
            self.decision_id.as_deref().map(Target::Decision),
            self.tool.as_deref().map(Target::Tool),
            self.tag.as_deref().map(Target::Tag),
            self.namespace.as_deref().map(Target::Namespace),
            self.key.as_ref().map(|key| Target::Key {
                namespace: &key.namespace,
                params: bytes(key.params.as_deref()),
                text: key.text.as_deref(),
            }),
        ];
        let mut named = named.into_iter().flatten();
        match (named.next(), named.next()) {
            (target, None) => Ok(target.unwrap_or(Target::Tenant)),
            _ => Err(Invalid::new("the body", "must name only one target beside the tenant")),
        }
    }
}

impl From<Invalid> for Problem {
    fn from(invalid: Invalid) -> Self {
        Self(StatusCode::BAD_REQUEST, invalid.to_string())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response = (self.0, Json(json!({"detail": self.1}))).into_response();
        if self.0 == StatusCode::UNAUTHORIZED {
            let challenge = HeaderValue::from_static("Bearer");
            response.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
        }
        response
    }
}
