//! Remembers what the server has said about itself and its tools, in handshakes and tool lists.
//!
//! A tool's marks are its MCP annotations, which say whether it only reads.

use std::{
    collections::{HashMap, HashSet},
    num::NonZeroUsize,
};

use lru::LruCache;

use super::{
    Caller, cstp,
    names::Name,
    paths, tags,
    words::{among_nouns, split},
};
use crate::{
    cache::{Key, Tag},
    json::{self, Json, Object},
    policy::tool_tag,
};

/// How many tools are remembered. If a forgotten one is called, the list is fetched again.
const MAX_TOOLS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
pub const MAX_NAME: usize = 256;

/// Whether the server is a CSTP server, whose tools have built-in rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    Unknown,
    Cstp,
    Other,
}

/// What the tool list says about one tool. The default stands for a tool that is not in the list.
#[derive(Clone, Copy, Debug, Default)]
pub struct Listing {
    /// A digest of its whole definition. `None` if the list leaves the tool out.
    pub definition: Option<Key>,
    /// `Some(true)` if it is marked as a read, and `Some(false)` if as a write.
    pub read_only: Option<bool>,
    pub takes_path: bool,
    pub takes_url: bool,
    /// Whether a session has begun since the tool was listed. The server may have been restarted
    /// with other marks, so the list is fetched again.
    pub is_old: bool,
}

pub struct Catalog {
    pub identity: Identity,
    /// A digest of the server's name and version.
    pub version: Option<Key>,
    /// The server drives a browser, a terminal or the like, so all that it shows is live.
    pub is_live: bool,
    /// The words that many tools' names start with, such as `jira`. They are namespaces, not verbs.
    prefixes: HashSet<String>,
    /// Counts the times that all tools were forgotten, so that a list from before can be ignored.
    pub epoch: u64,
    tools: LruCache<Box<str>, Listing>,
    /// The pairs of a tool and a caller whose list leaves that tool out. This is kept by caller,
    /// because another caller's list may have the tool.
    unlisted: LruCache<Key, ()>,
}

impl Default for Catalog {
    fn default() -> Self {
        Self {
            identity: Identity::Unknown,
            version: None,
            is_live: false,
            prefixes: HashSet::new(),
            epoch: 0,
            tools: LruCache::sparse(MAX_TOOLS),
            unlisted: LruCache::sparse(MAX_TOOLS),
        }
    }
}

impl Catalog {
    /// `None` until a list has shown the tool, or has been read to its end without it.
    pub fn tool(&self, name: &str) -> Option<Listing> {
        self.tools.peek(name).copied()
    }

    /// Whether asking for the caller's list would tell nothing new of the tool.
    pub fn is_known(&self, tool: &str, caller: &Caller) -> bool {
        self.tool(tool).is_some_and(|listing| {
            !listing.is_old
                && (listing.definition.is_some() || self.unlisted.contains(&unlisted(tool, caller)))
        })
    }

    pub fn name(&self, tool: &str) -> Name {
        let name = Name::new(tool);
        let has_prefix = name.prefix().is_some_and(|prefix| self.prefixes.contains(prefix));
        if has_prefix { name.without_prefix() } else { name }
    }

    /// Notes a `serverInfo`. Returns whether another server or version has taken over.
    pub fn learn_server(&mut self, info: &Object) -> bool {
        let [name, version] = ["name", "version"].map(|key| info.string(key).unwrap_or_default());
        let version = Key::of(&[name.as_bytes(), version.as_bytes()]);
        let changed = self.version.is_some_and(|known| known != version);
        if changed {
            *self = Self { epoch: self.epoch + 1, ..Self::default() };
        }
        self.version = Some(version);
        self.identify(name == cstp::SERVER_NAME);
        changed
    }

    /// Notes a page of `tools/list`. Returns the tags of what it shows to have changed.
    pub fn learn_tools(&mut self, tools: &[(Box<str>, Listing)]) -> Vec<Tag> {
        let (mut changed, mut has_grown) = (Vec::new(), false);
        for (name, listing) in tools {
            let known = self.tools.put(name.clone(), *listing).and_then(|known| known.definition);
            if known != listing.definition {
                has_grown = true;
                changed.extend(known.map(|_| tool_tag(name)));
            }
        }
        if !changed.is_empty() {
            changed.push(tags::method("tools/list"));
        }
        if has_grown {
            self.judge_whole_list();
        }
        let is_listed = |name: &&str| self.tool(name).is_some_and(|it| it.definition.is_some());
        self.identify(cstp::SIGNATURE.iter().all(is_listed));
        changed
    }

    /// Notes that a caller's whole list has been read in search of `wanted`. If another caller's
    /// list has shown that tool, its marks are kept.
    pub fn learn_end_of_list(&mut self, wanted: &str, caller: &Caller) {
        let listing = self.tools.get_or_insert_mut(wanted.into(), Listing::default);
        listing.is_old = false;
        if listing.definition.is_none() {
            self.unlisted.put(unlisted(wanted, caller), ());
        }
    }

    pub fn age_tools(&mut self) {
        self.tools.iter_mut().for_each(|(_, listing)| listing.is_old = true);
    }

    pub fn forget_tool(&mut self, name: &str) {
        self.tools.pop(name);
    }

    pub fn forget_tools(&mut self) {
        self.tools.clear();
        self.unlisted.clear();
        self.epoch += 1;
    }

    /// Works out what only the list as a whole can show: the namespaces, and whether the server is
    /// live. It is if a third of its tools are about something that runs, and two or more of those
    /// drive it.
    fn judge_whole_list(&mut self) {
        let listed = self.tools.iter().filter(|(_, listing)| listing.definition.is_some());
        let tools: Vec<_> = listed.map(|(name, it)| (Name::new(name), it.read_only)).collect();
        let (mut prefixes, mut running, mut driving) = (HashMap::<_, usize>::new(), 0, 0);
        for (name, read_only) in &tools {
            *prefixes.entry(name.prefix()).or_default() += 1;
            if name.is_about_something_running() {
                let is_read = read_only.unwrap_or_else(|| name.is_like_a_read(false));
                running += 1;
                driving += usize::from(!is_read || name.is_like_a_write());
            }
        }
        self.is_live = driving >= 2 && running * 3 >= tools.len();
        prefixes.retain(|_, count| *count >= tools.len().clamp(2, 3));
        self.prefixes = prefixes.into_keys().flatten().map(str::to_owned).collect();
    }

    /// Once either its name or its tools have shown a CSTP server, it stays one, because a gateway
    /// may rename the server or hide some tools.
    fn identify(&mut self, is_cstp: bool) {
        if self.identity != Identity::Cstp {
            self.identity = if is_cstp { Identity::Cstp } else { Identity::Other };
        }
    }
}

fn unlisted(tool: &str, caller: &Caller) -> Key {
    Key::of(&[tool.as_bytes(), &caller.owner.0, caller.session.as_ref().map_or(&[], |it| &it.0)])
}

/// The name and listing of one member of `tools`.
pub fn listing(tool: Json) -> Option<(Box<str>, Listing)> {
    let (members, raw) = (tool.object()?, tool.raw().as_bytes());
    let name = members.string("name").filter(|name| name.len() <= MAX_NAME)?;
    let mut canonical = Vec::new();
    let is_canonical = !json::is_too_deep(raw) && tool.write_canonical(&mut canonical).is_some();
    let hints = members.object("annotations").unwrap_or_default();
    let hint = |name| hints.get(name)?.raw().trim_matches('"').parse::<bool>().ok();

    let schema = members.object("inputSchema").and_then(|schema| schema.object("properties"));
    let schema = schema.unwrap_or_default();
    let may_be_text = |property: Json| {
        let kind = property.object().and_then(|property| property.string("type"));
        !matches!(kind.as_deref(), Some("boolean" | "integer" | "number"))
    };
    let texts = schema.iter().filter(|(_, property)| may_be_text(*property));
    let texts: Vec<_> = texts.map(|(name, _)| split(name)).collect();
    let listing = Listing {
        definition: Some(Key::of(&[if is_canonical { &canonical } else { raw }])),
        read_only: hint("readOnlyHint")
            .or(hint("destructiveHint").and_then(|it| it.then_some(false))),
        takes_path: texts.iter().any(|name| paths::is_path_name(name)),
        takes_url: texts.iter().flatten().any(|word| among_nouns(&["url"], word)),
        is_old: false,
    };
    Some((name.into(), listing))
}
