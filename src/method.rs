//! The CSTP server's methods, by what they do.

/// The reads whose answers are cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ReadMethod {
    Query,
    Calibration,
    SessionContext,
    Decision,
    List,
    /// A read only when it does not record.
    PreAction,
}

/// What a method does to the answers of the cached reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read(ReadMethod),
    /// A read that is always forwarded, and may be sent again.
    LiveRead,
    /// Changes no cached answer, but has an effect, so it is sent at most once.
    Harmless,
    Record,
    /// An update or a review.
    Amend,
    Thought,
    /// Marks a stored decision, which a lookup of it shows on YAML storage.
    Preserve,
    ResetCircuit,
    /// May change any answer.
    Sweeping,
}

/// Every method of the server, without the `cstp.` prefix.
const METHODS: [(&str, Kind); 34] = [
    ("queryDecisions", Kind::Read(ReadMethod::Query)),
    ("getCalibration", Kind::Read(ReadMethod::Calibration)),
    ("getSessionContext", Kind::Read(ReadMethod::SessionContext)),
    ("getDecision", Kind::Read(ReadMethod::Decision)),
    ("listDecisions", Kind::Read(ReadMethod::List)),
    ("preAction", Kind::Read(ReadMethod::PreAction)),
    ("recordDecision", Kind::Record),
    ("updateDecision", Kind::Amend),
    ("reviewDecision", Kind::Amend),
    ("recordThought", Kind::Thought),
    ("resetCircuit", Kind::ResetCircuit),
    ("attributeOutcomes", Kind::Sweeping),
    ("reindex", Kind::Sweeping),
    ("checkGuardrails", Kind::Harmless),
    ("setPreserve", Kind::Preserve),
    ("linkDecisions", Kind::Harmless),
    ("ingestEvidence", Kind::Harmless),
    ("linkEvidence", Kind::Harmless),
    ("exportEvidenceBundle", Kind::Harmless),
    ("getStats", Kind::LiveRead),
    ("getReasonStats", Kind::LiveRead),
    ("listGuardrails", Kind::LiveRead),
    ("checkDrift", Kind::LiveRead),
    ("ready", Kind::LiveRead),
    ("getGraph", Kind::LiveRead),
    ("getNeighbors", Kind::LiveRead),
    ("getCompacted", Kind::LiveRead),
    ("getWisdom", Kind::LiveRead),
    ("compact", Kind::LiveRead),
    ("mapControls", Kind::LiveRead),
    ("verifyEvidenceChain", Kind::LiveRead),
    ("listBreakers", Kind::LiveRead),
    ("getCircuitState", Kind::LiveRead),
    ("debugTracker", Kind::LiveRead),
];

/// The short name and kind of a method, given its full name exactly as the server knows it.
pub fn lookup(full_name: &str) -> Option<(&'static str, Kind)> {
    let name = full_name.strip_prefix("cstp.")?;
    METHODS.into_iter().find(|(known, _)| *known == name)
}

/// Like [`lookup`], for a name that a person typed: in any case style, with or without the prefix.
pub fn spelled(name: &str) -> Option<(&'static str, Kind)> {
    let name = name.trim().to_lowercase().replace(['_', '-'], "");
    let name = name.strip_prefix("cstp.").unwrap_or(&name);
    METHODS.into_iter().find(|(known, _)| known.eq_ignore_ascii_case(name))
}

impl Kind {
    /// Whether a call may be sent again. A `preAction` may not: its guardrail check can use up a
    /// half-open breaker's one probe.
    pub fn is_idempotent(self) -> bool {
        match self {
            Self::Read(method) => method != ReadMethod::PreAction,
            kind => kind == Self::LiveRead,
        }
    }
}

impl ReadMethod {
    pub const CHOICES: &str = "one of queryDecisions, getCalibration, getSessionContext, \
                               getDecision, listDecisions and preAction";

    pub fn spelled(name: &str) -> Option<Self> {
        match spelled(name)? {
            (_, Kind::Read(method)) => Some(method),
            _ => None,
        }
    }

    pub const fn name(self) -> &'static str {
        match self {
            Self::Query => "queryDecisions",
            Self::Calibration => "getCalibration",
            Self::SessionContext => "getSessionContext",
            Self::Decision => "getDecision",
            Self::List => "listDecisions",
            Self::PreAction => "preAction",
        }
    }
}
