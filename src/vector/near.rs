//! Answers a search that is not cached, from the rows of similar searches that are.
//!
//! 1. The entries whose own vectors are nearest to the new one are its *sources*. The distance to
//!    a source's vector is the *gap*.
//! 2. The sources' rows are pooled. A row that was written since its source was cached is taken
//!    from the log instead, so every pooled row exists now and passes the filter.
//! 3. The pool is ranked by distance to the new vector.
//!
//! The one possible error is a row that no source lists. Each answer has a *risk*, a number that
//! grows with the chance of that. The [`Tuner`](super::Tuner) learns how much risk is too much.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;

use super::{
    Entry, LogView, Metric, Neighbor, Position, Query, Vector, WrittenRow,
    filter::{Filter, Match},
    log::LoggedChange,
    metric::Distance,
};

/// The most sources of one answer. Further ones would add hardly any of the nearest rows.
pub const SOURCES: usize = 8;

pub struct Source {
    pub entry: Arc<Entry>,
    pub gap: f64,
}

pub struct NearAnswer {
    /// Nearest first.
    pub rows: Vec<Neighbor>,
    pub prediction: Prediction,
}

/// What is kept of an answer that is not served, to compare it with the index's.
pub struct Prediction {
    pub risk: f64,
    ids: Vec<String>,
    k: usize,
    /// A row that is nearer than this, and is not among `ids`, is one that the answer lacks.
    reach: f64,
}

/// How an answer compares with the index's.
#[derive(Clone, Copy)]
pub struct Comparison {
    pub rows: usize,
    pub missing: usize,
}

struct Candidate<'a> {
    id: &'a str,
    payload: &'a Bytes,
    vector: &'a Vector,
    distance: Distance,
}

/// How far apart two searches are. Under the inner product a search's length does not change the
/// order of its rows, so only the angle counts.
pub fn gap(metric: Metric, a: &Vector, b: &Vector) -> Option<f64> {
    let metric = if metric == Metric::InnerProduct { Metric::Cosine } else { metric };
    Some(metric.distance(a, b)?.value)
}

/// The `k` nearest of the pooled rows. `None` if there are too few, or if a written row may belong
/// among them and that cannot be told for sure. The log must reach back to every source.
pub fn answer(query: &Query, k: usize, sources: &[Source], log: &LogView) -> Option<NearAnswer> {
    let oldest = sources.iter().map(|source| source.entry.position).min()?;
    // Collecting keeps the last change of each row.
    let latest: HashMap<&str, &LoggedChange> =
        log.changes.iter().map(|change| (change.id.as_str(), &**change)).collect();

    let mut pool = HashMap::new();
    for Source { entry, .. } in sources {
        for row in entry.rows.iter().map(|listed| &listed.row) {
            if latest.get(&*row.id).is_none_or(|change| change.position <= entry.position) {
                pool.entry(&*row.id).or_insert(row);
            }
        }
    }
    let mut ranked = Vec::with_capacity(pool.len());
    for row in pool.values() {
        let vector = row.vector.as_ref()?;
        let distance = query.metric.distance(&query.vector, vector)?;
        ranked.push(Candidate { id: &row.id, payload: &row.payload, vector, distance });
    }
    let longest = ranked.iter().map(|candidate| candidate.vector.length()).fold(0.0, f64::max);
    let bound = keep_nearest(&mut ranked, k).map_or(f64::INFINITY, |last| last.value);

    let filter = Filter::new(&query.filter, query.has_opaque_filter);
    let mut nearest_unsure = f64::INFINITY;
    for (&id, change) in &latest {
        let Some(row) = &change.row else { continue };
        let distance = query.metric.distance(&query.vector, &row.vector)?;
        if distance.value - distance.error > bound || pool.contains_key(id) {
            continue;
        }
        match filter.test(&row.metadata) {
            Match::No => {}
            // A change from before every source is never served. Another tenant or replica may
            // have replaced the row since, which drops the entries but leaves no trace in this log.
            Match::Yes if change.position > oldest => {
                ranked.push(Candidate { id, payload: &row.payload, vector: &row.vector, distance });
            }
            _ if sources.iter().any(|source| source.rules_out(query, row, change.position)) => {}
            _ => nearest_unsure = nearest_unsure.min(distance.value - distance.error),
        }
    }

    let last = keep_nearest(&mut ranked, k);
    let risk = match sources.iter().any(|source| source.entry.is_complete()) {
        true => 0.0,
        false => risk(query, last?.value, sources, longest)?,
    };
    if nearest_unsure <= last.map_or(f64::MAX, |last| last.value) {
        return None;
    }
    let neighbor = |found: &Candidate| {
        Neighbor::new(query, found.id, found.distance.value, found.payload, Some(found.vector))
    };
    let ids = ranked.iter().map(|found| found.id.to_owned()).collect();
    let reach = last.map_or(f64::INFINITY, |last| last.value - last.error);
    let prediction = Prediction { risk, ids, k, reach };
    Some(NearAnswer { rows: ranked.iter().map(neighbor).collect(), prediction })
}

/// Sorts the candidates and keeps `k`. Returns the last one's distance, unless there are fewer.
fn keep_nearest(candidates: &mut Vec<Candidate>, k: usize) -> Option<Distance> {
    candidates.sort_unstable_by(|a, b| {
        a.distance.value.total_cmp(&b.distance.value).then_with(|| a.id.cmp(b.id))
    });
    candidates.truncate(k);
    Some(candidates.get(k.checked_sub(1)?)?.distance)
}

/// The answer's rows lie within `last` of the new vector, and so roughly within `gap + last` of a
/// source's. The further that reaches past the source's radius, the likelier it is that a row is
/// missing. The risk is the ratio of the two, for the source that covers the answer best.
fn risk(query: &Query, last: f64, sources: &[Source], longest_row: f64) -> Option<f64> {
    // One minus an inner product can be negative, and grows with the search's length. Dividing the
    // product by the greatest that it could be puts it on the scale of the gap.
    let scaled = |distance: f64, from: &Vector| match query.metric {
        Metric::InnerProduct => 1.0 - (1.0 - distance) / (from.length() * longest_row),
        Metric::Cosine | Metric::SquaredL2 => distance,
    };
    let of_source = |Source { entry, gap }: &Source| {
        let radius = scaled(entry.radius, entry.origin.as_ref()?);
        let risk = (gap + scaled(last, &query.vector)) / radius;
        (radius > 0.0 && radius.is_finite() && risk.is_finite()).then_some(risk.max(0.0))
    };
    sources.iter().filter_map(of_source).min_by(f64::total_cmp)
}

impl Source {
    /// Whether this entry would list the row if it passed the filter. The caller has seen that no
    /// source lists it.
    fn rules_out(&self, query: &Query, row: &WrittenRow, written: Position) -> bool {
        let origin = self.entry.origin.as_ref().filter(|_| written <= self.entry.position);
        let distance = origin.and_then(|origin| query.metric.distance(origin, &row.vector));
        distance.is_some_and(|Distance { value, error }| value + error < self.entry.radius)
    }
}

impl Prediction {
    /// Compares it with the rows that the index found. `since` holds the writes that came between
    /// the two, whose rows the answer could not have had.
    pub fn compare(&self, found: &[Neighbor], since: &LogView) -> Comparison {
        let found = &found[..found.len().min(self.k)];
        let is_missing = |row: &&Neighbor| {
            row.distance < self.reach
                && !self.ids.contains(&row.id)
                && !since.changes.iter().any(|change| change.id == row.id)
        };
        Comparison { rows: found.len(), missing: found.iter().filter(is_missing).count() }
    }
}
