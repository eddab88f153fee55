//! Asks the server for its tool list, when a tool is called whose marks the sidecar has not seen.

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

/// The earliest time of the next attempt. It is held during one, so that calls share it.
#[derive(Default)]
pub struct Attempts(Mutex<Time>);

/// Why a request for a page has no response.
pub enum NoPage {
    /// This caller was turned away. Another may not be.
    Refused,
    Failed,
}

/// Whether a response answers a request of the sidecar's own.
pub fn is_own(id: Json) -> bool {
    id.string().is_some_and(|id| id.starts_with(ID_PREFIX))
}

impl Mcp {
    /// Reads the list if `message` calls a tool that needs it. `ask` sends a request as the same
    /// caller, and returns the response.
    pub async fn learn_marks<F>(
        &self,
        message: &Message<'_>,
        caller: &Caller,
        ask: impl Fn(String) -> F,
    ) where
        F: Future<Output = Result<Bytes, NoPage>>,
    {
        let Message::Request(request) = message else { return };
        let Some(tool) = self.policy.unlisted_tool(request, caller) else { return };
        let attempt = async {
            let deadline = Deadline::after(self.sidecar.settings.timeout.min(TIMEOUT));
            let mut next = deadline.run(self.attempts.0.lock()).await;
            if self.policy.unlisted_tool(request, caller).is_none() {
                return;
            }
            let (clock, mut began) = (&self.sidecar.clock, None);
            if let Some(next) = next.as_deref_mut().filter(|next| clock.now() >= **next) {
                let epoch = self.policy.list_epoch();
                match deadline.run(self.list_tools(request, ask)).await {
                    Some(Ok(())) => began = Some(epoch),
                    Some(Err(NoPage::Refused)) => {}
                    Some(Err(NoPage::Failed)) | None => *next = clock.now() + BACKOFF,
                }
            }
            self.policy.learn_end_of_list(&tool, caller, began);
        };
        Box::pin(attempt).await;
    }

    /// Learns from a response to `tools/list`, and returns the next page's cursor.
    pub async fn learn_page(&self, response: &[u8]) -> Result<Option<String>, NoPage> {
        let page = match Payload::parse(response).ok_or(NoPage::Failed)? {
            Payload::Result(page) => page.object().ok_or(NoPage::Failed)?,
            // A server with no list marks nothing.
            error if error.error_code() == Some(METHOD_NOT_FOUND) => return Ok(None),
            Payload::Error(_) => return Err(NoPage::Refused),
        };
        let stale = self.policy.learn(&Topic::Tools, &page, &self.sidecar.cstp.categories);
        self.invalidate(&stale).await;
        Ok(page.string("nextCursor").filter(|cursor| !cursor.is_empty()).map(String::from))
    }

    async fn list_tools<F>(
        &self,
        call: &Request<'_>,
        ask: impl Fn(String) -> F,
    ) -> Result<(), NoPage>
    where
        F: Future<Output = Result<Bytes, NoPage>>,
    {
        let mut params = json!({});
        // Without a session, each request says for itself what the client speaks.
        if call.is_stateless() {
            params["_meta"] = protocol_meta(call).ok_or(NoPage::Refused)?.into();
        }
        for _ in 0..MAX_PAGES {
            let id = json!(format!("{ID_PREFIX}{:016x}", fastrand::u64(..)));
            let response = ask(jsonrpc::request(id, "tools/list", &params)).await?;
            match self.learn_page(&response).await? {
                Some(cursor) => params["cursor"] = cursor.into(),
                None => return Ok(()),
            }
        }
        Err(NoPage::Failed)
    }
}

fn protocol_meta(call: &Request) -> Option<Map<String, Value>> {
    let mut meta: Map<_, _> =
        serde_json::from_str(call.params.as_ref()?.get("_meta")?.raw()).ok()?;
    meta.retain(|name, _| name.starts_with("io.modelcontextprotocol/"));
    Some(meta)
}
