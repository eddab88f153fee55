//! `cstp-cache completions`: a completion script for a shell.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::Command;
use clap_complete::Shell;

use super::CommandResult;

#[derive(Debug, clap::Args)]
#[command(after_help = "To use it in the running bash: `source <(cstp-cache completions bash)`")]
pub struct Args {
    /// The shell that the script is for
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub fn run(args: &Args, mut command: Command) -> CommandResult {
    // The script is made in memory first, as the generator panics on a closed pipe.
    let (name, mut script) = (command.get_name().to_owned(), Vec::new());
    clap_complete::generate(args.shell, &mut command, name, &mut script);
    // The generator spells the hyphen in `cstp-cache` in two ways in one bash script, which would
    // then complete no command's flags.
    let script = String::from_utf8(script)?.replace("cstp__subcmd__cache", "cstp__cache");
    io::stdout().write_all(script.as_bytes())?;
    Ok(ExitCode::SUCCESS)
}
