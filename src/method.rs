//! Lists the CSTP server's methods, and says of each whether it is cached and what it can change.

/// The reads whose answers are cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ReadMethod {
    Query,
    Calibration,
    SessionContext,
    Decision,
    List,
    /// `preAction` is a read only if it is told not to record a decision.
    PreAction,
}

/// What a method does to the answers of the cached reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A read whose answer is cached.
    Read(ReadMethod),
    /// A read that is never cached. It has no effect, so it may be retried.
    LiveRead,
    /// It changes no cached answer, but it has some other effect, so it is sent at most once.
    Harmless,
    /// It records a new decision.
    Record,
    /// It updates or reviews a stored decision.
    Amend,
    /// It adds a step of reasoning, either to a stored decision or to the caller's next one.
    Thought,
    /// It sets a mark on a stored decision. If the server stores YAML files, `getDecision` shows
    /// that mark, so its cached answer must be dropped.
    Preserve,
    /// It resets one of the server's circuit breakers, which session context lists.
    ResetCircuit,
    /// It may change any answer.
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

/// One of the server's methods.
pub struct KnownMethod {
    /// Its name without the `cstp.` prefix.
    pub name: &'static str,
    pub kind: Kind,
}

/// Finds a method by its name exactly as the server knows it, such as `cstp.getDecision`.
pub fn lookup(full_name: &str) -> Option<KnownMethod> {
    let name = full_name.strip_prefix("cstp.")?;
    known_methods().find(|known| known.name == name)
}

/// Like [`lookup`], for a name that a person typed. It also accepts `get_decision`, `get-decision`
/// and the like, with or without the prefix.
pub fn spelled(name: &str) -> Option<KnownMethod> {
    let name = name.trim().to_lowercase().replace(['_', '-'], "");
    let name = name.strip_prefix("cstp.").unwrap_or(&name);
    known_methods().find(|known| known.name.eq_ignore_ascii_case(name))
}

fn known_methods() -> impl Iterator<Item = KnownMethod> {
    METHODS.into_iter().map(|(name, kind)| KnownMethod { name, kind })
}

impl Kind {
    /// Whether a call may be retried. A `preAction` may not, even as a read: if one of the server's
    /// circuit breakers is half open, its guardrail check uses up the one trial call that is
    /// allowed.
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
        match spelled(name)?.kind {
            Kind::Read(method) => Some(method),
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
