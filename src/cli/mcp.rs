//! `cstp-cache mcp -- COMMAND`: caches for a local MCP server, over standard input and output.

use std::{
    ffi::OsString,
    io,
    os::unix::process::ExitStatusExt,
    process::{ExitCode, ExitStatus},
    time::Duration,
};

use tokio::{
    signal::unix::{SignalKind, signal},
    time::timeout,
};

use super::{CommandResult, serve::stop_signal};
use crate::{
    cache::Clock,
    config::{Setting, Settings, Source, Sources},
    policy::mcp::{Policy, paths::Local},
    server::Server,
    sidecar::{
        Sidecar,
        mcp::{self, Mcp, stdio::Wrapper},
    },
    upstream::mcp::stdio::{PipedProcess, Process},
};

/// How long the server's output is still relayed after it has exited. It needs a limit, because a
/// child that the server left running may keep the pipe open.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Args {
    /// The command that starts the MCP server, with its arguments
    #[arg(value_name = "COMMAND", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub async fn run(args: Args, sources: &Sources, settings: &Settings) -> CommandResult {
    // The answers come from this one server process, so they must not reach other clients through
    // Redis, or a later server through the SQLite file.
    let settings = Settings { redis_url: None, persist: None, ..settings.clone() };
    let rules = mcp::rules(&settings)?;
    let (stop, mut hangup) = (stop_signal()?, signal(SignalKind::hangup())?);
    let server = listen(sources, &settings).await;
    let sidecar = match &server {
        Some(server) => server.sidecar.clone(),
        None => Sidecar::new(settings, Clock::default()).await?,
    };
    let PipedProcess { mut process, input, output } = match Process::start(&args.command) {
        Ok(started) => started,
        Err(error) => {
            eprintln!("error: {error}");
            // These are a shell's codes for a command that is not found, or cannot be run.
            return Ok(ExitCode::from(if error.source.kind() == io::ErrorKind::NotFound {
                127
            } else {
                126
            }));
        }
    };

    let local = Local::child(&args.command);
    let policy = Policy::new(sidecar.settings.clone(), rules, false);
    let wrapper = Wrapper::new(Mcp::new(sidecar.clone(), policy.located(Some(local))), input);
    let mut relaying = tokio::spawn({
        let wrapper = wrapper.clone();
        async move { wrapper.serve_server(output).await }
    });
    let session = async {
        tokio::select! {
            status = process.wait() => return status,
            () = wrapper.serve_client() => {}
            _ = &mut relaying => {}
            () = sidecar.sweep_forever() => {}
        }
        process.close().await
    };
    let ended = tokio::select! {
        status = session => Some(status),
        () = stop => None,
        _ = hangup.recv() => None,
    };
    let status = match ended {
        Some(status) => status?,
        None => process.terminate().await?,
    };
    if !relaying.is_finished() {
        let _ = timeout(DRAIN_TIMEOUT, relaying).await;
    }
    if let Some(server) = server {
        server.shutdown().await;
    }
    Ok(exit_code(status))
}

/// Opens a port for `stats` and the status page, but only if the `--listen` flag is given. An address
/// in a variable or the settings file is meant for `serve`, whose port this must not take.
async fn listen(sources: &Sources, settings: &Settings) -> Option<Server> {
    Setting::named("listen").filter(|listen| matches!(sources.text(listen).1, Source::Flag))?;
    match Server::start(settings.clone(), Clock::default()).await {
        Ok(server) => {
            tracing::info!(listen = %server.address, "serving");
            Some(server)
        }
        // An MCP client may run this command twice at once. The second finds the port taken, and
        // must still serve its client.
        Err(error) => {
            tracing::warn!("going on without a listener: {error}");
            None
        }
    }
}

/// The server's exit code, or 128 plus the number of the signal that ended it, as in a shell.
fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or_else(|| Some(128 + status.signal()?));
    code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from)
}
