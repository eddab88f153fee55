//! Carries an MCP message through the engine, whichever transport it came by.
//!
//! A transport ([`http`] or [`stdio`]) takes each message from a client through these steps:
//!
//! 1. [`Mcp::learn_marks`] fetches the tool list if the message calls a tool that is not known yet.
//!    A tool's marks are its MCP annotations, which say whether it only reads.
//! 2. [`Mcp::classify`] says whether the message is a read, a write or neither.
//! 3. [`Mcp::begin`] returns a stored answer, or an [`Exchange`] to forward the message with.
//! 4. The transport tells the exchange how the server replied, and shows every other message from
//!    the server to [`Mcp::observe`].
//!
//! Step 4 comes before the reply is relayed. Otherwise a client could learn of a write and read
//! again before the entries that it changed were dropped.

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
    read::{CallWithFiles, ReadRoute},
    tool_list::NextAttempt,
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
    next_list_attempt: NextAttempt,
    /// The latest calls that their clients cancelled. A server may answer such a write and still go
    /// on with it, so its effect counts as unknown.
    cancelled: Mutex<LruCache<(Option<Credential>, Id), ()>>,
}

/// What the transport knows about a call, beside the message itself.
#[derive(Clone, Copy, Debug, Default)]
pub struct CallOptions {
    /// `None` if the transport has only one caller.
    pub credential: Option<Credential>,
    pub control: CacheControl,
}

/// Where the reply to a message comes from.
pub enum Route {
    /// A stored `result`. `echo` replaces the part of it that differs from caller to caller.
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
            next_list_attempt: NextAttempt::default(),
            cancelled: Mutex::new(lru(MAX_CANCELLED)),
            sidecar,
            policy,
        })
    }

    /// `message` must have been parsed from `bytes`.
    pub async fn classify(
        &self,
        message: &Message<'_>,
        bytes: &[u8],
        caller: &Caller,
    ) -> CallWithFiles {
        self.tie_to_files(self.policy.classify(
            message,
            bytes,
            caller,
            &self.sidecar.cstp.categories,
        ))
        .await
    }

    /// Looks a read up, or announces a write to the engine. Only a read can have a long wait here:
    /// for an equal read in flight, or for the embedding model.
    pub async fn begin(self: &Arc<Self>, classified: CallWithFiles, options: CallOptions) -> Route {
        let CallWithFiles { call, files } = classified;
        let Sidecar { engine, stats, clock, .. } = &*self.sidecar;
        let count = |status, text: &str| {
            stats.call(&call.label, status, text.trim_matches('"'), clock.now());
            status
        };
        let bypass = || count(Status::bypass(Why::Mcp(call.bypass)), "");
        let (status, role) = match call.plan {
            // A write is announced even with the cache off, as other replicas may hold entries.
            Plan::Write(tags) => (bypass(), Role::Write(engine.begin_write(&tags).await)),
            Plan::Pass(stale) => {
                self.invalidate(&stale).await;
                (bypass(), Role::Pass)
            }
            Plan::Read(question) => {
                let text = question.text.clone();
                match self.look_up(question, files, options).await {
                    ReadRoute::Hit { hit, echo } => {
                        count(hit.status, &text);
                        return Route::Hit { hit, echo };
                    }
                    ReadRoute::Forward(status, fetch) => {
                        let text = if fetch.is_some() { &text } else { "" };
                        (count(status, text), fetch.map_or(Role::Pass, Role::Read))
                    }
                }
            }
        };
        Route::Forward(Exchange {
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

    /// Drops what a server's message shows to be stale. Call it for each message that is not the
    /// reply to an exchange.
    pub async fn observe(&self, message: &Message<'_>) {
        self.invalidate(&self.policy.stale_after(message)).await;
    }

    /// Drops all entries of this server, for when a write may have landed unseen.
    pub async fn drop_everything(&self) {
        self.invalidate(&self.policy.everything()).await;
    }

    pub async fn invalidate(&self, tags: &[Tag]) {
        if !tags.is_empty() {
            self.sidecar.engine.invalidate(tags).await;
        }
    }
}
