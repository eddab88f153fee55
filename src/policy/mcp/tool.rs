//! Decides how a tool is treated, and remembers why for `mcp-tools` to show.
//!
//! The built-in CSTP rules come first, then the policy file. Where neither decides, a tool is judged by
//! its name and its marks, which are its MCP annotations.

use std::{fmt, time::Duration};

use super::{
    Caller, Policy,
    catalog::{Identity, Listing, MAX_NAME},
    cstp,
    names::Name,
    paths::Reach,
    rules::Rule,
};
use crate::{
    method::{Kind, ReadMethod},
    stats::Bypass,
};

/// How a tool is treated, and why.
pub struct Verdict<'p> {
    pub treatment: Treatment<'p>,
    pub reason: Reason,
    pub rule: Option<&'p Rule>,
    /// `None` for a tool of a CSTP server.
    pub facts: Option<Facts>,
}

/// What is known of a tool and its server.
pub struct Facts {
    pub name: Name,
    listing: Option<Listing>,
    on_live_server: bool,
}

pub enum Treatment<'p> {
    Cached(Caching<'p>),
    /// Its calls are forwarded, and drop nothing.
    Live,
    /// A CSTP write, whose arguments say what it drops.
    Selective(Kind),
    /// A write that drops the entries of the tools that match these patterns, and the resources.
    Drops(Vec<&'p str>),
    /// A write that drops all of the server's entries.
    Sweeping,
}

pub struct Caching<'p> {
    pub ttl: Duration,
    pub negative_ttl: Duration,
    /// The argument that is free text, with dots between the levels.
    pub text: Option<&'p str>,
    pub share_sessions: bool,
    /// The CSTP read whose tags and defaults apply.
    pub method: Option<ReadMethod>,
    /// The CSTP read whose replies the tool may give, so that a failure in them is recognised. It
    /// is set without `method` while the server is not yet known to be a CSTP server.
    pub judged_as: Option<ReadMethod>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Cstp,
    MaybeCstp,
    Rule,
    NamedWrite,
    MarkedWrite,
    MarksUnknown,
    Volatile,
    Live,
    LiveServer,
    Folder,
    MarkedRead,
    NamedRead,
    Unknown,
}

impl Policy {
    pub fn verdict(&self, tool: &str) -> Verdict<'_> {
        let rule = self.rules.find(tool);
        let catalog = self.catalog.lock();
        let (identity, kind) = (catalog.identity, cstp::kind(tool));
        if let (Identity::Cstp, Some(kind)) = (identity, kind) {
            let treatment = self.built_in(kind, rule);
            return Verdict { treatment, reason: Reason::Cstp, rule, facts: None };
        }
        // A name that is too long to be remembered is not trusted to suggest a read.
        let name = catalog.name(if tool.len() <= MAX_NAME { tool } else { "" });
        let facts = Facts { name, listing: catalog.tool(tool), on_live_server: catalog.is_live };
        drop(catalog);

        let (mut treatment, mut reason) = self.generic(tool, &facts, rule);
        // The tool is named like a CSTP tool, but the server may be any other. Treat it in a way
        // that is safe in both cases.
        if let (Identity::Unknown, Some(kind)) = (identity, kind) {
            treatment = match (self.built_in(kind, rule), treatment) {
                (Treatment::Cached(built_in), Treatment::Cached(generic)) => {
                    let ttl = generic.ttl.min(built_in.ttl);
                    Treatment::Cached(Caching { ttl, judged_as: built_in.method, ..generic })
                }
                (
                    Treatment::Cached(_) | Treatment::Live,
                    Treatment::Cached(_) | Treatment::Live,
                ) => Treatment::Live,
                _ => Treatment::Sweeping,
            };
            if reason != Reason::MarksUnknown {
                reason = Reason::MaybeCstp;
            }
        }
        Verdict { treatment, reason, rule, facts: Some(facts) }
    }

    /// Whether the server's tool list could change how this tool is treated.
    pub(super) fn needs_listing(&self, tool: &str, caller: &Caller) -> bool {
        let catalog = self.catalog.lock();
        match (catalog.identity, cstp::kind(tool)) {
            (Identity::Cstp, Some(_)) => false,
            _ if tool.len() > MAX_NAME || catalog.is_known(tool, caller) => false,
            (Identity::Unknown, Some(_)) => true,
            _ => !self.rules.find(tool).is_some_and(decides) && !Name::new(tool).is_like_a_write(),
        }
    }

    /// A rule can tune or switch off a CSTP read, but cannot cache a write or a guardrail check.
    fn built_in(&self, kind: Kind, rule: Option<&Rule>) -> Treatment<'_> {
        let method = match kind {
            Kind::Read(method) if kind != cstp::PRE_ACTION => method,
            Kind::LiveRead | Kind::Harmless => return Treatment::Live,
            _ => return Treatment::Selective(kind),
        };
        let negative_ttl = match method {
            ReadMethod::Decision => self.settings.negative_ttl,
            _ => Duration::ZERO,
        };
        let caching = Caching {
            ttl: self.settings.ttl_of(method),
            negative_ttl,
            text: cstp::text(method),
            share_sessions: true,
            method: Some(method),
            judged_as: Some(method),
        };
        caching.under(rule)
    }

    fn generic<'p>(
        &self,
        tool: &str,
        facts: &Facts,
        rule: Option<&'p Rule>,
    ) -> (Treatment<'p>, Reason) {
        let reason = match rule {
            Some(rule) if decides(rule) => Reason::Rule,
            Some(rule) => {
                self.by_default(facts, rule.sets_ttl_of(tool) || rule.cache == Some(false))
            }
            None => self.by_default(facts, false),
        };
        let treatment = match (rule.and_then(Rule::dropped), reason) {
            (Some(patterns), _) if patterns.is_empty() => Treatment::Live,
            (Some(patterns), _) => Treatment::Drops(patterns),
            (None, Reason::Rule | Reason::MarkedRead | Reason::NamedRead) => Caching {
                ttl: self.settings.ttl,
                negative_ttl: Duration::ZERO,
                text: rule.and_then(|rule| rule.text.as_deref()),
                share_sessions: false,
                method: None,
                judged_as: None,
            }
            .under(rule),
            (None, Reason::Volatile | Reason::Live | Reason::LiveServer | Reason::Folder) => {
                Treatment::Live
            }
            (None, _) => Treatment::Sweeping,
        };
        (treatment, reason)
    }

    /// `has_own_ttl` says that the user has chosen how old this tool's answers may be.
    fn by_default(&self, facts: &Facts, has_own_ttl: bool) -> Reason {
        let Facts { name, listing, on_live_server } = facts;
        if name.is_like_a_write() {
            return Reason::NamedWrite;
        }
        let Some(listing) = listing else {
            return if name.is_like_a_read(false) { Reason::MarksUnknown } else { Reason::Unknown };
        };
        match listing.read_only {
            Some(false) => Reason::MarkedWrite,
            None if !name.is_like_a_read(listing.takes_url) => Reason::Unknown,
            _ if name.is_volatile() => Reason::Volatile,
            _ if self.local.is_some() && name.reads_a_folder() => Reason::Folder,
            _ if !has_own_ttl && name.shows_live_state() => Reason::Live,
            _ if !has_own_ttl && *on_live_server && !name.is_about_publications() => {
                Reason::LiveServer
            }
            Some(true) => Reason::MarkedRead,
            None => Reason::NamedRead,
        }
    }
}

/// Whether a rule says by itself that a tool is a read or a write.
fn decides(rule: &Rule) -> bool {
    rule.cache == Some(true) || rule.drops.is_some()
}

impl Facts {
    pub fn reach(&self) -> Reach {
        Reach {
            takes_path: self.listing.is_some_and(|listing| listing.takes_path),
            beyond_files: self.name.reads_beyond_a_file(),
            remote: self.name.searches_the_web(),
        }
    }
}

impl<'p> Caching<'p> {
    /// Applies what the rule sets, which may switch caching off.
    fn under(mut self, rule: Option<&Rule>) -> Treatment<'p> {
        if let Some(rule) = rule {
            self.ttl = rule.ttl.unwrap_or(self.ttl);
            self.negative_ttl = rule.negative_ttl.unwrap_or(self.negative_ttl);
            self.share_sessions = rule.share_sessions.unwrap_or(self.share_sessions);
        }
        self.negative_ttl = self.negative_ttl.min(self.ttl);
        match self.ttl.is_zero() || rule.is_some_and(|rule| rule.cache == Some(false)) {
            true => Treatment::Live,
            false => Treatment::Cached(self),
        }
    }
}

impl fmt::Display for Treatment<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cached(caching) => {
                write!(f, "cached {}", humantime::format_duration(caching.ttl))?;
                if !caching.negative_ttl.is_zero() {
                    write!(f, ", not found {}", humantime::format_duration(caching.negative_ttl))?;
                }
                if let Some(text) = caching.text {
                    write!(f, ", text: {text}")?;
                }
                f.write_str(if caching.share_sessions { ", shared" } else { "" })
            }
            Self::Live => f.write_str("forwarded, drops nothing"),
            Self::Selective(_) => f.write_str("write, drops what it can change"),
            Self::Drops(patterns) => write!(f, "write, drops {}", patterns.join(", ")),
            Self::Sweeping => f.write_str("write, drops everything"),
        }
    }
}

impl Verdict<'_> {
    /// Why a call of the tool is forwarded, if it is.
    pub fn bypass(&self) -> Bypass {
        match (&self.treatment, self.reason) {
            (Treatment::Cached(_), _) => Bypass::NotCacheable,
            (Treatment::Live, Reason::Volatile | Reason::Live | Reason::LiveServer) => Bypass::Live,
            (Treatment::Live, Reason::Folder) => Bypass::Folder,
            (Treatment::Live, _) if self.rule.is_some() => Bypass::Rule,
            (Treatment::Live, _) => Bypass::NotCacheable,
            (_, Reason::MarksUnknown) => Bypass::MarksUnknown,
            (_, Reason::Unknown | Reason::MaybeCstp) => Bypass::MaybeWrite,
            _ => Bypass::Write,
        }
    }

    /// Whether a rule has `cache = true`, which overrides every sign that the tool should be
    /// forwarded.
    pub fn is_forced(&self) -> bool {
        self.rule.is_some_and(|rule| rule.cache == Some(true))
    }

    pub fn why(&self) -> String {
        let reason = match self.reason {
            Reason::Cstp => "built-in CSTP policy",
            Reason::MaybeCstp => "named like a CSTP tool, on a server not yet known",
            Reason::Rule => "",
            Reason::NamedWrite => "named like a write",
            Reason::MarkedWrite => "marked as not read-only",
            Reason::Volatile => "named like a clock, random source or status poll",
            Reason::MarksUnknown => "its marks are not known",
            Reason::Live => "named like a view of live state",
            Reason::LiveServer => "the server drives something live, such as a browser",
            Reason::Folder => "named like a read of a local folder or repository",
            Reason::MarkedRead => "marked read-only",
            Reason::NamedRead => "named like a read",
            Reason::Unknown => "not known to be a read",
        };
        match self.rule {
            Some(rule) if reason.is_empty() => format!("rule {}", rule.number),
            Some(rule) => format!("{reason}; rule {}", rule.number),
            None => reason.to_owned(),
        }
    }
}
