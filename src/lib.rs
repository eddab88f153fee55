//! A caching sidecar for CSTP decision servers.

mod cli;
mod config;
mod policy;
mod proto;
mod semantic;

pub use cli::run;

/// What this crate's own tests and benchmarks need. Not an API: it changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::config::Settings;
}
