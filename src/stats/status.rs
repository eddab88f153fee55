//! How a call was answered, and why. Headers, metrics and explanations are all made from these
//! types, so they always agree.

use std::time::Duration;

use super::Bypass;
use crate::cache::Absence;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Exact,
    Semantic,
    /// A hit on a stored "not found".
    Negative,
    /// A vector search that was answered from the rows of similar searches.
    Near,
    Miss,
    /// A miss that shared the backend call of an equal read.
    Collapsed,
    /// The cache was not used for this call.
    Bypass,
}

/// Why a call had its outcome. [`Why::describe`] says what each reason means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Why {
    Stored,
    Reworded,
    InFlight,
    Absent(Absence),
    Quarantined,
    TooFewRows,
    Near,
    NearCheck,
    NotNearEnough,
    TokenUnverified,
    RedisDown,
    Refresh,
    Shadow,
    Audit,
    TrailFull,
    NoVerdict,
    Write,
    NotCached,
    ZeroTtl,
    ZeroTtlOrDeepTenant,
    NoStore,
    Disabled,
    Local,
    Refused,
    Mcp(Bypass),
}

/// How the cache took part in one call.
#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub outcome: Outcome,
    pub why: Why,
    /// For a hit, the time since its answer was requested from the backend.
    pub age: Duration,
    /// For a semantic match, the cosine similarity of the two questions.
    pub similarity: Option<f32>,
    /// For a hit, how long the backend originally took to answer.
    pub saved: Duration,
}

impl Outcome {
    pub const ALL: [Self; 7] = [
        Self::Exact,
        Self::Semantic,
        Self::Negative,
        Self::Near,
        Self::Miss,
        Self::Collapsed,
        Self::Bypass,
    ];
    pub const HITS: [Self; 4] = [Self::Exact, Self::Semantic, Self::Negative, Self::Near];

    pub fn is_hit(self) -> bool {
        Self::HITS.contains(&self)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Exact => "exact",
            Self::Semantic => "semantic",
            Self::Negative => "negative",
            Self::Near => "near",
            Self::Miss => "miss",
            Self::Collapsed => "collapsed",
            Self::Bypass => "bypass",
        }
    }

    /// The RFC 9211 `Cache-Status` value.
    pub fn header(self) -> &'static str {
        match self {
            Self::Exact => "cstp-cache; hit; detail=exact",
            Self::Semantic => "cstp-cache; hit; detail=semantic",
            Self::Negative => "cstp-cache; hit; detail=negative",
            Self::Near => "cstp-cache; hit; detail=near",
            Self::Miss => "cstp-cache; fwd=miss",
            Self::Collapsed => "cstp-cache; fwd=miss; collapsed",
            Self::Bypass => "cstp-cache; fwd=bypass",
        }
    }
}

impl Why {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Stored => "the same question is stored",
            Self::Reworded => "a rewording of the question is stored",
            Self::InFlight => "the same question was on its way to the backend",
            Self::Absent(Absence::Unknown) => "no answer is stored",
            Self::Absent(Absence::Expired) => "the stored answer outlived its TTL",
            Self::Absent(Absence::Idle) => "the stored answer was unused for the idle window",
            Self::Absent(Absence::Invalidated) => "a write dropped the stored answer",
            Self::Absent(Absence::Suspended) => "a write that may change the answer is in flight",
            Self::Quarantined => {
                "a write got no clear answer, so this is not stored until its quarantine ends"
            }
            Self::TooFewRows => "the stored search is sure of fewer rows than are asked for",
            Self::Near => "the rows of similar searches are stored",
            Self::NearCheck => "this near hit was picked to be checked against the index",
            Self::NotNearEnough => "no stored search is known to be near enough for this recall",
            Self::TokenUnverified => "the backend has not accepted this token within the TTL",
            Self::RedisDown => {
                "Redis is unavailable or just back, so other replicas may have written"
            }
            Self::Refresh => "the caller asked for a fresh answer",
            Self::Shadow => "a rewording is stored, but semantic matching is in shadow mode",
            Self::Audit => "a rewording is stored, and this hit was picked for an audit",
            Self::TrailFull => "there is no room to remember another hit for the token's trail",
            Self::NoVerdict => "the live guardrail check gave no verdict",
            Self::Write => "it is a write, or may be one",
            Self::NotCached => "calls of this kind are not cached",
            Self::ZeroTtl => "its TTL is 0",
            Self::ZeroTtlOrDeepTenant => "its TTL is 0, or its tenant has too many levels",
            Self::NoStore => "the caller asked to bypass the cache",
            Self::Disabled => "the cache is switched off",
            Self::Local => "the sidecar answers this itself",
            Self::Refused => "the request was refused",
            Self::Mcp(why) => why.describe(),
        }
    }
}

impl Status {
    pub fn new(outcome: Outcome, why: Why) -> Self {
        Self { outcome, why, age: Duration::ZERO, similarity: None, saved: Duration::ZERO }
    }

    pub fn miss(why: Why) -> Self {
        Self::new(Outcome::Miss, why)
    }

    pub fn bypass(why: Why) -> Self {
        Self::new(Outcome::Bypass, why)
    }
}
