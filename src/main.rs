//! The `cstp-cache` command. All of its code is in the library.

use std::process::ExitCode;

fn main() -> ExitCode {
    cstp_cache::run()
}
