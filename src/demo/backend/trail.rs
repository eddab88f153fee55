//! Imitates the real server's deliberation tracker. It keeps a list, called a trail, of what each
//! agent has looked at since it last recorded a decision. The next decision takes that list with
//! it.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use serde_json::{Map, Value, json};
use tokio::time::Instant;

use super::params::{Answer, Params};
use super::time::now;

const MAX_TRAILS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const MAX_ENTRIES: usize = 4096;
const LIFETIME: Duration = Duration::from_secs(300);

pub struct Trails(LruCache<String, VecDeque<Entry>>);

#[derive(Clone, Copy)]
pub enum Kind {
    Query,
    Lookup,
    Guardrail,
    Reasoning,
}

pub struct Entry {
    /// The entry as it appears in a decision's `deliberation.inputs`.
    pub input: Value,
    /// If the entry is a search, its best results.
    pub related: Vec<Value>,
    pub kind: Kind,
    added: Instant,
}

impl Kind {
    /// The id prefix, type and method that the real tracker gives such an entry.
    fn labels(self) -> (char, &'static str, &'static str) {
        match self {
            Self::Query => ('q', "query", "cstp:queryDecisions"),
            Self::Lookup => ('l', "lookup", "cstp:getDecision"),
            Self::Guardrail => ('g', "guardrail", "cstp:checkGuardrails"),
            Self::Reasoning => ('r', "reasoning", "cstp:recordThought"),
        }
    }
}

impl Default for Trails {
    fn default() -> Self {
        Self(LruCache::new(MAX_TRAILS))
    }
}

impl Trails {
    pub fn add(&mut self, key: &str, kind: Kind, text: &str, related: Vec<Value>) {
        let (prefix, _, source) = kind.labels();
        let id = format!("{prefix}-{:08x}", fastrand::u32(..));
        let input = json!({"id": id, "text": text, "source": source, "timestamp": now()});
        let trail = self.0.get_or_insert_mut(key.to_owned(), VecDeque::new);
        if trail.len() == MAX_ENTRIES {
            trail.pop_front();
        }
        trail.push_back(Entry { input, related, kind, added: Instant::now() });
    }

    /// Empties a trail and returns its unexpired entries.
    pub fn take(&mut self, key: &str) -> impl Iterator<Item = Entry> + use<> {
        self.0.pop(key).into_iter().flatten().filter(Entry::is_live)
    }
}

impl Entry {
    fn is_live(&self) -> bool {
        self.added.elapsed() < LIFETIME
    }
}

pub fn debug_tracker(trails: &Trails, params: &Value) -> Answer {
    let wanted = params.text(&["key"])?;
    let describe = |entry: &Entry| {
        json!({
            "id": entry.input["id"], "type": entry.kind.labels().1, "text": entry.input["text"],
            "source": entry.input["source"], "ageSeconds": entry.added.elapsed().as_secs(),
        })
    };
    let mut detail = Map::new();
    for (key, trail) in trails.0.iter().filter(|(key, _)| wanted.is_empty() || *key == wanted) {
        let inputs: Vec<_> = trail.iter().filter(|entry| entry.is_live()).map(describe).collect();
        detail
            .insert(key.clone(), json!({"key": key, "inputCount": inputs.len(), "inputs": inputs}));
    }
    let sessions: Vec<_> = detail.keys().collect();
    Ok(json!({"sessions": sessions, "sessionCount": sessions.len(), "detail": detail}))
}
