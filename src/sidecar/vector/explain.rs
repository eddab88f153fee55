//! Says what the lookup of a search would do. No entry is used, added or patched.

use std::sync::Arc;

use crate::{
    cache::Read,
    engine::Explanation,
    policy::aside::{
        Invalid,
        vector::{NearRules, Search, Searches},
    },
    sidecar::Sidecar,
    stats::{Outcome, Status, Why},
    vector::near::{self, SOURCES},
};

/// Each entry that is tried as a source can cost a call to the shared tier.
const MAX_TRIED: usize = 4 * SOURCES;

impl Sidecar {
    /// Explains the first of `searches`.
    pub async fn explain_search(
        self: &Arc<Self>,
        searches: &Searches<'_>,
    ) -> Result<Explanation, Invalid> {
        let mut plan = searches.plan(&self.settings)?;
        self.prepare_searches(&mut plan, None).await?;
        let is_written = self.change_collections(|collections, now| {
            collections.writes_to(plan.log).next().is_some() || collections.is_overflowing(now)
        });
        if !plan.is_cached || is_written {
            let status =
                if plan.is_cached { self.blocked_by_write(plan.log) } else { self.not_cached() };
            return Ok(Explanation::of(status));
        }
        let search = &plan.searches[0];
        let mut explanation = self.engine.explain(&search.read, None).await;
        let stored = self.engine.stored(&search.read.key);
        if let Some(answer) = stored.filter(|_| explanation.status.outcome.is_hit())
            && let Err(why) = self.read_entry(&search.query, plan.k, &answer)
        {
            explanation = Explanation::of(Status::miss(why));
        }
        if let Some(rules) = plan.near.filter(|_| !explanation.status.outcome.is_hit())
            && let Some(status) = self.explain_near(rules, search).await
        {
            explanation = Explanation::of(status);
        }
        Ok(explanation)
    }

    /// `None` if the cached rows give no answer.
    async fn explain_near(&self, rules: NearRules, search: &Search) -> Option<Status> {
        let Search { read, query } = search;
        let log = self.vectors.collections.lock().whole_log(query.log)?;
        let (mut sources, mut status) = (Vec::new(), Status::new(Outcome::Near, Why::Near));
        for similar in self.vectors.near.similar(rules.group, query).iter().take(MAX_TRIED) {
            // The searches of a group differ only in their keys.
            let read = Read { key: similar.key, ..read.clone() };
            let found = self.engine.explain(&read, None).await.status;
            let stored = self.engine.stored(&similar.key).filter(|_| found.outcome.is_hit());
            if let Some(source) = stored.and_then(|answer| similar.source(&answer, &log)) {
                sources.push(source);
                status.age = status.age.max(found.age);
            }
            if sources.len() == SOURCES {
                break;
            }
        }
        let risk = near::answer(query, rules.k as usize, &sources, &log)?.prediction.risk;
        let is_allowed = self.vectors.near.allows(rules, risk);
        Some(if is_allowed { status } else { Status::miss(Why::NotNearEnough) })
    }
}
