//! `cstp-cache local`: starts and stops the local sidecar, and shows its status page.

mod page;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use super::{CommandResult, terminal};
use crate::{
    config::{Listen, Settings, Sources},
    local::{self, Description},
};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Start the local sidecar in the background, unless it is running
    ///
    /// You seldom need this, as the programs that use it start it by themselves. It also takes the
    /// settings of `serve`, except `listen`, `admin_token`, `tls_cert` and `tls_key`.
    Start,
    /// Stop the local sidecar
    ///
    /// A program that still uses it starts it again with its next call.
    Stop,
    /// Print a secret link to the local sidecar's status page, and serve the page until Ctrl-C
    Page(page::Args),
}

pub async fn run(args: Args, sources: &Sources, settings: &Settings) -> CommandResult {
    match args.action {
        Action::Start => start(sources, settings).await,
        Action::Stop => stop(sources, settings).await,
        Action::Page(args) => page::run(args, sources, settings).await,
    }
}

/// Such as "process 4242, 2 clients".
pub fn summary(sidecar: &Description) -> String {
    let plural = if sidecar.clients == 1 { "" } else { "s" };
    format!("process {}, {} client{plural}", sidecar.pid, sidecar.clients)
}

async fn start(sources: &Sources, settings: &Settings) -> CommandResult {
    let sidecar = local::start(sources, settings).await?;
    for note in sidecar.warnings.iter().chain(&sidecar.notes) {
        writeln!(io::stderr(), "warning: {}", terminal::line(note))?;
    }
    let address = terminal::line(&Listen::Unix(sidecar.socket.clone()).to_string());
    writeln!(io::stdout(), "The local sidecar is at {address} ({}).", summary(&sidecar))?;
    Ok(ExitCode::SUCCESS)
}

async fn stop(sources: &Sources, settings: &Settings) -> CommandResult {
    let mut out = io::stdout();
    let Some(sidecar) = local::stop(sources, settings).await? else {
        writeln!(out, "No local sidecar is running.")?;
        return Ok(ExitCode::SUCCESS);
    };
    writeln!(out, "Stopped the local sidecar ({}).", summary(&sidecar))?;
    if sidecar.clients > 0 {
        writeln!(out, "The next call of a client will start it again.")?;
    }
    Ok(ExitCode::SUCCESS)
}
