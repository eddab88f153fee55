//! `cstp-cache serve`: runs the sidecar until it is told to stop.

use std::{io, process::ExitCode};

use tokio::signal::unix::{SignalKind, signal};

use super::CommandResult;
use crate::{
    cache::Clock,
    config::{Listen, Settings},
    server::Server,
};

#[derive(clap::Args)]
pub struct Args {
    /// Stop when standard input closes, as it does when the parent process ends. The folder of a
    /// Unix socket is then removed, if it is empty
    #[arg(long)]
    supervised: bool,
}

pub async fn run(args: Args, settings: &Settings) -> CommandResult {
    // Before the port opens, so that a signal sent once it answers is never fatal.
    let stop = stop_signal()?;
    // The system hangs up on a stopped process that loses its parent, which must not cut this short.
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
        // A parent that was killed cannot.
        let _ = socket.parent().map(std::fs::remove_dir);
    }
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
