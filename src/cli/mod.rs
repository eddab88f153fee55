//! The command line. Each command has a module of its own. `settings` gives them their flags,
//! `remote` is how they reach a running sidecar, and `terminal` prints other people's text safely.

mod completions;
mod config;
mod demo;
mod doctor;
mod explain;
mod invalidate;
mod local;
mod mcp;
mod mcp_client;
mod mcp_tools;
mod model;
mod query;
mod remote;
mod replay;
mod serve;
mod settings;
mod stats;
mod terminal;
mod tune;

use std::{
    error::Error,
    io::{self, Write},
    process::ExitCode,
};

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::config::{ConfigError, Settings, Sources};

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
    Serve(serve::Args),
    /// Cache for a local MCP server: put `cstp-cache mcp --` before its command
    Mcp(mcp::Args),
    /// List an MCP server's tools, with how each is cached and why
    McpTools(mcp_tools::Args),
    /// Watch the cache at work on a sample backend; needs nothing else
    Demo(demo::Args),
    /// Show the running sidecar's hits, misses and time saved
    Stats(stats::Args),
    /// Search, or call any method, through the running sidecar
    Query(query::Args),
    /// Drop entries of the running sidecar
    Invalidate(invalidate::Args),
    /// Stop, start or look at the local sidecar, which one user's programs share
    Local(local::Args),
    /// Check the settings, backend, token, model and stores, and say how to mend each
    Doctor(doctor::Args),
    /// Print each setting in force and where it came from, secrets masked
    Config,
    /// Manage the model that semantic matching needs
    Model(model::Args),
    /// Say whether two texts would match by meaning, and why
    Explain(explain::Args),
    /// Measure semantic matching on labelled pairs, and recommend a guard level and threshold
    Tune(tune::Args),
    /// Run a trace of calls with and without the cache, and compare
    Replay(replay::Args),
    /// Print a synthetic trace of several agents' work, for `replay`
    Trace(replay::TraceArgs),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

/// Runs the `cstp-cache` command line with this process's arguments and environment.
pub fn run() -> ExitCode {
    crate::semantic::embedder::disable_telemetry();
    let matches = settings::with_flags(Cli::command()).get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    // This fails only if the program that calls `run` has chosen a TLS provider already.
    let _ = crate::upstream::crypto().install_default();

    dispatch(cli.command, settings::load(&matches)).unwrap_or_else(|error| {
        // A reader such as `head` has closed the pipe, which is no failure of the command.
        if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        // Further lines are indented, so that quoted text cannot pass for a message of its own.
        let lines: Vec<_> = error.to_string().lines().map(terminal::line).collect();
        let _ = writeln!(io::stderr(), "error: {}", lines.join("\n       "));
        if error.is::<ConfigError>() { ExitCode::from(USAGE) } else { ExitCode::FAILURE }
    })
}

fn dispatch(command: Command, loaded: Result<(Sources, Settings), ConfigError>) -> CommandResult {
    if let (Command::Doctor(_), Err(error)) = (&command, &loaded) {
        return Ok(doctor::unusable(error));
    }
    let (sources, settings) = loaded?;
    let settings = &settings;
    match command {
        Command::Stats(args) => block_on(stats::run(args, &sources, settings)),
        Command::Query(args) => block_on(query::run(args, &sources, settings)),
        Command::Invalidate(args) => block_on(invalidate::run(args, &sources, settings)),
        Command::Doctor(args) => block_on(doctor::run(args, &sources, settings)),
        Command::Config => config::run(&sources, settings),
        Command::Completions(args) => completions::run(&args, settings::with_flags(Cli::command())),
        Command::Serve(args) => block_on(serve::run(args, &sources, settings)),
        Command::Local(args) => block_on(local::run(args, &sources, settings)),
        Command::Mcp(args) => block_on(mcp::run(args, &sources, settings)),
        Command::McpTools(args) => block_on(mcp_tools::run(args, settings)),
        Command::Demo(args) => block_on(demo::run(args, settings)),
        Command::Model(args) => model::run(args, settings),
        Command::Explain(args) => explain::run(args, settings),
        Command::Replay(args) => block_on(replay::run(args, settings)),
        Command::Trace(args) => replay::print_trace(&args),
        Command::Tune(args) => tune::run(args, settings),
    }
}

fn block_on(command: impl Future<Output = CommandResult>) -> CommandResult {
    // On one core, the multi-threaded scheduler has no work to spread, and only slows each call.
    let mut builder = match std::thread::available_parallelism().map(usize::from) {
        Ok(1) => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    let runtime = builder.enable_all().build()?;
    let result = runtime.block_on(command);
    // A blocked read of standard input, or a slow name look-up, must not hold up the exit.
    runtime.shutdown_background();
    result
}
