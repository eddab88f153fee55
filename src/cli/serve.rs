//! `cstp-cache serve`: runs the sidecar until it is told to stop.

use std::{io, process::ExitCode};

use tokio::signal::unix::{SignalKind, signal};

use super::CommandResult;
use crate::{cache::Clock, config::Settings, server::Server};

pub async fn run(settings: &Settings) -> CommandResult {
    // Before the port opens, so that a signal sent once it answers is never fatal.
    let stop = stop_signal()?;
    let server = Server::start(settings.clone(), Clock::default()).await?;
    tracing::info!(
        listen = %server.address,
        upstream = settings.upstream,
        caching = settings.enabled,
        version = env!("CARGO_PKG_VERSION"),
        "serving",
    );
    stop.await;

    tracing::info!("finishing the calls in flight");
    tokio::select! {
        () = server.shutdown() => tracing::info!("stopped"),
        () = stop_signal()? => tracing::warn!("stopped at once by a second signal"),
    }
    Ok(ExitCode::SUCCESS)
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
