//! A cached search. It lists every matching row that is nearer than its radius.
//!
//! A patch keeps that true after writes. It takes out every row that was written, and puts one back
//! if it matches the filter and lies inside the radius. Where that cannot be told for sure, the
//! radius shrinks to leave the row outside. The entry answers a search while it has enough rows.

use std::{collections::HashSet, sync::Arc};

use bytes::Bytes;

use super::{
    LogView, Metric, MetricCheck, Position, SharedRows, Vector,
    filter::{Filter, Match},
    metric::Distance,
    row::{Charge, Row},
};
use crate::cache::Key;

/// What is searched for. It is in the entry's key, so every lookup brings it along.
#[derive(Clone)]
pub struct Query {
    /// Names the collection, by the key of its log.
    pub log: Key,
    pub metric: Metric,
    pub vector: Arc<Vector>,
    /// A JSON object, or nothing.
    pub filter: Bytes,
    /// The index applies a further condition, which is not known here.
    pub has_opaque_filter: bool,
    pub with_vectors: bool,
}

/// A row of a search's result, as it comes from the index or goes to a caller.
pub struct Neighbor {
    pub id: String,
    pub distance: f64,
    pub payload: Bytes,
    /// Little-endian floats, or nothing.
    pub vector: Bytes,
}

/// What the index found, with the vectors read.
pub struct IndexResult {
    pub rows: Vec<Neighbor>,
    /// One for each row, or none at all.
    vectors: Vec<Vector>,
    /// How many rows the index was asked for.
    asked: usize,
}

#[derive(Clone)]
pub struct Entry {
    /// The entry reflects every write that the log held at this position.
    pub position: Position,
    /// Infinite if the entry lists every matching row.
    pub(super) radius: f64,
    /// Nearest first.
    pub(super) rows: Vec<ListedRow>,
    /// The search's own vector. Only an entry that serves near hits keeps it.
    pub origin: Option<Arc<Vector>>,
    /// Writes can add rows, up to this many in all.
    max_rows: usize,
    keeps_vectors: bool,
    _charge: Charge,
}

#[derive(Clone)]
pub(super) struct ListedRow {
    pub row: Arc<Row>,
    pub distance: f64,
}

impl IndexResult {
    pub fn new(rows: Vec<Neighbor>, asked: u32) -> Self {
        let packed = rows.iter().map(|row| &row.vector).filter(|packed| !packed.is_empty());
        let vectors = packed.map(|packed| Vector::unpack_any(packed)).collect();
        Self { rows, vectors, asked: asked as usize }
    }

    /// False if the index had fewer matching rows than it was asked for.
    pub fn is_full(&self) -> bool {
        self.rows.len() == self.asked
    }

    /// An empty result counts as having them, as none of its rows lacks one.
    pub fn has_vectors(&self) -> bool {
        self.vectors.len() == self.rows.len()
    }

    pub fn check_metric(&self, metric: Metric, origin: &Vector) -> MetricCheck {
        let pairs = self.rows.iter().zip(&self.vectors);
        let findings = pairs.map(|(row, vector)| metric.check(origin, vector, row.distance));
        findings.max().unwrap_or_default()
    }
}

impl Entry {
    /// A hit must fit the 4 MiB that gRPC clients accept by default.
    pub const MAX_BYTES: usize = 3 << 20;

    /// `position` is where the log stood before the index was asked. The rows' vectors are kept
    /// only if the query wants them, or the entry is to serve near hits.
    pub fn new(
        query: &Query,
        fetched: &IndexResult,
        position: Position,
        serves_near_hits: bool,
        shared: &SharedRows,
    ) -> Self {
        let keeps_vectors = query.with_vectors || serves_near_hits;
        let list = |(at, found): (usize, &Neighbor)| {
            let vector = fetched.vectors.get(at).filter(|_| keeps_vectors);
            let row = shared.share(query.log, &found.id, &found.payload, vector);
            ListedRow { row, distance: found.distance }
        };
        let last = fetched.rows.last().filter(|_| fetched.is_full());
        let origin = serves_near_hits.then(|| query.vector.clone());
        let max_rows = fetched.asked * 2;
        let origin_bytes = origin.as_deref().map_or(0, Vector::bytes);
        Self {
            position,
            radius: last.map_or(f64::INFINITY, |last| last.distance),
            rows: fetched.rows.iter().enumerate().map(list).collect(),
            origin,
            max_rows,
            keeps_vectors,
            _charge: shared
                .charge(size_of::<Self>() + max_rows * size_of::<ListedRow>() + origin_bytes),
        }
    }

    /// The bytes of its rows, whether or not other entries share them.
    pub fn size(&self) -> usize {
        self.rows.iter().map(|listed| listed.row.size()).sum()
    }

    /// `None` if too few rows remain.
    pub fn nearest(&self, query: &Query, k: usize) -> Option<Vec<Neighbor>> {
        let neighbor = |ListedRow { row, distance }: &ListedRow| {
            Neighbor::new(query, &row.id, *distance, &row.payload, row.vector.as_ref())
        };
        let has_enough = self.rows.len() >= k || self.is_complete();
        has_enough.then(|| self.rows.iter().take(k).map(neighbor).collect())
    }

    /// Whether it lists every matching row of the collection.
    pub(super) fn is_complete(&self) -> bool {
        self.radius == f64::INFINITY
    }

    /// Applies the changes that the log has had since this entry's position.
    pub fn patch(&mut self, query: &Query, log: &LogView, shared: &SharedRows) {
        let mut changed = HashSet::new();
        let latest = log.changes.iter().rev().filter(|change| changed.insert(change.id.as_str()));
        let written: Vec<_> =
            latest.filter_map(|change| Some((&change.id, change.row.as_ref()?))).collect();
        self.rows.retain(|listed| !changed.contains(&*listed.row.id));

        let filter = Filter::new(&query.filter, query.has_opaque_filter);
        for (id, row) in written {
            // A row that cannot be measured could be anywhere, so no part of the list is sure.
            let Some(distance) = query.metric.distance(&query.vector, &row.vector) else {
                self.shrink_to(f64::NEG_INFINITY);
                break;
            };
            if distance.value - distance.error > self.radius {
                continue;
            }
            match filter.test(&row.metadata) {
                Match::No => {}
                Match::Yes if self.has_clear_place(distance) => {
                    let vector = self.keeps_vectors.then_some(&row.vector);
                    let row = shared.share(query.log, id, &row.payload, vector);
                    let at = self.rows.partition_point(|listed| listed.distance < distance.value);
                    self.rows.insert(at, ListedRow { row, distance: distance.value });
                }
                Match::Yes | Match::Unknown => self.shrink_to(distance.value - distance.error),
            }
        }
        self.trim();
        self.position = log.head;
    }

    /// False if the distance ties with a row's or the radius. Only the index knows how it breaks ties.
    fn has_clear_place(&self, Distance { value, error }: Distance) -> bool {
        value + error < self.radius
            && self.rows.iter().all(|row| (row.distance - value).abs() > error)
    }

    fn shrink_to(&mut self, radius: f64) {
        self.radius = self.radius.min(radius);
        self.rows.retain(|row| row.distance < radius);
    }

    /// Shrinks the radius until the rows are within both `max_rows` and [`Self::MAX_BYTES`].
    fn trim(&mut self) {
        let mut bytes = 0;
        let fitting = self.rows.iter().take(self.max_rows).take_while(|listed| {
            bytes += listed.row.weight();
            bytes <= Self::MAX_BYTES
        });
        if let Some(first_out) = self.rows.get(fitting.count()) {
            self.shrink_to(first_out.distance);
        }
        // A large write can have grown the list far past what the entry is charged for.
        self.rows.shrink_to(self.max_rows);
    }
}

impl Neighbor {
    pub(super) fn new(
        query: &Query,
        id: &str,
        distance: f64,
        payload: &Bytes,
        vector: Option<&Vector>,
    ) -> Self {
        let vector = vector.filter(|_| query.with_vectors).map(Vector::pack).unwrap_or_default();
        Self { id: id.into(), distance, payload: payload.clone(), vector: vector.into() }
    }

    pub fn weight(&self) -> usize {
        self.id.len() + self.payload.len() + self.vector.len()
    }
}
