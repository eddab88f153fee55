//! Checks the optional parts: the model, Redis, the SQLite file and the MCP policy.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use rustix::fs::{Access, access};

use super::Finding;
use crate::{
    BoxError,
    config::{SemanticMode, Settings},
    semantic::embedder::Embedder,
    sidecar::mcp,
};

const SQLITE_MAGIC: &[u8] = b"SQLite format 3\0";

pub fn model(settings: &Settings) -> Finding {
    if settings.semantic == SemanticMode::Off {
        return Finding::skipped("not used: semantic matching is off");
    }
    let tried = || Ok::<_, BoxError>(Embedder::load(&settings.model_dir)?.embed("a test")?);
    match tried() {
        Ok(_) => Finding::fine(format!("loads from {}", settings.model_dir.display())),
        Err(error) => Finding::fault(
            error,
            "install it, or set CSTP_QUERY_CACHE_MODEL_DIR; until then only exact matches hit",
        ),
    }
}

pub async fn redis(settings: &Settings) -> Finding {
    if settings.redis_url.is_none() {
        return Finding::skipped("not used");
    }
    match crate::tier::redis::check(settings).await {
        Ok(found) => Finding::fine(found),
        Err(error) => Finding::fault(error, "start Redis, or correct CSTP_QUERY_CACHE_REDIS_URL"),
    }
}

pub fn persist(settings: &Settings) -> Finding {
    let Some(path) = &settings.persist else { return Finding::skipped("not used") };
    // The sidecar makes missing folders, and SQLite keeps its journal beside the file.
    let is_missing = |part: &&Path| !part.as_os_str().is_empty() && !part.exists();
    let first_made = path.ancestors().take_while(is_missing).last().unwrap_or(path);
    match writable_folder(first_made).and_then(|()| usable_database(path)) {
        Ok(()) => Finding::fine(format!("{} can be written", path.display())),
        Err(error) => Finding::fault(
            format!("cannot use {}: {error}", path.display()),
            "set CSTP_QUERY_CACHE_PERSIST to a file of its own, in a folder that can be written",
        ),
    }
}

pub fn mcp_policy(settings: &Settings) -> Finding {
    let Some(path) = &settings.mcp_policy else { return Finding::skipped("not used") };
    match mcp::rules(settings) {
        Ok(_) => Finding::fine(format!("{} is valid", path.display())),
        Err(error) => Finding::fault(error, "correct the file, or CSTP_QUERY_CACHE_MCP_POLICY"),
    }
}

/// Whether a file could be made at this path.
pub fn writable_folder(file: &Path) -> io::Result<()> {
    let folder = std::path::absolute(file)?.with_file_name("");
    let fault = |error| io::Error::other(format!("{}: {error}", folder.display()));
    access(&folder, Access::WRITE_OK | Access::EXEC_OK).map_err(fault)
}

/// Looks only at the header: a running sidecar may have the database locked.
fn usable_database(path: &Path) -> io::Result<()> {
    let file = match File::options().read(true).write(true).open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        opened => opened?,
    };
    let mut start = Vec::new();
    file.take(SQLITE_MAGIC.len() as u64).read_to_end(&mut start)?;
    let usable = start.is_empty() || start == SQLITE_MAGIC;
    usable.then_some(()).ok_or_else(|| io::Error::other("it is not an SQLite file"))
}
