//! Reports of how writes ended, kept so that they can be sent to Redis again after a fault.

use std::{collections::HashMap, time::Duration};

use super::{
    names::Names,
    scripts::{self, Invocation, WRITE},
};
use crate::{
    cache::{Tag, Time},
    tier::shared::SharedWrite,
};

const MAX_REPORTS: usize = 1024;

/// How a write ended.
#[derive(Clone)]
pub struct Report {
    pub write: SharedWrite,
    pub happened: bool,
    /// Until when the write's tags must stay uncached. It is in the past unless the write got no
    /// clear answer, and so may still land.
    pub quarantine_ends: Time,
}

/// The reports to send at the next join, by the id of their write. They are those that Redis did
/// not take, and those with a quarantine in force, which Redis would forget if it lost data.
#[derive(Default)]
pub struct Reports(HashMap<u64, Report>);

impl Report {
    pub fn call(&self, names: &Names, now: Time) -> Invocation {
        write_call(names, &self.write, self.happened, self.quarantine_ends.since(now))
    }
}

impl Reports {
    pub fn keep(&mut self, mut report: Report, now: Time) {
        // When the table is full, reports without a quarantine can be dropped safely. The next join
        // invalidates every entry anyway, so all that such a report would add is to release its
        // write's hold on the tags before that hold expires by itself.
        if self.0.len() >= MAX_REPORTS {
            self.retain_quarantines(now);
        }
        // If quarantines alone fill it, replace them by one quarantine of everything, which lasts
        // as long as the longest of them.
        if self.0.len() >= MAX_REPORTS {
            let ends = self.0.drain().map(|(_, kept)| kept.quarantine_ends);
            let quarantine_ends = ends.fold(report.quarantine_ends, Time::max);
            let write = SharedWrite { tags: vec![Tag::ALL], elsewhere: None, ..report.write };
            report = Report { write, happened: true, quarantine_ends };
        }
        self.0.insert(report.write.id, report);
    }

    pub fn calls(&self, names: &Names, now: Time) -> Vec<Invocation> {
        self.0.values().map(|report| report.call(names, now)).collect()
    }

    pub fn retain_quarantines(&mut self, now: Time) {
        self.0.retain(|_, report| now < report.quarantine_ends);
    }
}

/// Builds a call of `write.lua`. It gives the write's tags new versions if `moves` is set. It then
/// holds them for `hold`, or releases them if `hold` is zero.
pub fn write_call(names: &Names, write: &SharedWrite, moves: bool, hold: Duration) -> Invocation {
    WRITE
        .call(names)
        .keys(write.tags.iter().chain(&write.elsewhere).map(|tag| names.tag(*tag)))
        .arg(format!("w{:016x}", write.id))
        .arg(moves)
        .millis(hold)
        .arg(write.elsewhere.map(|_| scripts::random_id()).unwrap_or_default())
}
