//! Learns from the server's results and notifications, and says which entries they make stale.

use super::{Caller, Policy, Topic, catalog, cstp, tags};
use crate::jsonrpc::Message;
use crate::{
    cache::Tag,
    json::Object,
    policy::cstp::{Categories, tags as cstp_tags},
};

impl Policy {
    /// The tags of a write that may have changed anything.
    pub fn everything(&self) -> Vec<Tag> {
        let cstp =
            self.may_be_cstp().then(|| cstp_tags::through_backend(vec![cstp_tags::EVERYTHING]));
        cstp.into_iter().flatten().chain([tags::SERVER]).collect()
    }

    /// Learns from a result, and returns the tags that it shows to be stale.
    pub fn learn(&self, topic: &Topic, result: &Object, categories: &Categories) -> Vec<Tag> {
        let stamp = || result.object("_meta")?.object("io.modelcontextprotocol/serverInfo");
        let info =
            result.object("serverInfo").filter(|_| *topic == Topic::Handshake).or_else(stamp);
        let mut stale = Vec::new();
        if info.is_some_and(|info| self.catalog.lock().learn_server(&info)) {
            stale = self.everything();
        }
        match (topic, result.array("tools")) {
            (Topic::Tools, Some(tools)) => {
                let tools: Vec<_> = tools.into_iter().filter_map(catalog::listing).collect();
                stale.extend(self.catalog.lock().learn_tools(&tools));
            }
            (Topic::Handshake, _) => self.catalog.lock().age_tools(),
            (Topic::Record(category), _) => {
                cstp::learn_recorded(result, category, categories);
            }
            _ => {}
        }
        stale
    }

    /// A number that changes whenever the server's tool list stops being valid.
    pub fn list_epoch(&self) -> u64 {
        self.catalog.lock().epoch
    }

    /// Ends an attempt to learn a tool's marks. If the whole list was read, `began` is the
    /// [`Self::list_epoch`] from before its first page. A list that failed, or that changed while
    /// it was read, leaves the tool unknown.
    pub fn learn_end_of_list(&self, tool: &str, caller: &Caller, began: Option<u64>) {
        let mut catalog = self.catalog.lock();
        match began == Some(catalog.epoch) {
            true => catalog.learn_end_of_list(tool, caller),
            false => catalog.forget_tool(tool),
        }
    }

    /// The tags that a server's message makes stale, when it is not the reply to a waiting call.
    pub fn stale_after(&self, message: &Message) -> Vec<Tag> {
        let request = match message {
            Message::Request(request) => request,
            // A response that no call waits for comes late, or on a resumed stream. It may be that
            // of a write which has only now landed.
            Message::Response { .. } | Message::Batch(_) => return self.everything(),
            Message::Invalid { .. } | Message::Unreadable => return Vec::new(),
        };
        match &*request.method {
            "notifications/tools/list_changed" => {
                self.catalog.lock().forget_tools();
                vec![tags::TOOLS, tags::method("tools/list")]
            }
            "notifications/prompts/list_changed" => vec![tags::method("prompts/list")],
            "notifications/resources/list_changed" => tags::resources().into(),
            // The notice may name only a part of a resource that was read, so all resources go.
            "notifications/resources/updated" => vec![tags::method("resources/read")],
            method if method.starts_with("notifications/tasks") => self.everything(),
            _ => Vec::new(),
        }
    }
}
