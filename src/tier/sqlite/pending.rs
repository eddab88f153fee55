//! The changes that must survive a crash, and the pending file, which holds them while another
//! program has the database locked.

use std::{
    collections::HashSet,
    fs::{self, File},
    io::{self, Write},
    path::PathBuf,
};

use serde::{Deserialize, Serialize};

use super::file::{absent_is_fine, beside, private};
use crate::cache::Tag;

/// When the pending file grows past this size, [`PendingFile::compact`] shrinks it.
const MAX_BYTES: u64 = 1 << 20;

/// A change that must reach the disk. Applying one twice is safe, which matters because a crash can
/// come after the database has it and before the pending file is removed.
///
/// Times are in milliseconds since 1970.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DurableChange {
    BeginWrite {
        id: u64,
        tags: Vec<u64>,
    },
    FinishWrite {
        id: u64,
        happened: bool,
        quarantine_ends: Option<i64>,
    },
    Refuse {
        credential: [u8; 16],
        at: i64,
    },
    /// Changes were missed, so no entry or acceptance in the database can be believed.
    Lost,
}

/// The file of changes that the database has not received yet, with one line of JSON for each.
pub struct PendingFile(pub PathBuf);

impl PendingFile {
    /// Adds changes to the file. They are on the disk when this returns.
    pub fn append(&self, notes: &[DurableChange]) -> io::Result<()> {
        if notes.is_empty() {
            return Ok(());
        }
        let mut file = private().append(true).open(&self.0)?;
        let size = file.metadata()?.len();
        let mut lines = encode(notes)?;
        if size > 0 {
            // The line break goes before the changes, so that it also ends any line that an earlier
            // crash left unfinished.
            lines.insert(0, b'\n');
        }
        file.write_all(&lines)?;
        file.sync_all()?;
        if size > MAX_BYTES {
            self.compact()
        } else if size == 0 {
            self.sync_folder()
        } else {
            Ok(())
        }
    }

    /// Returns the changes in order. A line that cannot be parsed counts as
    /// [`DurableChange::Lost`].
    pub fn read(&self) -> io::Result<Vec<DurableChange>> {
        let lines = match fs::read(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            read => read?,
        };
        let note = |line| serde_json::from_slice(line).unwrap_or(DurableChange::Lost);
        Ok(lines.split(|byte| *byte == b'\n').map(note).collect())
    }

    pub fn clear(&self) -> io::Result<()> {
        absent_is_fine(fs::remove_file(&self.0))
    }

    /// Replaces the writes that have ended for certain by one [`DurableChange::Lost`], which drops
    /// every entry. A write that may still land is kept: without it, the next start would lack its
    /// quarantine, and could cache an answer that the write then changes.
    fn compact(&self) -> io::Result<()> {
        let mut notes = self.read()?;
        let ended = notes.iter().filter_map(|note| match note {
            DurableChange::FinishWrite { id, quarantine_ends: None, .. } => Some(*id),
            _ => None,
        });
        let ended: HashSet<u64> = ended.collect();
        notes.retain(|note| match note {
            DurableChange::BeginWrite { id, .. } | DurableChange::FinishWrite { id, .. } => {
                !ended.contains(id)
            }
            DurableChange::Refuse { .. } => true,
            DurableChange::Lost => false,
        });
        notes.push(DurableChange::Lost);
        let mut lines = encode(&notes)?;
        if lines.len() as u64 > MAX_BYTES / 2 {
            // There is too much to keep. A write to every tag that never ends stands in for it, and
            // makes the next start quarantine everything.
            let everything = DurableChange::BeginWrite { id: 0, tags: vec![Tag::ALL.0] };
            lines = encode(&[everything, DurableChange::Lost])?;
        }
        // The new file is renamed into place, so that a crash leaves one of the two whole.
        let draft = beside(&self.0, ".new");
        let mut file = private().truncate(true).open(&draft)?;
        file.write_all(&lines)?;
        file.sync_all()?;
        fs::rename(draft, &self.0)?;
        self.sync_folder()
    }

    /// A new or renamed file is durable only once its folder has been synced too.
    fn sync_folder(&self) -> io::Result<()> {
        self.0.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    }
}

/// Writes each change as a line of JSON, with no line break after the last.
fn encode(notes: &[DurableChange]) -> io::Result<Vec<u8>> {
    let lines = notes.iter().map(serde_json::to_vec).collect::<Result<Vec<_>, _>>()?;
    Ok(lines.join(&b'\n'))
}
