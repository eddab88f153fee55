//! The policy for nearest-neighbour searches and the writes to their collections.

use std::{
    hash::{BuildHasher, RandomState},
    sync::LazyLock,
    time::Duration,
};

use bytes::Bytes;

use super::{
    ENTRY, Invalid, OWN,
    input::{self, MAX_KEYED_BYTES, MAX_NAME_BYTES, Tenant, at_most},
    namespace_tag,
};
use crate::{
    cache::{Family, Key, Label, Read, Tag},
    config::Settings,
    vector::{Change, Entry, Metric, Neighbor, Position, Query, Row, Vector},
};

const MAX_K: u32 = 1000;
const MAX_CHANGES: usize = 1024;
const SHARES: u8 = 40;
const FLIGHT: Tag = Tag::named("vector.flight");
const SHARE: Tag = Tag::named("vector.share");

/// Logs live and die with the process, so no key may mean anything to another one.
static PROCESS: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(0));

/// A collection as one group of callers sees it. Each has a log of its own.
#[derive(Clone, Copy)]
pub struct Collection<'a> {
    pub log: Key,
    pub metric: Metric,
    name: &'a str,
    tenant: Tenant<'a>,
}

/// What a caller looks up, not yet checked.
pub struct Search<'a> {
    pub collection: Collection<'a>,
    pub namespace: &'a str,
    pub vector: &'a [u8],
    pub k: u32,
    pub filter: Bytes,
    pub opaque_filter: &'a [u8],
    pub with_vectors: bool,
    pub ttl: Option<Duration>,
}

pub struct SearchPlan {
    pub read: Read,
    pub query: Query,
    pub is_cached: bool,
}

/// What is needed of a search to store its result.
pub struct SearchRules {
    pub log: Key,
    /// Where the log stood before the index was asked.
    pub position: Position,
    /// No write was in flight then.
    pub began_alone: bool,
    pub fetch: u32,
    pub dimensions: usize,
    pub with_vectors: bool,
    pub ttl: Duration,
}

impl<'a> Collection<'a> {
    pub fn new(
        name: &'a str,
        source: &str,
        tenant: &'a str,
        metric: Metric,
    ) -> Result<Self, Invalid> {
        input::name("collection.name", name)?;
        at_most("collection.source", source.len(), MAX_NAME_BYTES)?;
        let [name_bytes, source, path] = [name, source, tenant].map(str::as_bytes);
        let log = Key::of(&[&PROCESS.to_le_bytes(), name_bytes, source, path, &[metric as u8]]);
        Ok(Self { log, metric, name, tenant: Tenant::parse(tenant)? })
    }

    /// What its writes touch: some tag of every other log's entries, and none of its own.
    pub fn written_tags(&self) -> Vec<Tag> {
        [&self.shares()[usize::from(SHARES / 2)..], &[self.flight_tag()]].concat()
    }

    /// Its flights depend on this and its entries do not, so that no search joins one that a write
    /// has overtaken.
    fn flight_tag(&self) -> Tag {
        FLIGHT.child(&self.log.0)
    }

    /// The name's tags, in an order that is random for each log. A log's searches depend on the
    /// first half, and its writes touch the second. So a write reaches the searches of other
    /// tenants and replicas without knowing of them, unless two logs draw the same half, which
    /// has a chance of 1 in 10^11.
    fn shares(&self) -> Vec<Tag> {
        let family = SHARE.child(self.name.as_bytes());
        let mut tags: Vec<Tag> = (0..SHARES).map(|share| family.child(&[share])).collect();
        fastrand::Rng::with_seed(u128::from_le_bytes(self.log.0) as u64).shuffle(&mut tags);
        tags
    }

    /// A written row. Its bytes are copied, as a slice would keep the whole request alive.
    pub fn row(&self, vector: &[u8], metadata: &[u8], payload: &[u8]) -> Result<Row, Invalid> {
        input::canonical(metadata).map_err(|invalid| invalid.of("metadata_json"))?;
        Ok(Row {
            vector: self.vector(vector)?,
            metadata: Bytes::copy_from_slice(metadata),
            payload: Bytes::copy_from_slice(payload),
        })
    }

    fn vector(&self, packed: &[u8]) -> Result<Vector, Invalid> {
        Vector::unpack(packed, self.metric).map_err(|why| Invalid::new("vector", why.to_string()))
    }
}

impl Search<'_> {
    pub fn plan(&self, settings: &Settings) -> Result<SearchPlan, Invalid> {
        let Collection { log, metric, name, tenant } = self.collection;
        input::name("namespace", self.namespace)?;
        if !(1..=MAX_K).contains(&self.k) {
            return Err(Invalid::new("k", format!("is {}, but must be 1 to {MAX_K}", self.k)));
        }
        at_most("filter_json", self.filter.len(), MAX_KEYED_BYTES)?;
        at_most("opaque_filter", self.opaque_filter.len(), MAX_KEYED_BYTES)?;
        let (_, filter) = input::canonical(&self.filter).map_err(|why| why.of("filter_json"))?;
        let query = Query {
            metric,
            vector: self.collection.vector(self.vector)?,
            filter: self.filter.clone(),
            has_opaque_filter: !self.opaque_filter.is_empty(),
            with_vectors: self.with_vectors,
        };

        let named = [ENTRY, namespace_tag(self.namespace), OWN.child(name.as_bytes())];
        let mut tags = tenant.under_each_ancestor(&named);
        tags.extend(&self.collection.shares()[..usize::from(SHARES / 2)]);
        let (namespace, form) = (self.namespace.as_bytes(), [u8::from(self.with_vectors)]);
        let ttl = self.ttl.unwrap_or(settings.ttl);
        let read = Read {
            key: Key::of(&[&log.0, namespace, self.vector, &filter, self.opaque_filter, &form]),
            label: Label::new(Family::Namespace, self.namespace.to_owned()),
            tags,
            // A flight depends on these too, and no search is stored as a "not found".
            negative_tags: vec![self.collection.flight_tag()],
            ttl,
            negative_ttl: ttl,
            free_text: None,
        };
        let is_cached =
            settings.enabled && !ttl.is_zero() && tenant.depth() <= settings.max_tenant_depth;
        Ok(SearchPlan { read, query, is_cached })
    }

    /// How many rows to ask the index for, so that k outlast some deletions.
    pub fn fetch(&self) -> u32 {
        self.k + self.k.clamp(16, 64)
    }
}

impl SearchRules {
    /// Checks what the index found.
    pub fn check(&self, rows: &[Neighbor]) -> Result<(), Invalid> {
        let (asked, vector_bytes) =
            (self.fetch, usize::from(self.with_vectors) * self.dimensions * 4);
        at_most("neighbors", rows.iter().map(Neighbor::weight).sum(), Entry::MAX_BYTES)?;
        let problem = match () {
            () if rows.len() > asked as usize => format!("has over the {asked} rows to be fetched"),
            () if !rows.iter().all(|row| row.distance.is_finite()) => {
                "has a distance that is NaN or infinite".to_owned()
            }
            () if !rows.is_sorted_by(|a, b| a.distance <= b.distance) => {
                "must be in order, nearest first".to_owned()
            }
            () if rows.iter().any(|row| row.vector.len() != vector_bytes) => {
                format!("must have {vector_bytes} bytes of vector for each row")
            }
            () => return Ok(()),
        };
        Err(Invalid::new("neighbors", problem))
    }
}

pub fn check_changes(changes: &[Change]) -> Result<(), Invalid> {
    let mut ids: Vec<&str> = changes.iter().map(|change| change.id.as_str()).collect();
    ids.sort_unstable();
    let problem = match ids.len() {
        count if count > MAX_CHANGES => {
            format!("has {count} rows, over the limit of {MAX_CHANGES}")
        }
        _ if ids.windows(2).any(|pair| pair[0] == pair[1]) => "names a row twice".to_owned(),
        _ => return Ok(()),
    };
    Err(Invalid::new("changes", problem))
}

/// `known` is the size of the vectors in the collection's cached searches.
pub fn check_dimensions(vector: &Vector, known: Option<usize>) -> Result<(), Invalid> {
    match (vector.dimensions(), known) {
        (given, Some(known)) if given != known => Err(Invalid::new(
            "vector",
            format!("has {given} dimensions, but the collection has {known}"),
        )),
        _ => Ok(()),
    }
}
