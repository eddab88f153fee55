//! What the engine needs of a tier that replicas share.

use std::time::Duration;

use super::record::TimedRecord;
use crate::cache::{Credential, Effect, Key, Tag, Time, Versions};

/// A crashed claimant holds up the other replicas for this long at most.
const MAX_CLAIM: Duration = Duration::from_secs(5);

#[tonic::async_trait]
pub trait SharedTier: Send + Sync {
    /// Whether what it says of versions can be believed.
    fn is_trusted(&self) -> bool;
    /// One round trip.
    async fn look(&self, query: &SharedQuery<'_>) -> Result<SharedView, Down>;
    /// Stores an entry, or with `None` removes an older one, and gives up the claim.
    async fn commit(&self, commit: &Commit, entry: Option<&TimedRecord>)
    -> Result<Committed, Down>;
    /// The entries of a semantic group that `wanted` picks. Their versions are not checked.
    async fn group(
        &self,
        group: &Key,
        wanted: &(dyn for<'k> Fn(&'k Key) -> bool + Sync),
    ) -> Result<Vec<TimedRecord>, Down>;
    /// `None` revokes.
    async fn accept(&self, credential: Credential, accepted: Option<Time>) -> Result<(), Down>;
    /// Keeps the other replicas from using `tags` until the write ends. If this process dies
    /// first, the write counts as done once it can no longer be running.
    async fn begin_write(&self, id: u64, tags: &[Tag]);
    async fn finish_write(&self, id: u64, tags: &[Tag], effect: Effect);
    async fn close(&self);
}

/// The tier did not answer, or is not asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Down;

/// What a lookup wants to know.
pub struct SharedQuery<'a> {
    pub key: Key,
    /// Beside [`Tag::ALL`], in the order in which the key's entry depends on them.
    pub tags: &'a [Tag],
    pub wants_entry: bool,
    /// A credential that this replica has not accepted.
    pub unverified: Option<Credential>,
    /// Asks for the right to fetch the answer, if there is no entry.
    pub claim: Option<Claim>,
}

/// A lease among replicas.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub id: u64,
    pub credential: Option<Credential>,
    pub lease_time: Duration,
}

/// What the tier knows. Nothing, while a write to one of the tags is in flight.
#[derive(Default)]
pub struct SharedView {
    pub versions: Option<Versions>,
    /// When the backend last accepted the unverified.
    pub accepted: Option<Time>,
    pub entry: Option<TimedRecord>,
    pub holder: ClaimHolder,
}

/// Who is fetching the answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClaimHolder {
    #[default]
    Nobody,
    Asker,
    /// Another replica, with the asker's credential.
    SameToken,
    Other,
}

/// The end of a lease.
#[derive(Clone, Debug)]
pub struct Commit {
    pub key: Key,
    /// Those of the stamp.
    pub versions: Versions,
    pub born: Time,
    /// The semantic group to list the entry in.
    pub group: Option<Key>,
    pub claim: Option<Claim>,
    pub accepted: Option<(Credential, Time)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Committed {
    Current,
    /// By a write on some replica.
    Invalidated,
}

impl Claim {
    pub fn new(credential: Option<Credential>, lease_time: Duration) -> Self {
        Self { id: fastrand::u64(..), credential, lease_time }
    }

    pub fn life(self) -> Duration {
        self.lease_time.clamp(Duration::from_millis(1), MAX_CLAIM)
    }
}
