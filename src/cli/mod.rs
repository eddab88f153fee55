//! The command line: one file a command.

mod demo;
mod explain;
mod model;
mod serve;
mod settings;
mod tune;

use std::{error::Error, process::ExitCode};

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::config::Settings;

/// A command's exit code, or the message to fail with.
pub type CommandResult = Result<ExitCode, Box<dyn Error + Send + Sync>>;

/// The exit code for bad arguments and settings, as clap uses it.
const USAGE: u8 = 2;

#[derive(Parser)]
#[command(name = "cstp-cache", version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the sidecar
    Serve,
    /// Watch the cache at work on a sample backend; needs nothing else
    Demo(demo::Args),
    /// Manage the model that semantic matching needs
    Model(model::Args),
    /// Say whether two texts would match by meaning, and why
    Explain(explain::Args),
    /// Measure semantic matching on labelled pairs, and recommend a threshold
    Tune(tune::Args),
}

/// Runs the `cstp-cache` command line with this process's arguments and environment.
pub fn run() -> ExitCode {
    crate::semantic::embedder::disable_telemetry();
    let matches = settings::with_flags(Cli::command()).get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let (_sources, settings) = match settings::load(&matches) {
        Ok(loaded) => loaded,
        Err(error) => {
            eprintln!("error: {error}");
            return ExitCode::from(USAGE);
        }
    };
    // An error means that a provider is in place already.
    let _ = crate::upstream::crypto().install_default();

    dispatch(cli.command, &settings).unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::FAILURE
    })
}

fn dispatch(command: Command, settings: &Settings) -> CommandResult {
    match command {
        Command::Serve => block_on(serve::run(settings)),
        Command::Demo(args) => block_on(demo::run(args, settings)),
        Command::Model(args) => model::run(args, settings),
        Command::Explain(args) => explain::run(args, settings),
        Command::Tune(args) => tune::run(args, settings),
    }
}

fn block_on(command: impl Future<Output = CommandResult>) -> CommandResult {
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let result = runtime.block_on(command);
    // A blocked read of standard input, or a slow name look-up, must not hold up the exit.
    runtime.shutdown_background();
    result
}
