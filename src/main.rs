use std::process::ExitCode;

fn main() -> ExitCode {
    cstp_cache::run()
}
