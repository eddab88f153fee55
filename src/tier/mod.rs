//! The optional tiers behind the in-memory cache.
//!
//! - [`redis`] lets several sidecars, called replicas, share entries and see each other's writes.
//!   The engine uses it through the trait in [`shared`].
//! - [`sqlite`] keeps one sidecar's entries over a restart.
//! - [`record`] is the form in which both store an entry.

pub mod record;
pub mod redis;
pub mod shared;
pub mod sqlite;

use std::time::Duration;

use crate::{
    cache::Key,
    config::{Scope, Settings},
};

/// Hashes every setting that decides what an entry means, how long it lives or who may read it.
///
/// A tier serves an entry only to a sidecar with the fingerprint that the entry was saved under.
/// Otherwise, shortening the TTL or narrowing the scope would not apply to what is already saved.
fn fingerprint(settings: &Settings) -> Key {
    let mut ttls: Vec<String> = settings
        .method_ttls
        .iter()
        .map(|(method, ttl)| format!("{}={}", method.name(), ttl.as_millis()))
        .collect();
    ttls.sort();
    // The policy file was read without error when the sidecar started, so this second read fails
    // only if the file has just been removed.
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
    // These two settings are newer than the stored formats. At their defaults they must leave the
    // fingerprint unchanged, or an upgrade would drop what the older release saved.
    match (settings.mcp_list_ttl, &settings.mcp_unkeyed[..]) {
        (Duration::ZERO, []) => fingerprint,
        (ttl, unkeyed) => {
            Key::of(&[&fingerprint.0, &ttl.as_millis().to_le_bytes(), unkeyed.join(",").as_bytes()])
        }
    }
}
