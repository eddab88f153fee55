//! The changes that must survive a crash, and the pending file, which holds them while another
//! program has the database locked.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::PathBuf,
};

use serde::{Deserialize, Serialize};

use super::file::{absent_is_fine, private};

/// When the pending file grows past this size, its contents are replaced by one
/// [`DurableChange::Lost`].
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
        let (size, mut lines) = (file.metadata()?.len(), Vec::new());
        if size > MAX_BYTES {
            // Cutting the file to one byte leaves a broken line, which `read` takes for `Lost`.
            // Emptying it and then writing `Lost` would not be safe against a crash in between.
            file.set_len(1)?;
        }
        for note in notes {
            // The line break goes before each change, so that it also ends any line that an earlier
            // crash left unfinished.
            lines.extend((size > 0 || !lines.is_empty()).then_some(b'\n'));
            serde_json::to_writer(&mut lines, note)?;
        }
        file.write_all(&lines)?;
        file.sync_all()?;
        // A new file is durable only once its folder has been synced too.
        self.0.parent().filter(|_| size == 0).map_or(Ok(()), |dir| File::open(dir)?.sync_all())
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
}
