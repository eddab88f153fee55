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
#[cfg(test)]
mod reference;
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
    /// Run the sidecar, as a caching proxy in front of a server
    ///
    /// Agents call the sidecar at `--listen`, over JSON-RPC, gRPC or MCP. What it cannot answer from
    /// its cache goes to the server at `--upstream`, which is called the backend.
    Serve(serve::Args),
    /// Run a local MCP server behind a cache: put `cstp-cache mcp --` before its command
    ///
    /// This starts the server, and speaks MCP on standard input and output in its place.
    Mcp(mcp::Args),
    /// List an MCP server's tools, and say whether each is cached and why
    McpTools(mcp_tools::Args),
    /// Watch the cache at work on a built-in sample server, with nothing to set up
    Demo(demo::Args),
    /// Show the running sidecar's hits, misses and time saved
    Stats(stats::Args),
    /// Search for decisions, or call any CSTP method, through the running sidecar
    ///
    /// It prints the result, and says whether that came from the cache.
    Query(query::Args),
    /// Drop cached answers from the running sidecar
    ///
    /// Use this after a change that the sidecar did not see. Name what to drop with one of the flags.
    /// Look-aside entries are those that a program stored itself, as the Python package does.
    Invalidate(invalidate::Args),
    /// Start or stop the local sidecar, or open its status page
    ///
    /// The local sidecar is the one that a user's programs start by themselves and share, such as
    /// the plug-in and the Chroma adapter.
    Local(local::Args),
    /// Check the settings, server, token, model, Redis and SQLite, and say how to mend each fault
    ///
    /// It changes no decision and no entry, and works before the sidecar has started.
    Doctor(doctor::Args),
    /// Print each setting and where its value came from, with secrets masked
    ///
    /// These are the settings that a sidecar would get if you started it from this shell. One that
    /// is already running may have others.
    Config,
    /// Manage the embedding model that semantic matching needs
    ///
    /// Semantic matching answers a reworded search from the cache. It is off unless you set
    /// `--semantic`, and nothing else needs the model.
    Model(model::Args),
    /// Say whether semantic matching would take two texts for the same question, and why
    ///
    /// This needs the model, but no running sidecar. To ask a running sidecar why a call hits or
    /// misses, use `query --explain`.
    Explain(explain::Args),
    /// Measure semantic matching on your own pairs of texts, and recommend settings for it
    ///
    /// It recommends values for `--guard` and `--sim-threshold`. This needs the model, but no running
    /// sidecar.
    Tune(tune::Args),
    /// Run a file of calls with and without the cache, and compare the two runs
    ///
    /// This starts a sidecar of its own, and leaves a running one alone.
    Replay(replay::Args),
    /// Print a made-up trace of several agents' calls, for `replay` to run
    Trace(replay::TraceArgs),
    /// Print a script that makes a shell complete these commands and their flags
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
