//! What the Lua scripts return. Redis sends each reply as a list, whose order the script fixes.

use std::time::Duration;

use redis::{FromRedisValue, ParsingError, Value};

/// A reply that a script has wrapped with `checked` (in `prelude.lua`), so that the link can tell
/// whether to believe it.
pub struct WithState<T> {
    pub server: ServerState,
    pub reply: T,
}

/// What every checked reply says of Redis itself.
pub struct ServerState {
    /// The time on Redis's clock, since 1970.
    pub now: Duration,
    /// A random name that changes whenever Redis may have lost data. It is empty if Redis has none.
    pub epoch: String,
    /// How many calls Redis has turned away that could have been some replica's report of a write.
    pub rejected_calls: u64,
}

/// The reply of `look.lua`. Its times are on Redis's clock.
pub struct LookReply {
    /// The server's id and then the version of each tag, in 16 hex digits each.
    pub stamp: String,
    /// When the backend last accepted the token, unless it has refused it since.
    pub accepted: Option<Duration>,
    /// When the backend last refused the token.
    pub refused: Option<Duration>,
    /// When Redis was found to have lost data, and with it any earlier refusal.
    pub data_lost: Option<Duration>,
    pub entry: Option<StoredEntry>,
    /// Who has claimed the right to fetch the answer.
    pub claimant: Option<String>,
}

/// An entry as Redis holds it. Its times are on Redis's clock.
pub struct StoredEntry {
    /// The versions that the answer was read under, in the form of [`LookReply::stamp`].
    pub stamp: String,
    pub born: Duration,
    pub expires: Duration,
    pub record: Vec<u8>,
}

/// The reply of `inspect.lua`, which tells `doctor` about the other replicas.
pub struct FleetReport {
    /// How many sets of settings other than this one's are in use.
    pub other_settings: u64,
    /// The time that is left of the longest quarantine.
    pub quarantine: Duration,
    /// How far Redis's clock is behind the time that a replica last saw on it.
    pub clock_set_back: Duration,
}

impl<T: FromRedisValue> FromRedisValue for WithState<T> {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        let (micros, epoch, rejected_calls, reply) = FromRedisValue::from_redis_value(value)?;
        let server = ServerState { now: Duration::from_micros(micros), epoch, rejected_calls };
        Ok(Self { server, reply })
    }
}

impl FromRedisValue for LookReply {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        let (stamp, accepted, refused, data_lost, entry, claimant) =
            FromRedisValue::from_redis_value(value)?;
        let time = |micros: Option<u64>| micros.map(Duration::from_micros);
        Ok(Self {
            stamp,
            accepted: time(accepted),
            refused: time(refused),
            data_lost: time(data_lost),
            entry,
            claimant,
        })
    }
}

impl FromRedisValue for StoredEntry {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        let (stamp, born, expires, record) = FromRedisValue::from_redis_value(value)?;
        let [born, expires] = [born, expires].map(Duration::from_millis);
        Ok(Self { stamp, born, expires, record })
    }
}

impl FromRedisValue for FleetReport {
    fn from_redis_value(value: Value) -> Result<Self, ParsingError> {
        let (other_settings, quarantine, set_back) = FromRedisValue::from_redis_value(value)?;
        let [quarantine, clock_set_back] = [quarantine, set_back].map(Duration::from_millis);
        Ok(Self { other_settings, quarantine, clock_set_back })
    }
}
