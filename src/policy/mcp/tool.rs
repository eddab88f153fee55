//! Decides how a tool is treated: by the CSTP rules, the policy file, its marks and its name.

use std::{fmt, time::Duration};

use super::{
    Policy,
    catalog::{Identity, MAX_NAME},
    cstp,
    names::Name,
    rules::Rule,
};
use crate::method::{Kind, ReadMethod};

pub struct Verdict<'p> {
    pub treatment: Treatment<'p>,
    pub reason: Reason,
    pub rule: Option<&'p Rule>,
}

pub enum Treatment<'p> {
    Cached(Caching<'p>),
    /// Forwarded. It drops nothing.
    Live,
    /// A CSTP write, whose arguments say what it drops.
    Selective(Kind),
    /// Drops the tools that match these patterns, and the resources.
    Drops(Vec<&'p str>),
    Sweeping,
}

pub struct Caching<'p> {
    pub ttl: Duration,
    pub negative_ttl: Duration,
    pub text: Option<&'p str>,
    pub share_sessions: bool,
    /// The CSTP read whose tags and defaults apply.
    pub method: Option<ReadMethod>,
    /// The CSTP read whose replies it may give.
    pub judged_as: Option<ReadMethod>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Cstp,
    MaybeCstp,
    Rule,
    NamedWrite,
    MarkedWrite,
    Volatile,
    MarkedRead,
    NamedRead,
    Unknown,
}

impl Policy {
    pub fn verdict(&self, tool: &str) -> Verdict<'_> {
        let (identity, listing) = {
            let catalog = self.catalog.lock();
            (catalog.identity, catalog.tool(tool))
        };
        let rule = self.rules.find(tool);
        let (treatment, reason) = match (identity, cstp::kind(tool)) {
            (Identity::Cstp, Some(kind)) => (self.built_in(kind, rule), Reason::Cstp),
            // Until the server is known, only what is safe for it and for any other is done.
            (Identity::Unknown, Some(kind)) => {
                let treatment = match (self.built_in(kind, rule), self.generic(tool, None, rule).0)
                {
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
                (treatment, Reason::MaybeCstp)
            }
            _ => self.generic(tool, listing.and_then(|listing| listing.read_only), rule),
        };
        Verdict { treatment, reason, rule }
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
        read_only: Option<bool>,
        rule: Option<&'p Rule>,
    ) -> (Treatment<'p>, Reason) {
        let reason = match rule {
            Some(rule) if rule.cache == Some(true) || rule.drops.is_some() => Reason::Rule,
            _ => by_default(tool, read_only),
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
            (None, Reason::Volatile) => Treatment::Live,
            (None, _) => Treatment::Sweeping,
        };
        (treatment, reason)
    }
}

fn by_default(tool: &str, read_only: Option<bool>) -> Reason {
    if tool.len() > MAX_NAME {
        return Reason::Unknown;
    }
    let name = Name::new(tool);
    match read_only {
        _ if name.is_like_a_write() => Reason::NamedWrite,
        Some(false) => Reason::MarkedWrite,
        None if !name.is_like_a_read() => Reason::Unknown,
        _ if name.is_volatile() => Reason::Volatile,
        Some(true) => Reason::MarkedRead,
        None => Reason::NamedRead,
    }
}

impl<'p> Caching<'p> {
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
    pub fn why(&self) -> String {
        let reason = match self.reason {
            Reason::Cstp => "built-in CSTP policy",
            Reason::MaybeCstp => "named like a CSTP tool, on a server not yet known",
            Reason::Rule => "",
            Reason::NamedWrite => "named like a write",
            Reason::MarkedWrite => "marked as not read-only",
            Reason::Volatile => "named like a clock, random source or status poll",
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
