//! Makes docs/commands.md from the commands' own help, and checks that the page is current.

use std::{env, fs};

use clap::{Arg, Command, CommandFactory};

use super::{Cli, settings};
use crate::config::SETTINGS;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md");
const UPDATE_VARIABLE: &str = "CSTP_UPDATE_DOCS";
const UPDATE_COMMAND: &str = "CSTP_UPDATE_DOCS=1 cargo test --lib cli::reference";

const INTRODUCTION: &str = "\
This page lists every command of `cstp-cache`, with its arguments and flags. `cstp-cache COMMAND --help` prints the same in a
terminal, and `cstp-cache --version` prints the release. A command exits with 1 if it fails, and with 2 on a bad argument or setting.

Every command also takes every [setting](settings.md) as a flag, before or after its name. The setting `negative_ttl` is
`--negative-ttl`, and `--no-cache` is short for `--enabled false`. A command that uses only a few settings names them below.";

#[test]
fn the_reference_is_current() {
    let page = page();
    if env::var_os(UPDATE_VARIABLE).is_some() {
        fs::write(PAGE, &page).unwrap();
    }
    assert!(
        fs::read_to_string(PAGE).unwrap() == page,
        "docs/commands.md is out of date. To make it again, run: {UPDATE_COMMAND}"
    );
}

fn page() -> String {
    let mut program = settings::with_flags(Cli::command()).disable_help_subcommand(true);
    program.build();
    let mut blocks = vec![
        "# Commands".to_owned(),
        format!("<!-- Made from the help texts in src/cli by `{UPDATE_COMMAND}`. -->"),
        INTRODUCTION.to_owned(),
        table(["Command", "What it does"], program.get_subcommands().map(contents_row)),
    ];
    for command in program.get_subcommands() {
        describe(command, "##", &mut blocks);
    }
    blocks.join("\n\n") + "\n"
}

fn contents_row(command: &Command) -> [String; 2] {
    let name = command.get_name();
    [format!("[`{name}`](#cstp-cache-{name})"), command.get_about().unwrap().to_string()]
}

/// Adds the section of a command, and those of its subcommands.
fn describe(command: &Command, level: &str, blocks: &mut Vec<String>) {
    let name = command.get_bin_name().unwrap();
    let about = command.get_long_about().or(command.get_about());
    let about = about.unwrap_or_else(|| panic!("`{name}` has no help")).to_string();
    blocks.push(format!("{level} `{name}`"));
    blocks.extend(about.split("\n\n").map(sentence));
    blocks.extend(command.get_after_help().map(ToString::to_string));

    let usage = command.clone().render_usage().to_string();
    blocks.push(format!("```text\n{}\n```", usage.trim_start_matches("Usage: ")));

    let shown = command.get_arguments().filter(|arg| !arg.is_hide_set() && arg.get_id() != "help");
    let (settings, own): (Vec<_>, Vec<_>) = shown.partition(|arg| arg.is_global_set());
    if !own.is_empty() {
        let rows = own.into_iter().map(|arg| [format!("`{}`", spelling(arg)), meaning(arg)]);
        blocks.push(table(["Argument or flag", "Meaning"], rows));
    }
    if command.has_subcommands() {
        for subcommand in command.get_subcommands() {
            describe(subcommand, &format!("{level}#"), blocks);
        }
    } else if (1..SETTINGS.len()).contains(&settings.len()) {
        let flags = settings.iter().map(|arg| format!("`--{}`", arg.get_long().unwrap()));
        blocks.push(format!("Settings: {}.", flags.collect::<Vec<_>>().join(", ")));
    }
}

/// Such as `-H, --header <NAME: VALUE>`.
fn spelling(arg: &Arg) -> String {
    arg.get_short().map_or_else(|| arg.to_string(), |short| format!("-{short}, {arg}"))
}

fn meaning(arg: &Arg) -> String {
    let help = arg.get_help().unwrap_or_else(|| panic!("{arg} has no help"));
    let mut sentences = vec![sentence(&help.to_string())];
    let mut add = |start: &str, values: Vec<String>| {
        if !values.is_empty() {
            sentences.push(format!("{start} `{}`.", values.join("`, `")));
        }
    };
    if arg.get_action().takes_values() {
        let choices = arg.get_possible_values();
        add("One of", choices.iter().map(|choice| choice.get_name().to_owned()).collect());
        if !arg.is_hide_default_value_set() {
            let defaults = arg.get_default_values().iter();
            add("The default is", defaults.map(|value| value.display().to_string()).collect());
        }
    }
    add("The default is in", arg.get_env().iter().map(|it| it.display().to_string()).collect());
    let aliases = arg.get_all_aliases().unwrap_or_default();
    add("Also spelt", aliases.iter().map(|alias| format!("--{alias}")).collect());
    sentences.join(" ")
}

/// clap drops the full stop from the end of a help text.
fn sentence(text: &str) -> String {
    format!("{}.", text.trim_end_matches('.'))
}

fn table(head: [&str; 2], rows: impl Iterator<Item = [String; 2]>) -> String {
    let line = |cells: [String; 2]| {
        format!("| {} |", cells.map(|cell| cell.replace('|', "\\|")).join(" | "))
    };
    let lines = [line(head.map(str::to_owned)), "|---|---|".to_owned()];
    lines.into_iter().chain(rows.map(line)).collect::<Vec<_>>().join("\n")
}
