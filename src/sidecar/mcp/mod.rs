//! The way of an MCP message through the engine, whichever transport carries it.
//!
//! A transport calls [`Mcp::begin`] with each message from a client, and gets an answer or an
//! [`Exchange`], to which it reports how the server replied. It shows every other message from the
//! server to [`Mcp::observe`]. Both come before the message is relayed.

mod events;
mod exchange;
pub mod http;
pub mod stdio;

use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

pub use self::exchange::Exchange;
use self::exchange::Role;
use super::{
    Sidecar,
    engine::{Hit, Lookup, LookupOptions},
};
use crate::{
    cache::{Credential, Deadline, Tag, lru},
    config::{ConfigError, Settings, read_toml},
    jsonrpc::{Id, Message},
    policy::mcp::{Call, Caller, Plan, Policy, Rules},
    stats::{Status, Why},
    upstream::headers::CacheControl,
};

const MAX_CANCELLED: usize = 4096;

/// One MCP server behind the sidecar.
pub struct Mcp {
    pub sidecar: Arc<Sidecar>,
    pub policy: Policy,
    /// The latest calls that their clients cancelled. A server may finish such a write unseen.
    cancelled: Mutex<LruCache<(Option<Credential>, Id), ()>>,
}

/// What a transport adds to a call.
#[derive(Clone, Copy, Debug, Default)]
pub struct CallOptions {
    /// `None` if the transport has only one caller.
    pub credential: Option<Credential>,
    pub control: CacheControl,
}

pub enum Begun {
    /// The `result` to answer with. `echo` goes in its echo.
    Hit {
        hit: Hit,
        echo: String,
    },
    Forward(Exchange),
}

/// Reads and checks the policy file, if one is set.
pub fn rules(settings: &Settings) -> Result<Rules, ConfigError> {
    let Some(path) = &settings.mcp_policy else { return Ok(Rules::default()) };
    Rules::new(read_toml(path)?)
        .map_err(|problem| ConfigError::File { path: path.clone(), problem })
}

impl Mcp {
    pub fn new(sidecar: Arc<Sidecar>, policy: Policy) -> Arc<Self> {
        Arc::new(Self { sidecar, policy, cancelled: Mutex::new(lru(MAX_CANCELLED)) })
    }

    pub fn classify(&self, message: &Message, bytes: &[u8], caller: &Caller) -> Call {
        self.policy.classify(message, bytes, caller, &self.sidecar.cstp.categories)
    }

    /// Only a read can wait here, for an equal read or for the model.
    pub async fn begin(self: &Arc<Self>, call: Call, options: CallOptions) -> Begun {
        let Sidecar { engine, settings, stats, clock, .. } = &*self.sidecar;
        let count = |status, text: &str| {
            stats.call(&call.label, status, text.trim_matches('"'), clock.now());
            status
        };
        let bypass = |why| count(Status::bypass(why), "");
        let (status, role) = match call.plan {
            // Even with the cache off, other replicas must hear of a write.
            Plan::Write(tags) => (bypass(Why::Write), Role::Write(engine.begin_write(&tags).await)),
            Plan::Pass(stale) => {
                self.invalidate(&stale).await;
                (bypass(Why::NotCached), Role::Pass)
            }
            Plan::Read(_) if !settings.enabled => (bypass(Why::Disabled), Role::Pass),
            Plan::Read(_) if options.control.no_store => (bypass(Why::NoStore), Role::Pass),
            Plan::Read(question) if question.read.ttl.is_zero() => {
                (bypass(Why::NotCached), Role::Pass)
            }
            Plan::Read(question) => {
                let CallOptions { credential, control } = options;
                let lookup = LookupOptions {
                    credential,
                    refresh: control.no_cache(),
                    lease_time: settings.timeout,
                };
                // The rest is for its own call: a slow tool may well answer on a stream that opens at once.
                let deadline = Deadline::after(settings.timeout * 9 / 10);
                match engine.lookup_within(&question.read, lookup, control.max_age, deadline).await
                {
                    None => (count(Status::miss(Why::InFlight), &question.text), Role::Pass),
                    Some(Lookup::Hit(hit)) => {
                        count(hit.status, &question.text);
                        let echo = question.shape.echo(&hit.answer, hit.status.age, &question.text);
                        return Begun::Hit { hit, echo };
                    }
                    Some(Lookup::Miss(lease)) => {
                        (count(lease.status(), &question.text), Role::Read(lease, question.shape))
                    }
                }
            }
        };
        Begun::Forward(Exchange {
            mcp: self.clone(),
            id: call.id,
            status,
            topic: call.topic,
            label: call.label,
            credential: options.credential,
            max_age: None,
            asked: clock.now(),
            role,
        })
    }

    /// Acts on a message from the server that is no exchange's reply.
    pub async fn observe(&self, message: &Message<'_>) {
        self.invalidate(&self.policy.stale_after(message)).await;
    }

    /// For when a write may have landed unseen.
    pub async fn drop_everything(&self) {
        self.invalidate(&self.policy.everything()).await;
    }

    pub async fn invalidate(&self, tags: &[Tag]) {
        if !tags.is_empty() {
            self.sidecar.engine.invalidate(tags).await;
        }
    }
}
