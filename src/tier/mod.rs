//! The optional tiers behind memory: Redis, shared by replicas, and SQLite, for a warm restart.

pub mod record;
pub mod redis;
pub mod shared;
pub mod sqlite;

use std::time::Duration;

use crate::{
    cache::Key,
    config::{Scope, Settings},
};

/// Covers every setting that decides what an entry means, how long it lives or who may read it.
/// Entries are only ever read under the fingerprint that they were written under.
fn fingerprint(settings: &Settings) -> Key {
    let mut ttls: Vec<String> = settings
        .method_ttls
        .iter()
        .map(|(method, ttl)| format!("{}={}", method.name(), ttl.as_millis()))
        .collect();
    ttls.sort();
    // The file has been read at the start, so it fails here only if it has just been removed.
    let mcp_policy = settings.mcp_policy.as_ref().and_then(|path| std::fs::read(path).ok());
    let fingerprint = Key::of(&[
        settings.upstream.as_bytes(),
        settings.mcp_upstream.as_ref().map(ToString::to_string).unwrap_or_default().as_bytes(),
        &mcp_policy.unwrap_or_default(),
        &[u8::from(settings.scope == Scope::Token), u8::from(settings.redis_url.is_some())],
        &settings.ttl.as_millis().to_le_bytes(),
        &settings.negative_ttl.as_millis().to_le_bytes(),
        ttls.join(",").as_bytes(),
        settings.admin_token.as_ref().map_or("", |token| token.expose()).as_bytes(),
    ]);
    // At their defaults these leave it as it is in releases that do not have them.
    match (settings.mcp_list_ttl, &settings.mcp_unkeyed[..]) {
        (Duration::ZERO, []) => fingerprint,
        (ttl, unkeyed) => {
            Key::of(&[&fingerprint.0, &ttl.as_millis().to_le_bytes(), unkeyed.join(",").as_bytes()])
        }
    }
}
