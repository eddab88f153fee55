//! The counters that have no labels. Each is declared once here, for both the JSON and the
//! Prometheus form of the metrics.

macro_rules! counters {
    ($($variant:ident = $name:literal, $help:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Counter {
            $(#[doc = $help] $variant,)*
        }

        impl Counter {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub fn help(self) -> &'static str {
                match self { $(Self::$variant => $help,)* }
            }
        }
    };
}

counters! {
    BackendCalls = "backend_calls", "Requests sent to the backend, retries and replays included";
    BackendFailures = "backend_failures", "Calls that got no answer from the backend";
    Waits = "waits", "Times that a read waited for an equal read in flight";
    Retries = "retries", "Reads sent again after a failure";
    Replays = "replays", "Hits replayed to the backend for the deliberation trail";
    ReplaysLost = "replays_lost", "Hits that could not be replayed before their record";
    GuardrailChecks = "guardrail_checks", "Live guardrail checks made for preAction hits";
    RedisEntries = "redis_entries", "Entries brought into memory from Redis";
    RedisFailures = "redis_failures", "Calls to Redis, and tries to connect, that failed";
    SavesDropped = "saves_dropped", "Changes not saved to the file because its queue was full";
    Embeddings = "embeddings", "Texts embedded by the model";
    EmbeddingsShed = "embeddings_shed", "Embeddings given up because the queue was full or slow";
    GuardRejections = "guard_rejections", "Semantic candidates that the guard turned down";
    ShadowHits = "shadow_hits", "Reads that would have been semantic hits, in shadow mode";
    Audits = "audits", "Semantic matches compared with the backend's answer";
    AuditsFailed = "audits_failed", "Compared matches that shared too little, and were dropped";
    NearChecks = "near_checks", "Near hits that were sent to the index instead, to measure recall";
    NearCheckRows = "near_check_rows", "Rows that the index returned for those checks";
    NearCheckRowsMissing = "near_check_rows_missing", "Those of the rows that the near hits lacked";
}
