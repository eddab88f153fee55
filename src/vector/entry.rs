//! A cached search. It lists every matching row that is nearer than its radius.

use std::{collections::HashSet, sync::Arc};

use bytes::Bytes;
use serde_json::Value;

use super::{
    Change, Metric, Position, Row, Vector,
    filter::{self, Match},
    metric::Distance,
};

/// What is searched for. It is in the entry's key, so every lookup brings it along.
pub struct Query {
    pub metric: Metric,
    pub vector: Vector,
    /// A JSON object, or nothing.
    pub filter: Bytes,
    /// The index applies a further condition, which is not known here.
    pub has_opaque_filter: bool,
    pub with_vectors: bool,
}

#[derive(Clone, prost::Message)]
pub struct Entry {
    /// It reflects the log up to here.
    #[prost(uint64, tag = "1")]
    pub position: Position,
    /// Infinite if it lists every matching row.
    #[prost(double, tag = "2")]
    radius: f64,
    /// The most rows that it keeps.
    #[prost(uint32, tag = "3")]
    room: u32,
    /// Nearest first.
    #[prost(message, repeated, tag = "4")]
    rows: Vec<Neighbor>,
}

#[derive(Clone, prost::Message)]
pub struct Neighbor {
    #[prost(string, tag = "1")]
    pub id: String,
    #[prost(double, tag = "2")]
    pub distance: f64,
    #[prost(bytes = "bytes", tag = "3")]
    pub payload: Bytes,
    /// Packed. Empty unless the query wants vectors.
    #[prost(bytes = "bytes", tag = "4")]
    pub vector: Bytes,
}

impl Entry {
    /// A hit must fit the 4 MiB that gRPC clients accept by default.
    pub const MAX_BYTES: usize = 3 << 20;

    /// From what the index found when it was asked for `asked` rows.
    pub fn new(rows: Vec<Neighbor>, asked: u32, position: Position) -> Self {
        let last = rows.last().filter(|_| rows.len() >= asked as usize);
        let radius = last.map_or(f64::INFINITY, |last| last.distance);
        Self { position, radius, room: asked * 2, rows }
    }

    /// `None` if too few rows remain.
    pub fn nearest(mut self, k: usize) -> Option<Vec<Neighbor>> {
        self.rows.truncate(k);
        (self.rows.len() == k || self.radius == f64::INFINITY).then_some(self.rows)
    }

    /// Applies the log's `changes`, oldest first, which lead up to `position`.
    pub fn patch(&mut self, query: &Query, changes: &[Arc<Change>], position: Position) {
        let mut changed = HashSet::new();
        let latest = changes.iter().rev().filter(|change| changed.insert(change.id.as_str()));
        let written: Vec<_> =
            latest.filter_map(|change| Some((&change.id, change.row.as_ref()?))).collect();
        self.rows.retain(|row| !changed.contains(row.id.as_str()));

        let (measure, mut filter) = (query.metric.from(&query.vector), None);
        for (id, row) in written {
            let Some(distance) = measure(&row.vector) else {
                self.cut(f64::NEG_INFINITY);
                break;
            };
            if distance.value - distance.error > self.radius {
                continue;
            }
            let filter = filter.get_or_insert_with(|| object(&query.filter));
            let both = filter.as_ref().zip(object(&row.metadata));
            match both.map_or(Match::Unknown, |(filter, held)| filter::matches(filter, &held)) {
                Match::No => {}
                Match::Yes if !query.has_opaque_filter && self.has_clear_place(distance) => {
                    self.insert(id, row, distance.value, query.with_vectors);
                }
                Match::Yes | Match::Unknown => self.cut(distance.value - distance.error),
            }
        }
        self.trim();
        self.position = position;
    }

    /// A tie is left to the index, as only it knows how it breaks them.
    fn has_clear_place(&self, Distance { value, error }: Distance) -> bool {
        value + error < self.radius
            && self.rows.iter().all(|row| (row.distance - value).abs() > error)
    }

    fn insert(&mut self, id: &str, row: &Row, distance: f64, with_vector: bool) {
        let vector = if with_vector { row.vector.pack().into() } else { Bytes::new() };
        let neighbor = Neighbor { id: id.into(), distance, payload: row.payload.clone(), vector };
        self.rows.insert(self.rows.partition_point(|row| row.distance < distance), neighbor);
    }

    fn cut(&mut self, radius: f64) {
        self.radius = self.radius.min(radius);
        self.rows.retain(|row| row.distance < radius);
    }

    fn trim(&mut self) {
        let mut bytes = 0;
        let fitting = self.rows.iter().take(self.room as usize).take_while(|row| {
            bytes += row.weight();
            bytes <= Self::MAX_BYTES
        });
        if let Some(first_out) = self.rows.get(fitting.count()) {
            self.cut(first_out.distance);
        }
    }
}

impl Neighbor {
    pub fn weight(&self) -> usize {
        self.id.len() + self.payload.len() + self.vector.len()
    }
}

/// `None` for JSON that cannot be held, such as a number out of range.
fn object(json: &[u8]) -> Option<Value> {
    serde_json::from_slice(if json.is_empty() { b"{}" } else { json }).ok()
}
