//! Gives every command the settings as flags, and starts logging by them.

use std::{
    env,
    io::{self, IsTerminal},
};

use clap::{Arg, ArgAction, ArgMatches, Command};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, prelude::*};

use crate::config::{ConfigError, LogFormat, SETTINGS, Setting, Settings, Sources};

/// `-h` shows this many of the first [`SETTINGS`], and `--help` shows all.
const MAIN_SETTINGS: usize = 9;
const NO_CACHE_HELP: &str = "Send every call to the server, as `--enabled false` does";

/// Every command takes every setting, before or after its name, but lists only those it uses.
pub fn with_flags(command: Command) -> Command {
    let command = command.mut_subcommands(|command| {
        let used = used_by(command.get_name());
        command.args(flags(used))
    });
    let pointer = "`cstp-cache serve --help` lists the settings.";
    command.args(flags(Some(&[]))).after_help(pointer)
}

/// The settings that a command's help lists, or `None` if it lists all of them.
fn used_by(command: &str) -> Option<&'static [&'static str]> {
    Some(match command {
        "stats" => &["config", "listen", "runtime_dir", "tls_cert"],
        "local" => &["config", "runtime_dir", "linger"],
        "query" => {
            &["config", "listen", "runtime_dir", "tls_cert", "admin_token", "timeout", "no_cache"]
        }
        "invalidate" => &["config", "listen", "runtime_dir", "tls_cert", "admin_token"],
        "model" => &["config", "model_dir"],
        "explain" | "tune" => &["config", "model_dir", "sim_threshold", "guard"],
        "mcp-tools" => &["config", "upstream", "mcp_upstream", "mcp_policy", "ttl", "timeout"],
        "completions" => &[],
        _ => return None,
    })
}

fn flags(listed: Option<&[&str]>) -> impl Iterator<Item = Arg> {
    let flags = SETTINGS.iter().enumerate().map(move |(row, setting)| {
        flag(setting).hide_short_help(listed.is_none() && row >= MAIN_SETTINGS)
    });
    let no_cache = Arg::new("no_cache").long("no-cache").action(ArgAction::SetTrue);
    flags.chain([no_cache.help(NO_CACHE_HELP)]).map(move |flag| {
        let hidden = listed.is_some_and(|listed| !listed.contains(&flag.get_id().as_str()));
        flag.global(true).help_heading("Settings").hide(hidden)
    })
}

/// Reads the settings, starts logging by them, and warns of variables that are no settings.
pub fn load(matches: &ArgMatches) -> Result<(Sources, Settings), ConfigError> {
    let flags = SETTINGS.iter().filter_map(|setting| match setting.name {
        "enabled" if matches.get_flag("no_cache") => Some((setting, "false".to_owned())),
        name => Some((setting, matches.get_one::<String>(name)?.clone())),
    });
    let variables = env::vars_os()
        .map(|(name, text)| (name.to_string_lossy().into(), text.to_string_lossy().into()));
    let sources = Sources::gather(flags, variables)?;
    let settings = Settings::new(&sources)?;
    start_logging(&settings);
    for warning in &sources.warnings {
        tracing::warn!("{warning}");
    }
    Ok((sources, settings))
}

fn flag(setting: &'static Setting) -> Arg {
    let default = match setting.default {
        "" => String::new(),
        default => format!(" [default: {default}]"),
    };
    let arg = Arg::new(setting.name)
        .long(setting.flag())
        .value_name("VALUE")
        .allow_negative_numbers(true)
        .help(format!("{} [env: {}]{default}", setting.help, setting.variable()));
    match setting.name {
        "enabled" | "semantic" => arg.num_args(0..=1).default_missing_value("true"),
        _ => arg,
    }
}

fn start_logging(settings: &Settings) {
    // Libraries stay at warnings: at lower levels they print headers, and so tokens.
    let filter = Targets::new()
        .with_default(settings.log.min(LevelFilter::WARN))
        .with_target("cstp_cache", settings.log);
    let output = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    let output = if settings.log_format == LogFormat::Json {
        output.json().flatten_event(true).boxed()
    } else {
        output.with_ansi(io::stderr().is_terminal()).boxed()
    };
    tracing_subscriber::registry().with(output).with(filter).init();
}
