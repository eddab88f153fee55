//! Checks what a look-aside caller sends, before anything is changed.

use std::sync::Arc;

use crate::{
    cache::Tag,
    json::{self, Json, Object},
    policy::cstp::tags::for_tenant,
};

pub const MAX_KEYED_BYTES: usize = 256 << 10;
pub const MAX_NAME_BYTES: usize = 512;
const MAX_NAMES: usize = 32;
const MAX_DIMENSIONS: usize = 8192;

/// A field that cannot be used. The message never repeats the caller's text.
#[derive(Debug, thiserror::Error)]
#[error("{field} {problem}")]
pub struct Invalid {
    field: &'static str,
    problem: String,
}

/// A path such as `acme/eu/team`. The root is `""`.
#[derive(Clone, Copy)]
pub struct Tenant<'a>(&'a str);

/// A caller's own embedding of its text.
#[derive(Clone, Copy)]
pub struct Embedding<'a> {
    pub model: &'a str,
    pub vector: &'a [f32],
    /// The number of dimensions that the caller says its model has, or zero if it does not say.
    pub dimensions: usize,
}

impl Invalid {
    pub fn new(field: &'static str, problem: impl Into<String>) -> Self {
        Self { field, problem: problem.into() }
    }

    /// Reports the same problem for another field.
    pub fn of(self, field: &'static str) -> Self {
        Self { field, ..self }
    }
}

impl<'a> Tenant<'a> {
    /// Only one spelling of each path is accepted, so that an invalidation cannot miss its tenant.
    pub fn parse(path: &'a str) -> Result<Self, Invalid> {
        at_most("tenant", path.len(), MAX_NAME_BYTES)?;
        if !path.is_empty() && path.split('/').any(|part| matches!(part, "" | "." | "..")) {
            let problem = "must be a path such as acme/eu, with no part that is empty, . or ..";
            return Err(Invalid::new("tenant", problem));
        }
        Ok(Self(path))
    }

    pub fn depth(self) -> usize {
        self.0.split_terminator('/').count()
    }

    /// Gives an entry each tag once for the root, once for each parent of this tenant, and once for
    /// the tenant itself. An invalidation for any of them then reaches the entry.
    pub fn under_each_ancestor(self, tags: &[Tag]) -> Vec<Tag> {
        let parents = self.0.match_indices('/').map(|(at, _)| &self.0[..at]);
        let own = Some(self.0).filter(|path| !path.is_empty());
        let lineage = [""].into_iter().chain(parents).chain(own);
        lineage.flat_map(|path| tags.iter().map(move |tag| for_tenant(*tag, path))).collect()
    }
}

impl Embedding<'_> {
    /// Checks the embedding, and scales it to a length of one.
    pub fn unit_vector(self, text: Option<&str>) -> Result<Arc<[f32]>, Invalid> {
        name("embedding.model", self.model)?;
        let size = self.vector.len();
        let length = self.vector.iter().map(|x| f64::from(*x).powi(2)).sum::<f64>().sqrt();
        let problem = match () {
            () if text.is_none() => "needs the text that it embeds".to_owned(),
            () if !(1..=MAX_DIMENSIONS).contains(&size) => {
                format!("has {size} dimensions, but must have 1 to {MAX_DIMENSIONS}")
            }
            () if self.dimensions != 0 && size != self.dimensions => {
                format!("has {size} dimensions, but its model has {}", self.dimensions)
            }
            () if !length.is_finite() => "holds a NaN or an infinity".to_owned(),
            () if length == 0.0 => "is all zeros".to_owned(),
            () => return Ok(self.vector.iter().map(|x| (f64::from(*x) / length) as f32).collect()),
        };
        Err(Invalid::new("embedding.vector", problem))
    }
}

pub fn at_most(field: &'static str, bytes: usize, limit: usize) -> Result<(), Invalid> {
    let over = || Invalid::new(field, format!("has {bytes} bytes, over the limit of {limit}"));
    (bytes <= limit).then_some(()).ok_or_else(over)
}

pub fn name<'a>(field: &'static str, name: &'a str) -> Result<&'a str, Invalid> {
    at_most(field, name.len(), MAX_NAME_BYTES)?;
    if name.is_empty() { Err(Invalid::new(field, "must not be empty")) } else { Ok(name) }
}

/// Checks a list of names. `each` is what an error calls one of them.
pub fn names<'a>(
    field: &'static str,
    each: &'static str,
    names: &'a [String],
) -> Result<Vec<&'a [u8]>, Invalid> {
    if names.len() > MAX_NAMES {
        let problem = format!("has {} members, over the limit of {MAX_NAMES}", names.len());
        return Err(Invalid::new(field, problem));
    }
    names.iter().map(|given| name(each, given).map(str::as_bytes)).collect()
}

/// Parses parameters. No bytes at all stand for an empty object.
pub fn params(bytes: &[u8]) -> Result<(Json<'_>, Object<'_>), Invalid> {
    let invalid = |problem: String| Invalid::new("params_json", problem);
    if json::is_too_deep(bytes) {
        return Err(invalid(format!("is nested deeper than {} levels", json::MAX_DEPTH)));
    }
    let json = Json::parse(if bytes.is_empty() { b"{}" } else { bytes })
        .map_err(|error| invalid(format!("is not JSON: {error}")))?;
    let object = json.object();
    Ok((json, object.ok_or_else(|| invalid("must be an object with no duplicate key".into()))?))
}

/// Parses parameters, and also returns them with sorted members and no spacing, for a key.
pub fn canonical(bytes: &[u8]) -> Result<(Object<'_>, Vec<u8>), Invalid> {
    let (json, object) = params(bytes)?;
    let mut canonical = Vec::with_capacity(bytes.len());
    json.write_canonical(&mut canonical).ok_or_else(|| {
        Invalid::new("params_json", "holds a duplicate key or half a surrogate pair")
    })?;
    Ok((object, canonical))
}
