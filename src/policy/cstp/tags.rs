//! Says which write drops which read. A read depends on tags, and a write drops the reads that depend
//! on any tag that it touches.
//!
//! An update or review embeds its decision again, so the decision can enter results that never held
//! its id. Dropping by id is therefore not enough. Only a filter by category keeps a read safe from a
//! write, because no write moves a decision to another category.

use lru::LruCache;
use parking_lot::Mutex;

use crate::{
    cache::{Tag, lru},
    json::{Json, Object},
    method::{Kind, ReadMethod},
};

/// Every answer of the server.
pub const EVERYTHING: Tag = Tag::named("cstp");
/// Answers drawn from all categories.
const UNFILTERED: Tag = Tag::named("cstp.unfiltered");
/// Answers that are filtered to a category, whichever it is. Each category is a child of this tag.
const FILTERED: Tag = Tag::named("cstp.category");
/// Lookups by something other than a full id. Each full id is a child of this tag.
const DECISION: Tag = Tag::named("cstp.decision");
const METHOD: Tag = Tag::named("cstp.method");
const NOT_FOUND: Tag = Tag::named("cstp.not-found");

/// Parameters that send a record or a thought to a trail other than the token's.
pub const TRAIL_SCOPES: [&str; 4] = ["agentId", "agent_id", "decisionId", "decision_id"];

const MAX_LEARNT_IDS: usize = 16_384;

/// The categories of the decisions that replies have shown. An update names only an id, so this is
/// how its category is known. The update of an id that is not here drops every category.
pub struct Categories(Mutex<LruCache<Box<str>, Tag>>);

impl Default for Categories {
    fn default() -> Self {
        Self(Mutex::new(lru(MAX_LEARNT_IDS)))
    }
}

impl Categories {
    pub fn learn(&self, id: &str, name: &str) {
        if name.is_empty() || id.len() > 64 {
            return;
        }
        self.0.lock().put(id.into(), category(name));
    }

    fn of(&self, id: &str) -> Option<Tag> {
        self.0.lock().get(id).copied()
    }

    fn forget(&self, id: &str) {
        self.0.lock().pop(id);
    }
}

pub fn method(method: ReadMethod) -> Tag {
    METHOD.child(method.name().as_bytes())
}

/// What a read with these JSON-RPC parameters depends on.
pub fn of_read(read: ReadMethod, params: &Object) -> Vec<Tag> {
    let subject = match read {
        ReadMethod::Query | ReadMethod::Calibration => {
            params.object("filters").and_then(|f| f.string("category"))
        }
        ReadMethod::List => params.string("category"),
        ReadMethod::PreAction => {
            params.object("action").and_then(|action| action.string("category"))
        }
        ReadMethod::SessionContext => None,
        ReadMethod::Decision => params.first_truthy(&["id", "decision_id"]).and_then(Json::string),
    };
    of_subject(read, subject.as_deref())
}

/// What a read depends on. `subject` is the id for `getDecision`, and the category filter for any
/// other method.
pub fn of_subject(read: ReadMethod, subject: Option<&str>) -> Vec<Tag> {
    let (everything, method) = (EVERYTHING, method(read));
    match (read, subject.filter(|subject| !subject.is_empty())) {
        (ReadMethod::Decision, Some(id)) => vec![everything, method, decision(id)],
        (ReadMethod::Decision, None) => vec![everything, method, UNFILTERED, DECISION],
        (ReadMethod::SessionContext, _) | (_, None) => vec![everything, method, UNFILTERED],
        (_, Some(name)) => vec![everything, method, FILTERED, category(name)],
    }
}

/// What a "not found" depends on beside [`of_read`].
pub fn of_negative(read: ReadMethod) -> Vec<Tag> {
    if read == ReadMethod::Decision { vec![NOT_FOUND] } else { Vec::new() }
}

/// What a call with these JSON-RPC parameters touches. Empty if it changes no cached answer.
pub fn of_write(kind: Kind, params: &Object, categories: &Categories) -> Vec<Tag> {
    match kind {
        Kind::Read(ReadMethod::PreAction) if !auto_records(params) => Vec::new(),
        Kind::Record | Kind::Read(ReadMethod::PreAction) => {
            of_record(recorded_category(kind, params).as_deref())
        }
        Kind::Amend => {
            let id = params.first_truthy(&["id", "decision_id"]).and_then(Json::string);
            // The server ignores a new category in an update. In case a later version accepts one,
            // forget the old category, so that this write drops them all.
            let moves =
                params.object("updates").is_some_and(|updates| updates.get("category").is_some());
            if let Some(id) = id.as_deref().filter(|_| moves) {
                categories.forget(id);
            }
            of_amendment(id.as_deref(), categories)
        }
        Kind::Thought => match params.first_truthy(&["id"]) {
            Some(id) if params.first_truthy(&TRAIL_SCOPES).is_none() => {
                of_thought(id.string().as_deref())
            }
            _ => Vec::new(),
        },
        Kind::Preserve => {
            let id =
                params.first_truthy(&["decisionId", "decision_id", "id"]).and_then(Json::string);
            // The server also accepts a prefix of an id here, which could be that of any decision.
            of_thought(id.as_deref().filter(|id| super::reply::is_full_id(id)))
        }
        Kind::ResetCircuit => vec![method(ReadMethod::SessionContext)],
        Kind::Sweeping => vec![EVERYTHING],
        Kind::Read(_) | Kind::LiveRead | Kind::Harmless => Vec::new(),
    }
}

/// What a new decision in this category touches. `None` stands for any category.
pub fn of_record(name: Option<&str>) -> Vec<Tag> {
    vec![UNFILTERED, name.map_or(FILTERED, category), NOT_FOUND]
}

/// What an update or a review of this decision touches. `None` stands for any decision.
pub fn of_amendment(id: Option<&str>, categories: &Categories) -> Vec<Tag> {
    let category = id.and_then(|id| categories.of(id)).unwrap_or(FILTERED);
    [vec![UNFILTERED, category, NOT_FOUND], of_lookups(id)].concat()
}

/// What adding a thought to this decision, or preserving it, touches. `None` stands for any.
pub fn of_thought(id: Option<&str>) -> Vec<Tag> {
    [vec![method(ReadMethod::List)], of_lookups(id)].concat()
}

/// The category of the decision that a call records, if it records one and that can be told.
pub fn recorded_category(kind: Kind, params: &Object) -> Option<String> {
    let given = match kind {
        Kind::Record => params.first_truthy(&["category"]),
        Kind::Read(ReadMethod::PreAction) => params.object("action")?.first_truthy(&["category"]),
        _ => return None,
    };
    given.map_or(Some("process".to_owned()), |name| Some(name.string()?.into_owned()))
}

/// The form of `tag` that look-aside entries use. It reaches those of `tenant` and its descendants,
/// and with `""` those of every tenant.
pub fn for_tenant(tag: Tag, tenant: &str) -> Tag {
    tag.child(b"tenant").child(tenant.as_bytes())
}

/// Adds to a write's tags, which reach the proxy's entries, their forms for the look-aside entries
/// under `tenant`.
pub fn with_tenant(mut tags: Vec<Tag>, tenant: &str) -> Vec<Tag> {
    let scoped: Vec<Tag> = tags.iter().map(|tag| for_tenant(*tag, tenant)).collect();
    tags.extend(scoped);
    tags
}

/// Extends the tags of a write that passes through the proxy. Such a write names no tenant, so it
/// drops the look-aside entries of all.
pub fn through_backend(tags: Vec<Tag>) -> Vec<Tag> {
    with_tenant(tags, "")
}

fn of_lookups(id: Option<&str>) -> Vec<Tag> {
    match id {
        Some(id) => vec![decision(id), DECISION],
        None => vec![method(ReadMethod::Decision)],
    }
}

fn auto_records(params: &Object) -> bool {
    let options = params.object("options").unwrap_or_default();
    options.get("autoRecord").or_else(|| options.get("auto_record")).is_none_or(Json::is_truthy)
}

fn category(name: &str) -> Tag {
    // Case is ignored, in case the server's store ignores it. If it does not, this only drops more.
    FILTERED.child(name.to_lowercase().as_bytes())
}

fn decision(id: &str) -> Tag {
    DECISION.child(id.as_bytes())
}
