//! `cstp-cache doctor`: checks what the sidecar depends on, and says how to mend each fault.
//! It changes no decision and no entry. A running sidecar counts its calls like any client's.

mod backend;
mod listener;
mod local;
mod network;
mod parts;

use std::{
    fmt::Display,
    io::{self, Write},
    process::ExitCode,
};

use self::backend::Reached;
use super::{CommandResult, remote::Address, terminal};
use crate::{
    config::{ConfigError, Settings, Sources},
    semantic::guard::Guard,
};

#[derive(Debug, clap::Args)]
#[command(after_help = "Put the token to try on the server in `CSTP_TOKEN`.")]
pub struct Args {
    #[command(flatten)]
    address: Address,
}

enum Finding {
    Fine(String),
    /// Not in use, or not checked.
    Skipped(String),
    /// It works, but is probably not what was meant.
    Warning {
        what: String,
        mend: String,
    },
    Fault {
        what: String,
        mend: String,
    },
}

#[derive(Default)]
struct Report {
    faults: usize,
}

/// Prints the report for settings that cannot be read, which allow no other check.
pub fn unusable(error: &ConfigError) -> ExitCode {
    let mut report = Report::default();
    let mend = "correct it, then run this again: the other checks need the settings";
    report.add("settings", Finding::fault(error, mend));
    report.finish()
}

pub async fn run(args: Args, sources: &Sources, settings: &Settings) -> CommandResult {
    let mut report = Report::default();
    report.add("settings", check_settings(sources, settings));
    report.add("tls", listener::tls(settings));
    let (finding, remote) = listener::check(&args.address, sources, settings).await;
    report.add("listener", finding);
    let local = local::check(sources, settings).await;
    // With no sidecar to ask, a fault of the local one is the best sign that it is the one meant.
    let local_is_faulty = !args.address.is_given() && matches!(local, Finding::Fault { .. });
    let is_local = args.address.names_local()
        || remote.as_ref().map_or(local_is_faulty, |remote| remote.local.is_some());
    report.add("local", local);
    report.add("admin", listener::admin(remote.as_ref(), settings).await);
    report.add("proxy", network::proxy(settings));
    let (finding, reached) = match sources.is_given("upstream") {
        // In front of some other MCP server, there need be no CSTP server at all.
        false if settings.mcp_upstream.is_some() => {
            (Finding::skipped("not checked: only an MCP upstream is set"), None)
        }
        false if is_local => {
            (Finding::skipped("not checked: the local sidecar's clients do their own work"), None)
        }
        _ => backend::check(remote.as_ref(), sources, settings).await,
    };
    report.add("backend", finding);
    report.add("token", backend::token(reached.as_ref(), settings).await);
    // The local sidecar has its first client's settings, which this command's need not match.
    let unset = |name| {
        let why = "not set here; the `local` line gives the local sidecar's settings";
        (is_local && !sources.is_given(name)).then(|| Finding::skipped(why))
    };
    report.add("model", unset("semantic").unwrap_or_else(|| parts::model(settings)));
    report.add("redis", unset("redis_url").unwrap_or(parts::redis(settings).await));
    report.add("persist", unset("persist").unwrap_or_else(|| parts::persist(settings)));
    let (finding, mcp) = backend::mcp(settings).await;
    report.add("mcp", finding);
    report.add("oauth", network::oauth(mcp.as_ref(), settings).await);
    let cors = match &reached {
        // If an MCP endpoint is set, the preflight goes there and not to the backend.
        _ if settings.mcp_upstream.is_some() => network::cors(mcp.as_ref(), settings).await,
        Some(Reached::Directly(upstream)) => network::cors(Some(upstream), settings).await,
        Some(Reached::Through(_)) => {
            Finding::skipped("not checked: it needs the sidecar's --upstream, and allowed_origins")
        }
        None => network::cors(None, settings).await,
    };
    report.add("cors", cors);
    report.add("policy", parts::mcp_policy(settings));
    Ok(report.finish())
}

fn check_settings(sources: &Sources, settings: &Settings) -> Finding {
    if let Err(error) = Guard::new(&settings.synonyms) {
        return Finding::fault(error, "correct `synonyms` in the config file");
    }
    match () {
        () if !sources.warnings.is_empty() => {
            Finding::warning(sources.warnings.join("; "), "`cstp-cache config` lists the settings")
        }
        () if !settings.enabled => {
            Finding::warning("the cache is switched off", "set CSTP_QUERY_CACHE=true")
        }
        () if settings.ttl.is_zero() => {
            Finding::warning("the TTL is 0, so little is cached", "raise CSTP_QUERY_CACHE_TTL")
        }
        () => Finding::fine("valid"),
    }
}

impl Finding {
    fn fine(what: impl Display) -> Self {
        Self::Fine(what.to_string())
    }

    fn skipped(why: impl Display) -> Self {
        Self::Skipped(why.to_string())
    }

    fn warning(what: impl Display, mend: impl Display) -> Self {
        Self::Warning { what: what.to_string(), mend: mend.to_string() }
    }

    fn fault(what: impl Display, mend: impl Display) -> Self {
        Self::Fault { what: what.to_string(), mend: mend.to_string() }
    }
}

impl Report {
    fn add(&mut self, subject: &str, finding: Finding) {
        self.faults += usize::from(matches!(finding, Finding::Fault { .. }));
        let (mark, what, mend) = match finding {
            Finding::Fine(what) => ("ok", what, None),
            Finding::Skipped(why) => ("-", why, None),
            Finding::Warning { what, mend } => ("warn", what, Some(mend)),
            Finding::Fault { what, mend } => ("FAULT", what, Some(mend)),
        };
        say(&format!("{mark:<6} {subject:<9} {what}"));
        if let Some(mend) = mend {
            say(&format!("{:<16} to mend: {mend}", ""));
        }
    }

    fn finish(self) -> ExitCode {
        say("");
        match self.faults {
            0 => say("No faults."),
            1 => say("1 fault."),
            faults => say(&format!("{faults} faults.")),
        }
        if self.faults == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}

fn say(line: &str) {
    // A closed pipe is ignored, so that the checks go on and the exit code still tells of a fault.
    let _ = writeln!(io::stdout(), "{}", terminal::line(line));
}
