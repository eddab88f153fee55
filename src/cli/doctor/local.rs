//! Checks the local sidecar, or that its runtime folder would let one start.

use super::Finding;
use crate::{
    cli::local::summary,
    config::{Settings, Sources},
    local::{self, LocalError},
};

pub async fn check(sources: &Sources, settings: &Settings) -> Finding {
    let sidecar = match local::describe(sources, settings).await {
        Ok(Some(sidecar)) => sidecar,
        Ok(None) => return Finding::skipped("not running; its first client starts it"),
        Err(error) => return Finding::fault(&error, remedy(&error)),
    };
    let mut facts = vec![format!("release {}, {}", sidecar.version, summary(&sidecar))];
    facts.push(match sidecar.settings.is_empty() {
        true => "default settings".to_owned(),
        false => sidecar.settings.join(", "),
    });
    facts.extend(sidecar.log.map(|log| format!("log in {log}")));
    if sidecar.warnings.is_empty() {
        return Finding::fine(facts.join("; "));
    }
    facts.extend(sidecar.warnings);
    Finding::warning(facts.join("; "), "remove the cause, then run `cstp-cache local stop`")
}

fn remedy(error: &LocalError) -> &'static str {
    match error {
        LocalError::Silent { .. } => "end that process; the next client starts another",
        LocalError::Io(_) | LocalError::NotStarted(_) => {
            "start your programs with CSTP_QUERY_CACHE_RUNTIME_DIR set to a new folder"
        }
        LocalError::OtherOwner(_)
        | LocalError::OthersCanWrite(_)
        | LocalError::OtherListener(_)
        | LocalError::NoFolder { .. } => "set that variable for your programs, and restart them",
    }
}
