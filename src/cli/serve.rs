//! `cstp-cache serve`: runs the sidecar until it is told to stop.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use tokio::signal::unix::{SignalKind, signal};

use super::{CommandResult, terminal};
use crate::{
    cache::Clock,
    config::{Listen, Settings, Sources},
    local::{LocalSidecar, READY},
    server::Server,
};

#[derive(clap::Args)]
pub struct Args {
    /// Stop when standard input closes, as it does when the parent process ends. The folder of a
    /// Unix socket is then removed, if it is empty
    #[arg(long)]
    supervised: bool,
    /// Run as the local sidecar, in the foreground. It ends when it has had no client for the time
    /// in `--linger`
    #[arg(long, conflicts_with = "supervised")]
    local: bool,
    /// Leave the parent's session, and report the start to `local start` on standard output
    #[arg(long, requires = "local", hide = true)]
    detach: bool,
}

pub async fn run(args: Args, sources: &Sources, settings: &Settings) -> CommandResult {
    // Signals are caught before the port opens, so that one sent once it answers is never fatal.
    let stop = stop_signal()?;
    if args.local {
        return run_local(args.detach, sources, stop).await;
    }
    // The system sends SIGHUP to a stopped process that loses its parent. It is caught and ignored,
    // so that the sidecar still cleans up.
    let _hangups = args.supervised.then(|| signal(SignalKind::hangup())).transpose()?;
    let server = Server::start(settings.clone(), Clock::default()).await?;
    tracing::info!(
        listen = %server.address,
        upstream = settings.upstream,
        caching = settings.enabled,
        version = env!("CARGO_PKG_VERSION"),
        "serving",
    );
    tokio::select! {
        () = stop => {}
        () = end_of_input(), if args.supervised => {}
    }

    tracing::info!("finishing the calls in flight");
    tokio::select! {
        () = server.shutdown() => tracing::info!("stopped"),
        () = stop_signal()? => tracing::warn!("stopped at once by a second signal"),
    }
    if let (true, Listen::Unix(socket)) = (args.supervised, &settings.listen) {
        // The socket's folder is removed here, because a killed parent cannot clean up.
        let _ = socket.parent().map(std::fs::remove_dir);
    }
    Ok(ExitCode::SUCCESS)
}

async fn run_local(
    detach: bool,
    sources: &Sources,
    stop: impl Future<Output = ()>,
) -> CommandResult {
    if detach {
        // Ctrl-C, a closed terminal and a kill of the starter's group then pass the sidecar by.
        rustix::process::setsid()?;
    }
    let sidecar = match LocalSidecar::start(sources).await {
        Ok(Some(sidecar)) => sidecar,
        Ok(None) if detach => return Ok(ExitCode::SUCCESS),
        Ok(None) => return Err("a local sidecar is running already".into()),
        Err(error) => {
            if detach {
                let _ = writeln!(io::stdout(), "{}", terminal::line(&error.to_string()));
            }
            return Err(error);
        }
    };
    tracing::info!(listen = %sidecar.address(), version = env!("CARGO_PKG_VERSION"), "serving");
    if detach {
        // A working folder that is in use cannot be unmounted.
        let _ = std::env::set_current_dir("/");
        // The starter may have been killed, and other clients need the sidecar all the same.
        let _ = writeln!(io::stdout(), "{READY}");
    }
    sidecar.run(stop).await;
    Ok(ExitCode::SUCCESS)
}

async fn end_of_input() {
    let _ = tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await;
}

/// Ends on the first SIGTERM or SIGINT after this call.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
