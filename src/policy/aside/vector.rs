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
    vector::{Change, Entry, Metric, MetricCheck, Neighbor, Query, Vector, WrittenRow},
};

const MAX_K: u32 = 1000;
const MAX_CHANGES: usize = 1024;
const MAX_BATCH: usize = 1024;
/// Vectors that the caller did not ask for are fetched only up to this size, which leaves room for
/// the rows' payloads in a result.
const MAX_EXTRA_VECTOR_BYTES: usize = 2 << 20;
/// How many tags a collection's name has. See [`Collection::shares`].
const SHARES: u8 = 40;
const FLIGHT: Tag = Tag::named("vector.flight");
const SHARE: Tag = Tag::named("vector.share");

/// A random part of every key. A log is lost with its process, so another process must never take
/// one of these keys for its own.
static PROCESS: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(0));

/// A collection as one group of callers sees it. Each has a log of its own.
#[derive(Clone, Copy)]
pub struct Collection<'a> {
    pub log: Key,
    pub metric: Metric,
    name: &'a str,
    tenant: Tenant<'a>,
}

/// What a caller looks up, not yet checked: searches that differ only in their vectors.
pub struct Searches<'a> {
    pub collection: Collection<'a>,
    pub namespace: &'a str,
    pub vectors: &'a [Bytes],
    pub k: u32,
    pub filter: &'a [u8],
    pub opaque_filter: &'a [u8],
    pub with_vectors: bool,
    pub recall: Option<f64>,
    pub ttl: Option<Duration>,
}

/// The same searches, checked.
pub struct SearchPlan {
    /// There is at least one.
    pub searches: Vec<Search>,
    pub log: Key,
    pub k: u32,
    pub dimensions: usize,
    /// `None` if only the very same vector may hit.
    pub near: Option<NearRules>,
    pub is_cached: bool,
}

pub struct Search {
    pub read: Read,
    pub query: Query,
}

#[derive(Clone, Copy)]
pub struct NearRules {
    /// Names the collection, the namespace and the filters. The searches of one group match the
    /// same rows and have the same tags, so each can be answered from the others' rows.
    pub group: Key,
    pub k: u32,
    pub recall: f64,
}

/// What to ask the index for on a miss.
#[derive(Clone, Copy)]
pub struct Fetch {
    pub rows: u32,
    pub vectors: bool,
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

    /// The tags that its writes touch. They drop the entries of every other log of this name, but
    /// not its own entries, which are patched instead.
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
    pub fn row(
        &self,
        vector: &[u8],
        metadata: &[u8],
        payload: &[u8],
    ) -> Result<WrittenRow, Invalid> {
        input::canonical(metadata).map_err(|invalid| invalid.of("metadata_json"))?;
        Ok(WrittenRow {
            vector: self.vector(vector)?,
            metadata: Bytes::copy_from_slice(metadata),
            payload: Bytes::copy_from_slice(payload),
        })
    }

    fn vector(&self, packed: &[u8]) -> Result<Vector, Invalid> {
        Vector::unpack(packed, self.metric).map_err(|why| Invalid::new("vector", why.to_string()))
    }
}

impl Searches<'_> {
    pub fn plan(&self, settings: &Settings) -> Result<SearchPlan, Invalid> {
        let Collection { log, metric, name, tenant } = self.collection;
        input::name("namespace", self.namespace)?;
        if !(1..=MAX_K).contains(&self.k) {
            return Err(Invalid::new("k", format!("is {}, but must be 1 to {MAX_K}", self.k)));
        }
        if let Some(recall) = self.recall.filter(|recall| !(*recall > 0.0 && *recall <= 1.0)) {
            let problem = format!("is {recall}, but must be over 0 and at most 1");
            return Err(Invalid::new("recall", problem));
        }
        if !(1..=MAX_BATCH).contains(&self.vectors.len()) {
            let count = self.vectors.len();
            let problem = format!("has {count} members, but must have 1 to {MAX_BATCH}");
            return Err(Invalid::new("vectors", problem));
        }
        at_most("filter_json", self.filter.len(), MAX_KEYED_BYTES)?;
        at_most("opaque_filter", self.opaque_filter.len(), MAX_KEYED_BYTES)?;
        let (_, filter) = input::canonical(self.filter).map_err(|why| why.of("filter_json"))?;
        let group = Key::of(&[&log.0, self.namespace.as_bytes(), &filter, self.opaque_filter]);

        let named = [ENTRY, namespace_tag(self.namespace), OWN.child(name.as_bytes())];
        let mut tags = tenant.under_each_ancestor(&named);
        tags.extend(&self.collection.shares()[..usize::from(SHARES / 2)]);
        let label = Label::new(Family::Namespace, self.namespace.to_owned());
        let ttl = self.ttl.unwrap_or(settings.ttl);
        // A lease keeps its query, and a slice would keep the whole request alive with it.
        let filter = Bytes::copy_from_slice(self.filter);
        let plan = |packed: &Bytes| {
            let query = Query {
                log,
                metric,
                vector: self.collection.vector(packed)?.into(),
                filter: filter.clone(),
                has_opaque_filter: !self.opaque_filter.is_empty(),
                with_vectors: self.with_vectors,
            };
            let read = Read {
                key: Key::of(&[&group.0, packed, &[u8::from(self.with_vectors)]]),
                label: label.clone(),
                tags: tags.clone(),
                // The engine makes a flight depend on these tags too. No entry does, because no
                // search is stored as a "not found".
                negative_tags: vec![self.collection.flight_tag()],
                ttl,
                negative_ttl: ttl,
                free_text: None,
            };
            Ok(Search { read, query })
        };
        let searches = self.vectors.iter().map(plan).collect::<Result<Vec<_>, Invalid>>()?;
        let dimensions = searches[0].query.vector.dimensions();
        if searches.iter().any(|search| search.query.vector.dimensions() != dimensions) {
            return Err(Invalid::new("vectors", "must all have the same number of dimensions"));
        }
        let is_cached =
            settings.enabled && !ttl.is_zero() && tenant.depth() <= settings.max_tenant_depth;
        let recall = self.recall.filter(|recall| *recall < 1.0);
        let near = recall.map(|recall| NearRules { group, k: self.k, recall });
        Ok(SearchPlan { searches, log, k: self.k, dimensions, near, is_cached })
    }
}

impl SearchPlan {
    /// Says what a miss is to fetch, and turns near hits off if that cannot serve them.
    pub fn choose_fetch(&mut self, metric: MetricCheck) -> Fetch {
        let (k, dimensions) = (self.k, self.dimensions);
        let vectors_fit = |rows: u32| rows as usize * dimensions * 4 <= MAX_EXTRA_VECTOR_BYTES;
        // The rows past the k-th are the ones that a similar search may need.
        let rows = (4 * k).clamp(64, k + 200);
        self.near = self.near.filter(|_| metric != MetricCheck::Mismatch && vectors_fit(rows));
        if self.near.is_some() {
            return Fetch { rows, vectors: true };
        }
        // The spare rows take the place of those that are deleted later.
        let rows = k + k.clamp(16, 64);
        let is_wanted = self.searches.iter().any(|search| search.query.with_vectors);
        Fetch { rows, vectors: is_wanted || metric == MetricCheck::Unchecked && vectors_fit(rows) }
    }
}

impl Fetch {
    /// How many rows the index was asked for, from the number that the caller gave.
    pub fn asked(self, fetched: u32) -> Result<u32, Invalid> {
        let over = || format!("is {fetched}, over the {} rows to be fetched", self.rows);
        match fetched {
            0 => Ok(self.rows),
            _ if fetched <= self.rows => Ok(fetched),
            _ => Err(Invalid::new("fetched", over())),
        }
    }
}

/// Checks what the index found when it was asked for `asked` rows.
pub fn check_result(query: &Query, rows: &[Neighbor], asked: u32) -> Result<(), Invalid> {
    at_most("neighbors", rows.iter().map(Neighbor::weight).sum(), Entry::MAX_BYTES)?;
    let has_vectors = query.with_vectors || rows.iter().any(|row| !row.vector.is_empty());
    let vector_bytes = if has_vectors { query.vector.bytes() } else { 0 };
    let problem = match () {
        () if rows.len() > asked as usize => format!("has over the {asked} rows to be fetched"),
        () if !rows.iter().all(|row| row.distance.is_finite()) => {
            "has a distance that is NaN or infinite".to_owned()
        }
        () if !rows.is_sorted_by(|a, b| a.distance <= b.distance) => {
            "must be in order, nearest first".to_owned()
        }
        () if rows.iter().any(|row| row.vector.len() != vector_bytes) => {
            format!("must have {vector_bytes} bytes of vector for each row, as the search has")
        }
        () => return Ok(()),
    };
    Err(Invalid::new("neighbors", problem))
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
pub fn check_dimensions(given: usize, known: Option<usize>) -> Result<(), Invalid> {
    match known {
        Some(known) if given != known => Err(Invalid::new(
            "vector",
            format!("has {given} dimensions, but the collection has {known}"),
        )),
        _ => Ok(()),
    }
}
