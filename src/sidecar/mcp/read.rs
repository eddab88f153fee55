//! Looks an MCP read up and stores its answer, with two checks that only MCP reads need: whether
//! the files behind it have changed, and whether its tool's answers change with no write.

use std::{sync::Arc, time::Duration};

use super::{CallOptions, Mcp, drift::LatestAnswer, files::FileState};
use crate::{
    cache::{Deadline, Key, Read},
    engine::{Hit, Lease, Lookup, LookupOptions},
    json::{Json, Object},
    policy::{
        mcp::{
            Call, McpRead, Plan,
            reply::{self, ResultKind},
        },
        tool_tag,
    },
    stats::{Bypass, Status, Why},
};

/// A classified call, and the state that its files had before it was looked up.
pub struct CallWithFiles {
    pub call: Call,
    pub(super) files: FileState,
}

/// Where the answer to a read comes from.
pub(super) enum ReadRoute {
    Hit {
        hit: Hit,
        echo: String,
    },
    /// The server is asked. Without a [`Fetch`], the answer is neither stored nor shared.
    Forward(Status, Option<Box<Fetch>>),
}

/// A read that has been sent to the server, with the right to store its answer.
pub(super) struct Fetch {
    lease: Box<Lease>,
    question: Box<McpRead>,
    files: FileState,
}

impl Mcp {
    /// Puts the present state of a read's files into its key. If they cannot be checked, the read
    /// becomes a call that is only forwarded.
    pub(super) async fn tie_to_files(&self, mut call: Call) -> CallWithFiles {
        let mut files = None;
        if !self.sidecar.settings.enabled && call.bypass == Bypass::MarksUnknown {
            call.bypass = Bypass::Disabled;
        }
        if let Plan::Read(question) = &mut call.plan
            && let Some(dependencies) =
                question.files.as_ref().filter(|_| self.sidecar.settings.enabled)
        {
            match Box::pin(self.files.state(dependencies)).await {
                Ok(state) => {
                    state.inspect(|state| add_to_keys(&mut question.read, state));
                    files = state;
                }
                Err(why) => (call.plan, call.bypass) = (Plan::Pass(Vec::new()), why),
            }
        }
        CallWithFiles { call, files }
    }

    pub(super) async fn look_up(
        &self,
        question: Box<McpRead>,
        files: FileState,
        CallOptions { credential, control }: CallOptions,
    ) -> ReadRoute {
        let (engine, settings) = (&self.sidecar.engine, &self.sidecar.settings);
        let bypass = |why| Status::bypass(Why::Mcp(why));
        match () {
            () if !settings.enabled => return ReadRoute::Forward(bypass(Bypass::Disabled), None),
            () if control.no_store => return ReadRoute::Forward(bypass(Bypass::NoStore), None),
            () if question.read.ttl.is_zero() => {
                return ReadRoute::Forward(bypass(Bypass::NotCacheable), None);
            }
            () => {}
        }
        // A paused tool is never answered from the cache. Its calls still take a lease, so that
        // their answers are compared and the pause lasts as long as they keep changing.
        let is_paused = self.is_paused(&question);
        let refresh = is_paused || control.no_cache();
        let options = LookupOptions { credential, refresh, lease_time: settings.timeout };
        // Wait for an equal read for 90% of the time-out, so that this caller still has time to ask
        // the server itself. That is enough for a tool that opens a stream at once.
        let deadline = Deadline::after(settings.timeout * 9 / 10);
        match engine.lookup_within(&question.read, options, control.max_age, deadline).await {
            None => ReadRoute::Forward(Status::miss(Why::InFlight), None),
            Some(Lookup::Hit(hit)) => {
                let echo = question.result_kind.echo(&hit.answer, hit.status.age, &question.text);
                ReadRoute::Hit { hit, echo }
            }
            Some(Lookup::Miss(lease)) => {
                let status = if is_paused { bypass(Bypass::Changing) } else { lease.status() };
                ReadRoute::Forward(status, Some(Box::new(Fetch { lease, question, files })))
            }
        }
    }

    fn is_paused(&self, question: &McpRead) -> bool {
        let (tool, clock) = (&question.read.label.name, &self.sidecar.clock);
        question.may_drift && self.drift.lock().is_paused(tool, clock.now())
    }
}

impl Fetch {
    /// Whether the read may be sent again after a failure. An arbitrary tool may not, because it
    /// may have an effect that its name and marks do not show.
    pub fn is_idempotent(&self) -> bool {
        matches!(self.question.result_kind, ResultKind::Hinted { .. } | ResultKind::Cstp(_))
    }

    /// Stores the result for at most `max_age`. It is not stored if it reports a failure, or if its
    /// files have changed since the lookup, as the server may have read either state.
    pub async fn settle(
        mut self,
        mcp: &Mcp,
        result: Json<'_>,
        cost: Duration,
        max_age: Option<Duration>,
    ) {
        let (question, sidecar) = (&self.question, &mcp.sidecar);
        let Some(reusable) = question.result_kind.judge(result, cost, &sidecar.cstp.categories)
        else {
            return;
        };
        if let Some(dependencies) = &question.files
            && mcp.files.state(dependencies).await != Ok(self.files)
        {
            return;
        }
        if question.may_drift {
            self.compare(mcp, &result.object().unwrap_or_default()).await;
        }
        if mcp.is_paused(question) {
            return;
        }
        if let Some(ttl) = reusable.hint.map(|hint| hint.min(sidecar.settings.ttl)).or(reusable.ttl)
        {
            self.lease.set_ttl(ttl);
        }
        self.lease.cap_ttl(max_age.unwrap_or(Duration::MAX));
        self.lease.settle(reusable.keep, reusable.answer).await;
    }

    /// Stops caching the tool for a while if this answer differs from the one before.
    async fn compare(&self, mcp: &Mcp, result: &Object<'_>) {
        let Read { key, label, ttl, .. } = &self.question.read;
        let stamp = Arc::clone(self.lease.stamp());
        let latest = LatestAnswer { digest: reply::digest(result), stamp, ttl: *ttl };
        let was_paused = mcp.is_paused(&self.question);
        if !mcp.drift.lock().note(*key, latest, was_paused) {
            return;
        }
        mcp.drift.lock().pause(&label.name, mcp.sidecar.clock.now());
        if !was_paused {
            tracing::info!(tool = ?label.name, "not cached for now: it changed with no write");
            mcp.invalidate(&[tool_tag(&label.name)]).await;
        }
    }
}

/// Makes a read's keys depend on the state of its files, so that an edit leads to another entry.
fn add_to_keys(read: &mut Read, state: &Key) {
    let bucket = read.free_text.as_mut().map(|text| &mut text.bucket);
    for key in bucket.into_iter().chain([&mut read.key]) {
        *key = Key::of(&[&key.0, &state.0]);
    }
}
