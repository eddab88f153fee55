//! Requests of both protocols: no panic, and the canonical form changes no value.

#![cfg_attr(not(test), no_main)]

use std::sync::{Arc, LazyLock};

use cstp_cache::internal::{
    Credential, Key, Settings,
    parsers::{Json, Message, cstp, is_too_deep, mcp},
};
use serde_json::Value;

static POLICIES: LazyLock<(cstp::Policy, mcp::Policy)> = LazyLock::new(|| {
    let settings = Arc::new(Settings::with(&[]).unwrap());
    (cstp::Policy::new(settings.clone()), mcp::Policy::new(settings, mcp::Rules::default(), true))
});

#[cfg(not(test))]
libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input));

pub fn check(body: &[u8]) {
    if is_too_deep(body) {
        return;
    }
    let (rpc, tools) = &*POLICIES;
    let key = |body: &[u8]| match rpc.classify(body, &Credential::new("fuzz", b"")).plan {
        cstp::Plan::Read(question) => Some(question.read.key),
        _ => None,
    };
    let caller = mcp::Caller { owner: Key([0; 16]), session: None, routing: Key([0; 16]) };
    tools.classify(&Message::parse(body), body, &caller, &rpc.categories);
    let keyed = key(body);
    cstp::reply::overlap(body, body);

    let (Ok(json), mut canonical) = (Json::parse(body), Vec::new()) else { return };
    cstp::guardrails::join(body, json);
    if json.write_canonical(&mut canonical).is_some() {
        assert_eq!(key(&canonical), keyed);
        assert_eq!(
            serde_json::from_slice::<Value>(&canonical).ok(),
            serde_json::from_slice(body).ok()
        );
    }
}
