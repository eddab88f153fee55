//! A caching sidecar for CSTP decision servers.

mod cli;
mod config;
mod demo;
mod policy;
mod proto;
mod semantic;

pub use cli::run;

/// What this crate's own tests and benchmarks need. Not an API: it changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::config::Settings;
    pub use crate::demo::backend::{SampleBackend, SampleOptions, TOKENS};
    pub use crate::semantic::embedder::{EmbedError, Embedder, cosine};
    pub use crate::semantic::guard::{Difference, Guard, SynonymError, Unreadable};
    pub use crate::semantic::{pairs, tune};
}
