//! The ends of writes that Redis may have to be told of again.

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
    /// In the past, unless the write may still land.
    pub quarantine_ends: Time,
}

/// Those that did not get through, and the quarantines in force, which Redis may lose.
#[derive(Default)]
pub struct Reports(HashMap<u64, Report>);

impl Report {
    pub fn call(&self, names: &Names, now: Time) -> Invocation {
        write_call(names, &self.write, self.happened, self.quarantine_ends.since(now))
    }
}

impl Reports {
    pub fn keep(&mut self, mut report: Report, now: Time) {
        // Beside the fleet's invalidation, any other report only ends its write's hold sooner.
        if self.0.len() >= MAX_REPORTS {
            self.retain_quarantines(now);
        }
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

/// Holds a write's tags for `hold`, or lets go of them if that is zero.
pub fn write_call(names: &Names, write: &SharedWrite, moves: bool, hold: Duration) -> Invocation {
    WRITE
        .call(names)
        .keys(write.tags.iter().chain(&write.elsewhere).map(|tag| names.tag(*tag)))
        .arg(format!("w{:016x}", write.id))
        .arg(moves)
        .millis(hold)
        .arg(write.elsewhere.map(|_| scripts::random_id()).unwrap_or_default())
}
