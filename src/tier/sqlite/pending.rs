//! The changes that must outlast a crash, and the file that holds them while the database is busy.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::PathBuf,
};

use serde::{Deserialize, Serialize};

use super::file::{absent_is_fine, private};

/// Past this, one [`DurableChange::Lost`] stands for all that came before.
const MAX_BYTES: u64 = 1 << 20;

/// Applying one twice does no harm. Times are Unix milliseconds.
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

/// Notes that the database has yet to get, as lines of JSON.
pub struct PendingFile(pub PathBuf);

impl PendingFile {
    /// They are on the disk when this returns.
    pub fn append(&self, notes: &[DurableChange]) -> io::Result<()> {
        if notes.is_empty() {
            return Ok(());
        }
        let mut file = private().append(true).open(&self.0)?;
        let (size, mut lines) = (file.metadata()?.len(), Vec::new());
        if size > MAX_BYTES {
            // A line that is cut short reads as `Lost`, so no crash leaves the file saying less.
            file.set_len(1)?;
        }
        for note in notes {
            // The break comes first, to end any line that a crash has cut short.
            lines.extend((size > 0 || !lines.is_empty()).then_some(b'\n'));
            serde_json::to_writer(&mut lines, note)?;
        }
        file.write_all(&lines)?;
        file.sync_all()?;
        self.0.parent().filter(|_| size == 0).map_or(Ok(()), |dir| File::open(dir)?.sync_all())
    }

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
