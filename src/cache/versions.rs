//! The versions that the shared tier gives to tags, by which a replica sees other replicas' writes.

use std::sync::Arc;

use super::Tag;

/// Every list starts with two fixed members: the id of the shared tier's server, and [`Tag::ALL`].
const IMPLIED: usize = 2;

/// Some tags, each with the version that it had at one moment. The list is empty in a sidecar that
/// has no shared tier.
///
/// A write gives a tag a new random version. So two versions can be compared for equality, but not
/// for which is newer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Versions(Option<Arc<[(Tag, u64)]>>);

impl Versions {
    pub fn iter(&self) -> impl Iterator<Item = (Tag, u64)> + Clone {
        self.0.as_deref().unwrap_or_default().iter().copied()
    }

    /// The tags, without the two fixed members.
    pub fn tags(&self) -> impl Iterator<Item = Tag> {
        self.iter().skip(IMPLIED).map(|(tag, _)| tag)
    }

    /// Keeps the two fixed members and the `count` tags after them.
    pub fn first(&self, count: usize) -> Self {
        self.iter().take(IMPLIED + count).collect()
    }

    /// Whether every tag in `earlier` is also in this list, with the same version.
    pub fn confirms(&self, earlier: &Self) -> bool {
        earlier.iter().all(|stamp| self.iter().any(|seen| seen == stamp))
    }

    /// Whether some tag in `earlier` has another version in this list. If a tag is simply missing
    /// here, the list neither confirms nor contradicts `earlier`.
    pub fn contradicts(&self, earlier: &Self) -> bool {
        earlier
            .iter()
            .any(|(tag, version)| self.iter().any(|seen| seen.0 == tag && seen.1 != version))
    }
}

impl FromIterator<(Tag, u64)> for Versions {
    fn from_iter<I: IntoIterator<Item = (Tag, u64)>>(stamps: I) -> Self {
        let mut stamps = stamps.into_iter().peekable();
        Self(stamps.peek().is_some().then(|| stamps.collect()))
    }
}
