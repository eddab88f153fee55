//! The database's tables, and the SQL that reads and changes them.
//!
//! | Table | Holds |
//! |---|---|
//! | `settings` | A hash of the settings that the entries were saved under |
//! | `entries`, `tags` | The entries, and the tags that each depends on |
//! | `writes` | The tags of each write that has begun and not ended |
//! | `admissions`, `refusals` | When the backend last accepted or refused each token, by its hash |
//! | `quarantines` | The tags that must stay uncached because a write may still land |
//! | `clock` | What is needed to notice that the machine's date was changed |
//!
//! All times are in milliseconds since 1970.

use std::{path::Path, time::Duration};

use rusqlite::{
    Connection, ErrorCode, OpenFlags, OptionalExtension, Row, Transaction, TransactionBehavior,
    params,
};

use super::{
    file::APPLICATION_ID,
    pending::DurableChange,
    saved::{Quarantine, SavedEntry, SavedState},
};
use crate::{
    cache::{Credential, Key, Tag, Time, TokenEvent, Usage},
    tier::record::{Record, TimedRecord},
};

pub const FORMAT: i32 = 1;
const PAGE: usize = 1024;
/// A smaller limit on the file's size is raised to this. The empty tables alone take nearly half of
/// it.
const MIN_FILE: usize = 48 << 10;
const MAX_TOKENS: usize = 16_384;
/// Past this many quarantined tags, everything is quarantined instead.
const MAX_QUARANTINED: usize = 512;
/// If the date moves against the monotonic clock by no more than this many milliseconds, that is
/// drift, and the saved times are left alone.
const CLOCK_TOLERANCE: u64 = 100;

const SCHEMA: &str = "
    CREATE TABLE settings (fingerprint BLOB NOT NULL);
    CREATE TABLE entries (
        id INTEGER PRIMARY KEY,
        key BLOB NOT NULL UNIQUE,
        born INTEGER NOT NULL,
        expires INTEGER NOT NULL,
        used INTEGER NOT NULL,
        hits INTEGER NOT NULL,
        record BLOB NOT NULL
    );
    CREATE INDEX entries_by_use ON entries (used);
    CREATE TABLE tags (
        tag INTEGER NOT NULL,
        entry INTEGER NOT NULL REFERENCES entries ON DELETE CASCADE,
        PRIMARY KEY (tag, entry)
    ) WITHOUT ROWID;
    CREATE INDEX tags_by_entry ON tags (entry);
    CREATE TABLE writes (id INTEGER NOT NULL, tag INTEGER NOT NULL, PRIMARY KEY (id, tag)) WITHOUT ROWID;
    CREATE TABLE admissions (digest BLOB PRIMARY KEY, accepted INTEGER NOT NULL) WITHOUT ROWID;
";

/// These tables were added after format 1 was released. An older release ignores them, and they are
/// created in a file that lacks them, so they need no new format version.
const OPTIONAL_TABLES: &str = "
    CREATE TABLE IF NOT EXISTS quarantines (tag INTEGER PRIMARY KEY, ends INTEGER NOT NULL);
    CREATE TABLE IF NOT EXISTS refusals (id INTEGER PRIMARY KEY, digest BLOB NOT NULL UNIQUE, refused INTEGER NOT NULL);
    CREATE TABLE IF NOT EXISTS clock (boot TEXT NOT NULL, offset INTEGER NOT NULL);
";

pub struct Database {
    connection: Connection,
    max_entries: usize,
    max_bytes: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("it is another program's database")]
    Foreign,
    #[error("it has format version {0}, and this release reads up to {FORMAT}")]
    Newer(i32),
    #[error("it is damaged: {0}")]
    Damaged(String),
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl Fault {
    /// Whether another program, such as a backup, holds a lock on the file.
    pub fn is_busy(&self) -> bool {
        matches!(self, Self::Sqlite(error) if matches!(
            error.sqlite_error_code(),
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked)
        ))
    }

    /// Whether the fault is in the file's contents, so that starting a new file would help. It
    /// would not help with a failing disk, missing rights or a lock.
    pub fn is_bad_content(&self) -> bool {
        use ErrorCode::{ConstraintViolation, DatabaseCorrupt, NotADatabase, Unknown};
        match self {
            Self::Newer(_) | Self::Damaged(_) => true,
            Self::Sqlite(error) => matches!(
                error.sqlite_error_code(),
                None | Some(ConstraintViolation | DatabaseCorrupt | NotADatabase | Unknown)
            ),
            Self::Foreign | Self::Io(_) => false,
        }
    }
}

impl Database {
    /// Opens the file without reading it. Statements on a locked database fail at once instead of
    /// waiting, so that the caller can use the pending file and no write is held up.
    pub fn open(path: &Path, max_entries: usize, max_bytes: usize) -> rusqlite::Result<Self> {
        let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        connection.busy_timeout(Duration::ZERO)?;
        Ok(Self { connection, max_entries, max_bytes: max_bytes.max(MIN_FILE) })
    }

    /// Checks that the file is ours and undamaged, before anything is written to it. If the file is
    /// empty, this creates the tables.
    pub fn prepare(&self) -> Result<(), Fault> {
        let connection = &self.connection;
        let pragma = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i32>(0));
        let is_empty = pragma("page_count")? == 0;
        match (pragma("application_id")?, pragma("user_version")?) {
            _ if is_empty => {}
            (APPLICATION_ID, FORMAT) => {}
            (APPLICATION_ID, version) if version > FORMAT => return Err(Fault::Newer(version)),
            (APPLICATION_ID, version) => {
                return Err(Fault::Damaged(format!("format version {version}")));
            }
            _ => return Err(Fault::Foreign),
        }
        let verdict: String =
            connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
        if verdict != "ok" {
            return Err(Fault::Damaged(verdict));
        }

        // Use a rollback journal, which is empty between commits. A write-ahead log would take disk
        // space beyond the limit on the file's size.
        let setup = if is_empty {
            format!("PRAGMA page_size = {PAGE}; PRAGMA auto_vacuum = FULL;")
        } else {
            String::new()
        };
        connection.execute_batch(&format!(
            "{setup} PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON; PRAGMA cache_size = -512;"
        ))?;
        if is_empty {
            connection.execute_batch(&format!(
                "BEGIN; {SCHEMA} PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT}; COMMIT;"
            ))?;
        }
        Ok(())
    }

    /// Starts a transaction. Committing it syncs it to the disk, and dropping it rolls it back.
    pub fn begin(&self, behavior: TransactionBehavior) -> rusqlite::Result<Transaction<'_>> {
        Transaction::new_unchecked(&self.connection, behavior)
    }

    /// Saves the hash of the current settings. If the file was written under other settings, its
    /// entries and acceptances are deleted.
    pub fn adopt_settings(&self, fingerprint: &Key) -> rusqlite::Result<()> {
        self.connection.execute_batch(OPTIONAL_TABLES)?;
        let saved: Option<Vec<u8>> = self
            .connection
            .query_row("SELECT fingerprint FROM settings", [], |row| row.get(0))
            .optional()?;
        if saved.as_deref() != Some(&fingerprint.0) {
            self.apply(&DurableChange::Lost)?;
            self.run("DELETE FROM settings", [])?;
            self.run("INSERT INTO settings VALUES (?1)", [fingerprint.0])?;
        }
        Ok(())
    }

    /// Shifts the saved times if the machine's date was changed, so that the change neither
    /// lengthens an entry's life nor shortens a quarantine.
    ///
    /// `offset` is the date minus the monotonic clock, so it changes only when the date is set.
    /// That clock starts anew at a reboot, so offsets are compared only if they have the same
    /// `boot` id.
    pub fn follow_date_change(&self, boot: &str, offset: i64) -> rusqlite::Result<()> {
        let mut select =
            self.connection.prepare_cached("SELECT offset FROM clock WHERE boot = ?1")?;
        let saved: Option<i64> = select.query_row([boot], |row| row.get(0)).optional()?;
        match saved.map(|saved| offset.saturating_sub(saved)) {
            Some(step) if step.unsigned_abs() <= CLOCK_TOLERANCE => return Ok(()),
            Some(step @ ..0) => {
                self.run("UPDATE entries SET born = born + ?1, expires = expires + ?1", [step])?;
                self.run("UPDATE admissions SET accepted = accepted + ?1", [step])?;
            }
            Some(step) => self.run("UPDATE quarantines SET ends = ends + ?1", [step])?,
            None => {}
        }
        self.run("DELETE FROM clock", [])?;
        self.run("INSERT INTO clock VALUES (?1, ?2)", params![boot, offset])
    }

    /// The ids of the writes that have begun and not finished.
    pub fn open_writes(&self) -> rusqlite::Result<Vec<u64>> {
        let mut select = self.connection.prepare("SELECT DISTINCT id FROM writes")?;
        select.query_map([], |row| row.get(0).map(i64::cast_unsigned))?.collect()
    }

    /// Reads everything that is saved. `time` converts a date to this process's clock.
    pub fn read(&self, time: impl Fn(i64) -> Time) -> Result<SavedState, Fault> {
        let entry = |row: &Row| {
            let record = Record::decode(&row.get::<_, Vec<u8>>(0)?)
                .ok_or_else(|| Fault::Damaged("an entry fails its checksum".into()))?;
            let timed = TimedRecord { record, born: time(row.get(1)?), expires: time(row.get(2)?) };
            let hits = row.get::<_, i64>(4)?.max(0).cast_unsigned();
            Ok(SavedEntry { timed, usage: Usage { used: time(row.get(3)?), hits } })
        };
        let token = |row: &Row| {
            Ok(TokenEvent { credential: Credential(Key(row.get(0)?)), at: time(row.get(1)?) })
        };
        let quarantine = |row: &Row| {
            Ok(Quarantine { tag: Tag(i64::cast_unsigned(row.get(0)?)), ends: time(row.get(1)?) })
        };
        let entries = "SELECT record, born, expires, used, hits FROM entries ORDER BY used, id";
        Ok(SavedState {
            entries: self.select(entries, entry)?,
            acceptances: self
                .select("SELECT digest, accepted FROM admissions ORDER BY accepted", token)?,
            refusals: self.select("SELECT digest, refused FROM refusals ORDER BY id", token)?,
            quarantines: self.select("SELECT tag, ends FROM quarantines", quarantine)?,
        })
    }

    /// Saves an entry, unless there is no room, or the key has an entry whose read began later.
    pub fn put(&self, record: &Record, born: i64, expires: i64, now: i64) -> rusqlite::Result<()> {
        let (key, bytes) = (record.key.0, record.encode());
        // The extra millisecond lets an entry replace its own earlier copy, whose time may have
        // been rounded differently.
        self.run("DELETE FROM entries WHERE key = ?1 AND born <= ?2 + 1", params![key, born])?;
        // Estimate the space needed: the record, a little for each page that it spans, and for each
        // tag a row in the table and one in its index.
        if !self.make_room(bytes.len() + bytes.len() / 32 + record.tags.len() * 64)? {
            return Ok(());
        }
        let insert = "INSERT OR IGNORE INTO entries (key, born, expires, used, hits, record) VALUES (?1, ?2, ?3, ?4, 0, ?5)";
        if self
            .connection
            .prepare_cached(insert)?
            .execute(params![key, born, expires, now, bytes])?
            == 0
        {
            return Ok(());
        }
        let id = self.connection.last_insert_rowid();
        let mut tags = record.tags.iter().chain([&Tag::ALL]);
        tags.try_for_each(|tag| {
            self.run("INSERT OR IGNORE INTO tags VALUES (?1, ?2)", [tag.0.cast_signed(), id])
        })
    }

    pub fn remove(&self, key: &Key) -> rusqlite::Result<()> {
        self.run("DELETE FROM entries WHERE key = ?1", [key.0])
    }

    pub fn note_use(&self, key: &Key, used: i64, hits: i64) -> rusqlite::Result<()> {
        self.run(
            "UPDATE entries SET used = ?2, hits = ?3 WHERE key = ?1",
            params![key.0, used, hits],
        )
    }

    /// Saves a token's acceptance, unless a later refusal is saved. That can happen because a slow
    /// call may succeed after a call sent later was refused.
    pub fn accept(&self, credential: &Credential, accepted: i64) -> rusqlite::Result<()> {
        let accept = "REPLACE INTO admissions SELECT ?1, ?2 WHERE NOT EXISTS (SELECT 1 FROM refusals WHERE digest = ?1 AND refused >= ?2)";
        match self.has_room(PAGE)? {
            true => self.run(accept, params![credential.0.0, accepted]),
            false => Ok(()),
        }
    }

    pub fn apply(&self, note: &DurableChange) -> rusqlite::Result<()> {
        match *note {
            DurableChange::BeginWrite { id, ref tags } => tags.iter().try_for_each(|tag| {
                self.run(
                    "INSERT OR IGNORE INTO writes VALUES (?1, ?2)",
                    [id, *tag].map(u64::cast_signed),
                )
            }),
            DurableChange::FinishWrite { id, happened, quarantine_ends } => {
                let id = id.cast_signed();
                if happened {
                    self.run("DELETE FROM entries WHERE id IN (SELECT entry FROM writes JOIN tags USING (tag) WHERE writes.id = ?1)", [id])?;
                }
                if let Some(ends) = quarantine_ends {
                    self.quarantine(id, ends)?;
                }
                self.run("DELETE FROM writes WHERE id = ?1", [id])
            }
            DurableChange::Refuse { credential, at } => {
                self.run("DELETE FROM admissions WHERE digest = ?1", [credential])?;
                self.run(
                    "REPLACE INTO refusals (digest, refused) VALUES (?1, ?2)",
                    params![credential, at],
                )?;
                let kept = MAX_TOKENS.min(self.max_bytes / 1024) as i64;
                // Count the rows, not the ids: a token that is refused again takes a new id.
                self.run(
                    "DELETE FROM refusals WHERE id IN (SELECT id FROM refusals ORDER BY id
                     LIMIT max(0, (SELECT count(*) FROM refusals) - ?1))",
                    [kept],
                )
            }
            DurableChange::Lost => {
                self.connection.execute_batch("DELETE FROM entries; DELETE FROM admissions;")
            }
        }
    }

    /// Deletes what has expired, the acceptances from before `oldest_acceptance`, and whatever
    /// exceeds the limits on rows and bytes.
    pub fn prune(&self, now: i64, oldest_acceptance: i64) -> rusqlite::Result<()> {
        // Rows dated in the future are deleted too: the clock was set back, so their true age is
        // unknown.
        self.run("DELETE FROM entries WHERE expires <= ?1 OR born > ?1", [now])?;
        self.run(
            "DELETE FROM admissions WHERE accepted NOT BETWEEN ?1 AND ?2",
            [oldest_acceptance, now],
        )?;
        self.run("DELETE FROM quarantines WHERE ends <= ?1", [now])?;
        let surplus = "DELETE FROM entries WHERE id IN (SELECT id FROM entries ORDER BY used DESC, id DESC LIMIT -1 OFFSET ?1)";
        self.run(surplus, [self.max_entries as i64])?;
        let surplus = "DELETE FROM admissions WHERE digest IN (SELECT digest FROM admissions ORDER BY accepted DESC LIMIT -1 OFFSET ?1)";
        self.run(surplus, [MAX_TOKENS.min(self.max_bytes / 256) as i64])?;
        self.make_room(0).map(drop)
    }

    /// Quarantines the tags of a write until `ends`. If the table is full, [`Tag::ALL`] stands in
    /// for them.
    fn quarantine(&self, write: i64, ends: i64) -> rusqlite::Result<()> {
        self.run(
            "INSERT INTO quarantines SELECT iif((SELECT count(*) FROM quarantines) < ?3, tag, ?4), ?2 FROM writes WHERE id = ?1
             ON CONFLICT DO UPDATE SET ends = max(ends, excluded.ends)",
            [write, ends, MAX_QUARANTINED as i64, Tag::ALL.0.cast_signed()],
        )
    }

    fn select<T>(
        &self,
        statement: &str,
        read: impl Fn(&Row) -> Result<T, Fault>,
    ) -> Result<Vec<T>, Fault> {
        self.connection.prepare(statement)?.query_and_then([], read)?.collect()
    }

    /// Deletes the least recently used entries until `bytes` more fit, and returns whether they do.
    /// Nothing is deleted for the sake of something larger than half of the file.
    fn make_room(&self, bytes: usize) -> rusqlite::Result<bool> {
        let oldest =
            "DELETE FROM entries WHERE id = (SELECT id FROM entries ORDER BY used, id LIMIT 1)";
        while !self.has_room(bytes)? {
            if bytes > self.max_bytes / 2
                || self.connection.prepare_cached(oldest)?.execute([])? == 0
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether `bytes` more fit within the size limit. A margin is kept free for SQLite's page
    /// splits, and for the rows of writes, which must be saved however full the file is.
    fn has_room(&self, bytes: usize) -> rusqlite::Result<bool> {
        let pages =
            |name| self.connection.pragma_query_value(None, name, |row| row.get::<_, u32>(0));
        let used = pages("page_count")?.saturating_sub(pages("freelist_count")?) as usize * PAGE;
        Ok(used + bytes + (self.max_bytes / 16).max(12 * PAGE) <= self.max_bytes)
    }

    fn run(&self, statement: &str, values: impl rusqlite::Params) -> rusqlite::Result<()> {
        self.connection.prepare_cached(statement)?.execute(values).map(drop)
    }
}
