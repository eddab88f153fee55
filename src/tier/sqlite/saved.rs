//! What a start finds in the file, with its times converted to this process's clock.

use crate::{
    cache::{Tag, Time, TokenEvent, Usage},
    tier::record::TimedRecord,
};

/// Everything that the last run left.
#[derive(Default)]
pub struct SavedState {
    /// The least recently used entry comes first, so inserting them in order restores their order.
    pub entries: Vec<SavedEntry>,
    pub acceptances: Vec<TokenEvent>,
    pub refusals: Vec<TokenEvent>,
    pub quarantines: Vec<Quarantine>,
}

pub struct SavedEntry {
    pub timed: TimedRecord,
    pub usage: Usage,
}

/// A tag that must stay uncached until `ends`, because a write to it may still land.
pub struct Quarantine {
    pub tag: Tag,
    pub ends: Time,
}
