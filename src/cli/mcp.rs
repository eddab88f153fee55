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
    upstream::mcp::stdio::Process,
};

/// How long output is relayed after the server's exit. A process it left may hold the pipe open.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Args {
    /// The server's command and its arguments
    #[arg(value_name = "COMMAND", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub async fn run(args: Args, sources: &Sources, settings: &Settings) -> CommandResult {
    // A local server's answers are this client's alone, and end with the process.
    let settings = Settings { redis_url: None, persist: None, ..settings.clone() };
    let rules = mcp::rules(&settings)?;
    let (stop, mut hangup) = (stop_signal()?, signal(SignalKind::hangup())?);
    let server = listen(sources, &settings).await;
    let sidecar = match &server {
        Some(server) => server.sidecar.clone(),
        None => Sidecar::new(settings, Clock::default()).await?,
    };
    let (mut process, input, output) = match Process::start(&args.command) {
        Ok(started) => started,
        Err(error) => {
            eprintln!("error: {error}");
            // As a shell reports them.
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

/// Opens the admin port only for a `--listen` flag: a variable or a file is meant for `serve`.
async fn listen(sources: &Sources, settings: &Settings) -> Option<Server> {
    Setting::named("listen").filter(|listen| matches!(sources.text(listen).1, Source::Flag))?;
    match Server::start(settings.clone(), Clock::default()).await {
        Ok(server) => {
            tracing::info!(listen = %server.address, "serving");
            Some(server)
        }
        // A client may start the same entry twice, and the second must still work.
        Err(error) => {
            tracing::warn!("going on without a listener: {error}");
            None
        }
    }
}

fn exit_code(status: ExitStatus) -> ExitCode {
    let code = status.code().or_else(|| Some(128 + status.signal()?));
    code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from)
}
