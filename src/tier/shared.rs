//! What the engine needs of a tier that replicas share.

use std::time::Duration;

use super::record::TimedRecord;
use crate::cache::{Credential, Key, Tag, Time, TokenEvent, Versions};

/// A crashed claimant holds up the other replicas for this long at most.
const MAX_CLAIM: Duration = Duration::from_secs(5);

#[tonic::async_trait]
pub trait SharedTier: Send + Sync {
    /// Whether what it says of versions can be believed.
    fn is_trusted(&self) -> bool;
    /// One round trip.
    async fn look(&self, query: &SharedQuery<'_>) -> Result<SharedView, Unavailable>;
    /// Stores an entry, or with `None` removes an older one, and gives up the claim.
    async fn commit(
        &self,
        commit: &Commit,
        entry: Option<&TimedRecord>,
    ) -> Result<CommitOutcome, Unavailable>;
    /// The entries of a semantic group that `wanted` picks. Their versions are not checked.
    async fn group(
        &self,
        group: &Key,
        wanted: &(dyn for<'k> Fn(&'k Key) -> bool + Sync),
    ) -> Result<Vec<TimedRecord>, Unavailable>;
    /// Notes that the backend accepted a credential in a call sent at `asked`.
    async fn accept(&self, credential: Credential, asked: Time) -> Result<(), Unavailable>;
    /// Notes that the backend has just refused a credential.
    async fn refuse(&self, credential: Credential);
    /// Keeps the other replicas from using its tags until the write ends. If this process dies
    /// first, the write counts as done once it can no longer be running.
    async fn begin_write(&self, write: &SharedWrite);
    /// Its tags stay held for `quarantine`.
    async fn finish_write(&self, write: SharedWrite, happened: bool, quarantine: Duration);
    async fn close(&self);
}

/// The tier did not answer, cannot be believed, or is not asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unavailable;

/// A write, as the other replicas must hear of it.
#[derive(Clone, Debug)]
pub struct SharedWrite {
    pub id: u64,
    pub tags: Vec<Tag>,
    /// Touched as well, but only for the replicas whose settings differ from this one's.
    pub elsewhere: Option<Tag>,
}

/// What a lookup wants to know.
pub struct SharedQuery<'a> {
    pub key: Key,
    /// Beside [`Tag::ALL`], in the order in which the key's entry depends on them.
    pub tags: &'a [Tag],
    pub wants_entry: bool,
    /// Asks for the fleet's verdicts on it.
    pub credential: Option<Credential>,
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
    pub token: Option<TokenVerdicts>,
    pub entry: Option<TimedRecord>,
    pub holder: ClaimHolder,
}

/// What the backend last told any replica of a token.
#[derive(Clone, Copy, Debug)]
pub struct TokenVerdicts {
    pub credential: Credential,
    /// `None` if a refusal came later, or may have and was lost.
    pub accepted: Option<Time>,
    pub refused: Option<Time>,
    /// The tier has lost the refusals from before this time.
    pub unknown_before: Option<Time>,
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
    pub accepted: Option<TokenEvent>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommitOutcome {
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
