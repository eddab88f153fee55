//! The generations of tags as a whole fleet of replicas sees them.

use std::sync::Arc;

use super::Tag;

/// Every list starts with the shared tier's own identity and [`Tag::ALL`].
const IMPLIED: usize = 2;

/// Tags with their versions at one moment. Empty for a sidecar that has no replicas.
///
/// Versions are random rather than counted, so they can only be equal or not.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Versions(Option<Arc<[(Tag, u64)]>>);

impl Versions {
    pub fn iter(&self) -> impl Iterator<Item = (Tag, u64)> + Clone {
        self.0.as_deref().unwrap_or_default().iter().copied()
    }

    /// The tags, without those that every list starts with.
    pub fn tags(&self) -> impl Iterator<Item = Tag> {
        self.iter().skip(IMPLIED).map(|(tag, _)| tag)
    }

    /// The versions of the first `count` of [`Self::tags`].
    pub fn first(&self, count: usize) -> Self {
        self.iter().take(IMPLIED + count).collect()
    }

    /// Whether every tag of `earlier` is here, with the same version.
    pub fn confirms(&self, earlier: &Self) -> bool {
        earlier.iter().all(|stamp| self.iter().any(|seen| seen == stamp))
    }

    /// Whether some tag of `earlier` is here with another version.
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
