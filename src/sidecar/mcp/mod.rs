//! The way of an MCP message through the engine, whichever transport carries it.
//!
//! A transport takes each message from a client through [`Mcp::learn_marks`], [`Mcp::classify`] and
//! [`Mcp::begin`], and gets an answer or an [`Exchange`], to which it reports how the server
//! replied. It shows every other message from the server to [`Mcp::observe`]. All of that comes
//! before the message is relayed.

mod drift;
mod events;
mod exchange;
pub mod files;
pub mod http;
mod read;
pub mod stdio;
mod tool_list;

use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

pub use self::exchange::Exchange;
use self::{
    drift::Drift,
    exchange::Role,
    files::Files,
    read::{Checked, Looked},
    tool_list::Attempts,
};
use super::Sidecar;
use crate::{
    cache::{Credential, Tag, lru},
    config::{ConfigError, Settings, read_toml},
    engine::Hit,
    jsonrpc::{Id, Message},
    policy::mcp::{Caller, Plan, Policy, Rules},
    stats::{Status, Why},
    upstream::headers::CacheControl,
};

const MAX_CANCELLED: usize = 4096;

/// One MCP server behind the sidecar.
pub struct Mcp {
    pub sidecar: Arc<Sidecar>,
    pub policy: Policy,
    files: Files,
    drift: Mutex<Drift>,
    attempts: Attempts,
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
        Arc::new(Self {
            files: Files::new(&sidecar.settings),
            drift: Mutex::default(),
            attempts: Attempts::default(),
            cancelled: Mutex::new(lru(MAX_CANCELLED)),
            sidecar,
            policy,
        })
    }

    pub async fn classify(&self, message: &Message<'_>, bytes: &[u8], caller: &Caller) -> Checked {
        self.check(self.policy.classify(message, bytes, caller, &self.sidecar.cstp.categories))
            .await
    }

    /// Only a read can wait here, for an equal read or for the model.
    pub async fn begin(self: &Arc<Self>, checked: Checked, options: CallOptions) -> Begun {
        let Checked { call, files } = checked;
        let Sidecar { engine, stats, clock, .. } = &*self.sidecar;
        let count = |status, text: &str| {
            stats.call(&call.label, status, text.trim_matches('"'), clock.now());
            status
        };
        let bypass = || count(Status::bypass(Why::Mcp(call.bypass)), "");
        let (status, role) = match call.plan {
            // Even with the cache off, other replicas must hear of a write.
            Plan::Write(tags) => (bypass(), Role::Write(engine.begin_write(&tags).await)),
            Plan::Pass(stale) => {
                self.invalidate(&stale).await;
                (bypass(), Role::Pass)
            }
            Plan::Read(question) => {
                let text = question.text.clone();
                match self.look_up(question, files, options).await {
                    Looked::Hit { hit, echo } => {
                        count(hit.status, &text);
                        return Begun::Hit { hit, echo };
                    }
                    Looked::Forward(status, fetch) => {
                        let text = if fetch.is_some() { &text } else { "" };
                        (count(status, text), fetch.map_or(Role::Pass, Role::Read))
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
