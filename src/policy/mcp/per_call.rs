//! Lists the ids that clients and tracers add to each call. They cannot change an answer, so keys
//! leave them out. Otherwise no two calls of such a client would share an entry.

use std::borrow::Cow;

/// Trace and request ids, as headers or as members of `_meta`.
#[rustfmt::skip]
const TRACES: &[&str] = &[
    "traceparent", "tracestate", "b3", "sentry-trace", "newrelic", "x-newrelic-transaction",
    "uber-trace-id", "x-cloud-trace-context", "grpc-trace-bin", "x-ot-span-context", "sw8", "sw8-x",
    "x-instana-t", "x-instana-s", "x-instana-l", "elastic-apm-traceparent", "x-dynatrace",
    "x-honeycomb-trace", "singularityheader", "langsmith-trace", "x-datadog-trace-id",
    "x-datadog-parent-id", "x-datadog-sampling-priority", "x-datadog-sampled", "x-datadog-origin",
    "x-datadog-tags", "_dd_trace_context", "ot-tracer-traceid", "ot-tracer-spanid",
    "ot-tracer-sampled", "x-trace-id", "x-span-id", "request-id", "correlation-id",
    "x-client-request-id", "x-ms-request-id", "x-ms-client-request-id", "x-amzn-requestid",
    "amz-sdk-invocation-id", "cf-ray", "x-vercel-id", "x-request-start", "x-envoy-attempt-count",
];

/// Other members of `_meta` that are left out.
const MEMBERS: &[&str] = &[
    "progressToken",
    "io.modelcontextprotocol/clientInfo",
    "io.modelcontextprotocol/logLevel",
    "vscode.requestId",
    "callId",
];

/// How the name of a model's id for a tool call ends, once its case and punctuation are removed.
const CALL_IDS: &[&str] = &["tooluseid", "toolcallid", "toolcallrequestid"];

/// Members that are left out of an object inside `_meta`. The rest of that object stays in the key,
/// because it may say who is asking.
const INNER_MEMBERS: &[(&str, &str)] = &[
    ("x-codex-turn-metadata", "turn_id"),
    ("x-codex-turn-metadata", "turn_started_at_unix_ms"),
    ("_codex_apps", "call_id"),
];

/// The members of `baggage` that Sentry sets for each trace.
#[rustfmt::skip]
const BAGGAGE: &[&str] = &[
    "sentry-trace_id", "sentry-sample_rand", "sentry-sample_rate", "sentry-sampled",
    "sentry-transaction",
];

/// Whether a header is left out. `name` must be in lower case. `more` is the user's own list.
pub fn is_header(name: &str, more: &[String]) -> bool {
    TRACES.contains(&name) || more.iter().any(|given| given == name)
}

/// Whether a member of `_meta` is left out.
pub fn is_member(name: &str, more: &[String]) -> bool {
    MEMBERS.contains(&name) || {
        let name = name.to_lowercase();
        let letters = name.replace(['-', '_', '.'], "");
        is_header(&name, more) || CALL_IDS.iter().any(|id| letters.ends_with(id))
    }
}

pub fn is_inner_member(outer: &str, name: &str) -> bool {
    INNER_MEMBERS.contains(&(outer, name))
}

/// A `baggage` value without its trace ids. The rest stays in the key, because it can name a
/// tenant.
pub fn lasting_baggage(baggage: &str) -> Cow<'_, str> {
    let is_trace = |member: &str| {
        member.split_once('=').is_some_and(|(name, _)| BAGGAGE.contains(&name.trim()))
    };
    match baggage.split(',').any(is_trace) {
        true => baggage.split(',').filter(|m| !is_trace(m)).collect::<Vec<_>>().join(",").into(),
        false => baggage.into(),
    }
}
