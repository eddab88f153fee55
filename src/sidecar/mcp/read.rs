//! A read's way through the engine, with the checks that only MCP reads need.

use std::{sync::Arc, time::Duration};

use super::{CallOptions, Mcp, drift::Fetched, files::State};
use crate::{
    cache::{Deadline, Key, Read},
    engine::{Hit, Lease, Lookup, LookupOptions},
    json::{Json, Object},
    policy::{
        mcp::{
            Call, McpRead, Plan,
            reply::{self, Shape},
        },
        tool_tag,
    },
    stats::{Bypass, Status, Why},
};

/// A call whose files have been looked at.
pub struct Checked {
    pub call: Call,
    pub(super) files: State,
}

pub(super) enum Looked {
    Hit {
        hit: Hit,
        echo: String,
    },
    /// With no fetch, its answer is for its caller alone.
    Forward(Status, Option<Box<Fetch>>),
}

/// A read on its way to the server.
pub(super) struct Fetch {
    lease: Box<Lease>,
    question: Box<McpRead>,
    files: State,
}

impl Mcp {
    /// Ties a read to the present state of its files, or has it forwarded.
    pub(super) async fn check(&self, mut call: Call) -> Checked {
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
                    state.inspect(|state| narrow(&mut question.read, state));
                    files = state;
                }
                Err(why) => (call.plan, call.bypass) = (Plan::Pass(Vec::new()), why),
            }
        }
        Checked { call, files }
    }

    pub(super) async fn look_up(
        &self,
        question: Box<McpRead>,
        files: State,
        CallOptions { credential, control }: CallOptions,
    ) -> Looked {
        let (engine, settings) = (&self.sidecar.engine, &self.sidecar.settings);
        let bypass = |why| Status::bypass(Why::Mcp(why));
        match () {
            () if !settings.enabled => return Looked::Forward(bypass(Bypass::Disabled), None),
            () if control.no_store => return Looked::Forward(bypass(Bypass::NoStore), None),
            () if question.read.ttl.is_zero() => {
                return Looked::Forward(bypass(Bypass::NotCacheable), None);
            }
            () => {}
        }
        // A paused tool still takes a lease, so that its answers go on being compared.
        let is_paused = self.is_paused(&question);
        let refresh = is_paused || control.no_cache();
        let options = LookupOptions { credential, refresh, lease_time: settings.timeout };
        // The rest is for its own call: a slow tool may well answer on a stream that opens at once.
        let deadline = Deadline::after(settings.timeout * 9 / 10);
        match engine.lookup_within(&question.read, options, control.max_age, deadline).await {
            None => Looked::Forward(Status::miss(Why::InFlight), None),
            Some(Lookup::Hit(hit)) => {
                let echo = question.shape.echo(&hit.answer, hit.status.age, &question.text);
                Looked::Hit { hit, echo }
            }
            Some(Lookup::Miss(lease)) => {
                let status = if is_paused { bypass(Bypass::Changing) } else { lease.status() };
                Looked::Forward(status, Some(Box::new(Fetch { lease, question, files })))
            }
        }
    }

    fn is_paused(&self, question: &McpRead) -> bool {
        let (tool, clock) = (&question.read.label.name, &self.sidecar.clock);
        question.may_drift && self.drift.lock().is_paused(tool, clock.now())
    }
}

impl Fetch {
    /// Whether it may be sent twice. A tool that only looks like a read may not.
    pub fn is_idempotent(&self) -> bool {
        matches!(self.question.shape, Shape::Hinted { .. } | Shape::Cstp(_))
    }

    /// Stores the result if it may be kept, for at most `max_age`.
    pub async fn settle(
        mut self,
        mcp: &Mcp,
        result: Json<'_>,
        cost: Duration,
        max_age: Option<Duration>,
    ) {
        let (question, sidecar) = (&self.question, &mcp.sidecar);
        let Some(kept) = question.shape.judge(result, cost, &sidecar.cstp.categories) else {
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
        if let Some(ttl) = kept.hint.map(|hint| hint.min(sidecar.settings.ttl)).or(kept.ttl) {
            self.lease.set_ttl(ttl);
        }
        self.lease.cap_ttl(max_age.unwrap_or(Duration::MAX));
        self.lease.settle(kept.keep, kept.answer).await;
    }

    /// Pauses the tool if this answer differs from the last.
    async fn compare(&self, mcp: &Mcp, result: &Object<'_>) {
        let Read { key, label, ttl, .. } = &self.question.read;
        let stamp = Arc::clone(self.lease.stamp());
        let fetched = Fetched { digest: reply::digest(result), stamp, ttl: *ttl };
        let was_paused = mcp.is_paused(&self.question);
        if !mcp.drift.lock().note(*key, fetched, was_paused) {
            return;
        }
        mcp.drift.lock().pause(&label.name, mcp.sidecar.clock.now());
        if !was_paused {
            tracing::info!(tool = ?label.name, "not cached for now: it changed with no write");
            mcp.invalidate(&[tool_tag(&label.name)]).await;
        }
    }
}

/// Keeps a question apart from the same one about other states of its files.
fn narrow(read: &mut Read, state: &Key) {
    let bucket = read.free_text.as_mut().map(|text| &mut text.bucket);
    for key in bucket.into_iter().chain([&mut read.key]) {
        *key = Key::of(&[&key.0, &state.0]);
    }
}
