//! The interface between the engine and a store that several sidecars, called replicas, share.
//!
//! The shared tier keeps a version for each tag, which every write to the tag replaces. The
//! replicas use it in these steps:
//!
//! 1. Every read calls [`SharedTier::look`] for the current versions of its tags. An entry is
//!    served only if it was read under those same versions, so a write on any replica ends it.
//! 2. On a miss, the read calls `look` again with a [`Claim`], so that only one replica asks the
//!    backend.
//! 3. [`SharedTier::commit`] stores the answer, but only if the versions are still those of step 1.
//!    Otherwise a slow read could store an old answer after a write.
//! 4. A write is bracketed by [`SharedTier::begin_write`] and [`SharedTier::finish_write`]. In
//!    between, its tags are held: nothing that depends on them is served or stored.
//!
//! The tier also passes on which tokens the backend has accepted or refused.

use std::time::Duration;

use super::record::TimedRecord;
use crate::cache::{Credential, Key, Tag, Time, TokenEvent, Versions};

/// A claim expires after this long at most, so that a replica that crashes while it holds one does
/// not keep the others waiting.
const MAX_CLAIM: Duration = Duration::from_secs(5);

#[tonic::async_trait]
pub trait SharedTier: Send + Sync {
    /// Whether the tier's versions can be believed now. They cannot after a fault, until every
    /// replica has had time to report the writes that the tier may have missed.
    fn is_trusted(&self) -> bool;
    /// Answers the whole query in one round trip.
    async fn look(&self, query: &SharedQuery<'_>) -> Result<SharedView, Unavailable>;
    /// Ends a lease: stores `entry` and gives up the claim. With `None` it stores nothing, and
    /// removes any entry that was read before the lease began.
    async fn commit(
        &self,
        commit: &Commit,
        entry: Option<&TimedRecord>,
    ) -> Result<CommitOutcome, Unavailable>;
    /// Returns the entries of a semantic group whose keys `wanted` accepts. A group lists the
    /// entries that one text could be a rewording of. The caller must check their versions.
    async fn group(
        &self,
        group: &Key,
        wanted: &(dyn for<'k> Fn(&'k Key) -> bool + Sync),
    ) -> Result<Vec<TimedRecord>, Unavailable>;
    /// Notes that the backend accepted a credential in a call sent at `asked`.
    async fn accept(&self, credential: Credential, asked: Time) -> Result<(), Unavailable>;
    /// Notes that the backend has just refused a credential.
    async fn refuse(&self, credential: Credential);
    /// Holds the write's tags, so that no replica serves or stores what depends on them. If this
    /// process dies before the write ends, the hold expires and the write counts as done.
    async fn begin_write(&self, write: &SharedWrite);
    /// Gives the write's tags new versions if it `happened`. They stay held for `quarantine`, which
    /// is zero unless the write may still land.
    async fn finish_write(&self, write: SharedWrite, happened: bool, quarantine: Duration);
    /// Makes a last try, at shutdown, to deliver what the tier has not yet been told.
    async fn close(&self);
}

/// The tier gave no usable answer: it failed, or it was not asked because it is not trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unavailable;

/// A write, as the other replicas must hear of it.
#[derive(Clone, Debug)]
pub struct SharedWrite {
    pub id: u64,
    pub tags: Vec<Tag>,
    /// One more tag, which the write touches only on replicas whose settings differ from this
    /// one's. See [`Tag::MCP_BY_RULE`] for why.
    pub elsewhere: Option<Tag>,
}

/// What a lookup wants to know.
pub struct SharedQuery<'a> {
    pub key: Key,
    /// The tags whose versions are wanted, without [`Tag::ALL`], which is implied. They must be in
    /// the order in which the entry lists them, because versions are compared by position.
    pub tags: &'a [Tag],
    pub wants_entry: bool,
    /// If set, the reply says when any replica last saw this token accepted or refused.
    pub credential: Option<Credential>,
    /// Asks for the right to fetch the answer, if there is no entry.
    pub claim: Option<Claim>,
}

/// The right to fetch one answer from the backend while the other replicas wait for it.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub id: u64,
    pub credential: Option<Credential>,
    pub lease_time: Duration,
}

/// The reply to a [`SharedQuery`]. Every field is empty while a write holds one of the tags.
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
    /// When the token was last accepted. It is `None` if a refusal came later, and also if the tier
    /// has since lost data that could have included a refusal.
    pub accepted: Option<Time>,
    pub refused: Option<Time>,
    /// The tier has lost the refusals from before this time.
    pub unknown_before: Option<Time>,
}

/// Who holds the claim on the key that a query asked about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClaimHolder {
    #[default]
    Nobody,
    /// The replica that sent the query, which must now fetch the answer.
    Asker,
    /// Another replica, on behalf of the same token as in the query.
    SameToken,
    /// Another replica, on behalf of a different token.
    Other,
}

/// What the tier needs in order to end a lease, apart from the entry itself.
#[derive(Clone, Debug)]
pub struct Commit {
    pub key: Key,
    /// The versions that the tags had when the read began.
    pub versions: Versions,
    /// When the read began. An entry whose read began later is not replaced.
    pub born: Time,
    /// The semantic group to list the entry in.
    pub group: Option<Key>,
    pub claim: Option<Claim>,
    /// The latest acceptance of the caller's token. It travels with the entry, so that the caller's
    /// next read can hit on any replica.
    pub accepted: Option<TokenEvent>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommitOutcome {
    /// The versions still stood.
    Current,
    /// A write on some replica has touched the answer since its read began, so it was not stored.
    Invalidated,
}

impl Claim {
    pub fn new(credential: Option<Credential>, lease_time: Duration) -> Self {
        Self { id: fastrand::u64(..), credential, lease_time }
    }

    /// How long the claim lasts if its holder never gives it up.
    pub fn life(self) -> Duration {
        self.lease_time.clamp(Duration::from_millis(1), MAX_CLAIM)
    }
}
