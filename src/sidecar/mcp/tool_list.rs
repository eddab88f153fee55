//! Asks the server for its tool list when a tool is called that the sidecar has not seen listed.
//!
//! The list holds each tool's marks (its MCP annotations), which say whether it only reads. A client
//! need not ask for the list, or may have got it before the sidecar started.

use std::time::Duration;

use bytes::Bytes;
use serde_json::{Map, Value, json};
use tokio::sync::Mutex;

use super::Mcp;
use crate::{
    cache::{Deadline, Time},
    json::Json,
    jsonrpc::{self, METHOD_NOT_FOUND, Message, Payload, Request},
    policy::mcp::{Caller, Topic},
};

/// The longest that a call waits for the list.
const TIMEOUT: Duration = Duration::from_secs(2);
/// How long a server that gave no list is not asked again.
const BACKOFF: Duration = Duration::from_secs(10);
const MAX_PAGES: usize = 100;
const ID_PREFIX: &str = "cstp-cache-tools-";

/// The earliest time at which the list may be asked for again. The lock is held during an attempt,
/// so that calls which come together wait for one attempt.
#[derive(Default)]
pub struct NextAttempt(Mutex<Time>);

/// Why a page of the list could not be had.
pub enum ListError {
    /// The server turned this caller away. It may accept another, so there is no back-off.
    Refused,
    Failed,
}

/// Whether a response answers a request of the sidecar's own.
pub fn is_own(id: Json) -> bool {
    id.string().is_some_and(|id| id.starts_with(ID_PREFIX))
}

impl Mcp {
    /// Fetches the list if `message` calls a tool whose marks are needed. `ask` must send a request
    /// in the same caller's name, and return the response.
    pub async fn learn_marks<F>(
        &self,
        message: &Message<'_>,
        caller: &Caller,
        ask: impl Fn(String) -> F,
    ) where
        F: Future<Output = Result<Bytes, ListError>>,
    {
        let Message::Request(request) = message else { return };
        let Some(tool) = self.policy.unlisted_tool(request, caller) else { return };
        let attempt = async {
            let deadline = Deadline::after(self.sidecar.settings.timeout.min(TIMEOUT));
            let mut next = deadline.run(self.next_list_attempt.0.lock()).await;
            if self.policy.unlisted_tool(request, caller).is_none() {
                return;
            }
            let (clock, mut began) = (&self.sidecar.clock, None);
            if let Some(next) = next.as_deref_mut().filter(|next| clock.now() >= **next) {
                let epoch = self.policy.list_epoch();
                match deadline.run(self.list_tools(request, ask)).await {
                    Some(Ok(())) => began = Some(epoch),
                    Some(Err(ListError::Refused)) => {}
                    Some(Err(ListError::Failed)) | None => *next = clock.now() + BACKOFF,
                }
            }
            self.policy.learn_end_of_list(&tool, caller, began);
        };
        Box::pin(attempt).await;
    }

    /// Learns from a response to `tools/list`, and returns the next page's cursor.
    pub async fn learn_page(&self, response: &[u8]) -> Result<Option<String>, ListError> {
        let page = match Payload::parse(response).ok_or(ListError::Failed)? {
            Payload::Result(page) => page.object().ok_or(ListError::Failed)?,
            // A server that has no tool list has no marks either, which is as good as an empty
            // list.
            error if error.error_code() == Some(METHOD_NOT_FOUND) => return Ok(None),
            Payload::Error(_) => return Err(ListError::Refused),
        };
        let stale = self.policy.learn(&Topic::Tools, &page, &self.sidecar.cstp.categories);
        self.invalidate(&stale).await;
        Ok(page.string("nextCursor").filter(|cursor| !cursor.is_empty()).map(String::from))
    }

    async fn list_tools<F>(
        &self,
        call: &Request<'_>,
        ask: impl Fn(String) -> F,
    ) -> Result<(), ListError>
    where
        F: Future<Output = Result<Bytes, ListError>>,
    {
        let mut params = json!({});
        // In the revisions without sessions, every request states the client's version and
        // capabilities. Copy them from the call, or the server would refuse the request.
        if call.is_stateless() {
            params["_meta"] = protocol_meta(call).ok_or(ListError::Refused)?.into();
        }
        for _ in 0..MAX_PAGES {
            let id = json!(format!("{ID_PREFIX}{:016x}", fastrand::u64(..)));
            let response = ask(jsonrpc::request(id, "tools/list", &params)).await?;
            match self.learn_page(&response).await? {
                Some(cursor) => params["cursor"] = cursor.into(),
                None => return Ok(()),
            }
        }
        Err(ListError::Failed)
    }
}

fn protocol_meta(call: &Request) -> Option<Map<String, Value>> {
    let mut meta: Map<_, _> =
        serde_json::from_str(call.params.as_ref()?.get("_meta")?.raw()).ok()?;
    meta.retain(|name, _| name.starts_with("io.modelcontextprotocol/"));
    Some(meta)
}
