//! What the server's own messages show to be stale.

use super::{Caller, Policy, Topic, catalog, cstp, tags};
use crate::jsonrpc::Message;
use crate::{
    cache::Tag,
    json::Object,
    policy::cstp::{Categories, tags as cstp_tags},
};

impl Policy {
    /// What a write that may have changed anything touches.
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

    /// It changes whenever what was listed before stops being true.
    pub fn list_epoch(&self) -> u64 {
        self.catalog.lock().epoch
    }

    /// Ends an attempt to learn a tool's marks. `began` is the epoch, if the whole list was read.
    pub fn learn_end_of_list(&self, tool: &str, caller: &Caller, began: Option<u64>) {
        let mut catalog = self.catalog.lock();
        match began == Some(catalog.epoch) {
            true => catalog.learn_end_of_list(tool, caller),
            false => catalog.forget_tool(tool),
        }
    }

    /// The tags that a message makes stale, if no call is waiting for it.
    pub fn stale_after(&self, message: &Message) -> Vec<Tag> {
        let request = match message {
            Message::Request(request) => request,
            // A resumed stream, or a late reply: it may end a write that was given up for lost.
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
            // The URI may be that of a part of what was read, so it narrows nothing.
            "notifications/resources/updated" => vec![tags::method("resources/read")],
            method if method.starts_with("notifications/tasks") => self.everything(),
            _ => Vec::new(),
        }
    }
}
