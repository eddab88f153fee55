//! Checks the optional parts: the model, Redis, the SQLite file and the MCP policy.

use std::{io, path::Path};

use rustix::fs::{Access, access};

use super::Finding;
use crate::{
    BoxError,
    config::{SemanticMode, Settings},
    semantic::embedder::Embedder,
    sidecar::mcp,
    tier::{redis, sqlite},
};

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
    let Some(url) = &settings.redis_url else { return Finding::skipped("not used") };
    match redis::inspect::inspect(url.expose(), settings).await {
        Ok(usable) if usable.concerns.is_empty() => Finding::fine(usable.description),
        Ok(usable) => {
            let (what, mend): (Vec<_>, Vec<_>) =
                usable.concerns.iter().map(|one| (one.to_string(), one.remedy())).unzip();
            Finding::warning(what.join("; "), mend.join("; "))
        }
        Err(unusable) => Finding::fault(&unusable, unusable.remedy()),
    }
}

pub fn persist(settings: &Settings) -> Finding {
    let Some(path) = &settings.persist else { return Finding::skipped("not used") };
    // The sidecar makes missing folders, and SQLite keeps its journal beside the file.
    let is_missing = |part: &&Path| !part.as_os_str().is_empty() && !part.exists();
    let first_made = path.ancestors().take_while(is_missing).last().unwrap_or(path);
    match writable_folder(first_made).and_then(|()| sqlite::inspect::inspect(path)) {
        Ok(sqlite::inspect::Usable::Free) => {
            Finding::fine(format!("{} can be written", path.display()))
        }
        Ok(sqlite::inspect::Usable::Busy) => Finding::warning(
            format!("{} is busy: another program keeps it locked", path.display()),
            "let that program, perhaps a backup, finish; new entries are saved after it",
        ),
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
