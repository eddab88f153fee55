//! A caching sidecar for CSTP decision servers and MCP servers. [`run`] is the `cstp-cache`
//! command; other programs use it over gRPC, JSON-RPC or MCP.
//!
//! It keeps six promises, which outrank hit rate and speed: never stale, never someone else's
//! answer, never a different question, invisible to the backend's records, never the reason a
//! call fails, and bounded.
//!
//! | Module | Job |
//! |---|---|
//! | `server` | The listener, and a "door" for each protocol, which only translates |
//! | `policy` | Says what a call is: a read, a write or neither |
//! | `sidecar` | Carries each protocol's calls through the engine, and on to the backend |
//! | `engine` | The lookups, leases and writes that every door shares |
//! | `cache` | Keys, entries, generations and flights, with no I/O |
//! | `semantic` | The guard, the model and the audits |
//! | `vector` | Cached vector searches, the log of writes that patches them, and near hits |
//! | `tier` | Redis and SQLite |
//! | `upstream` | The backend client: limit, breaker and retries |
//! | `json`, `jsonrpc`, `proto` | JSON, JSON-RPC, and the generated gRPC messages |
//! | `method` | The CSTP server's methods, and which are cached |
//! | `budget` | The limit on the memory of large request and reply bodies |
//! | `local` | Starts, finds and ends the sidecar that one user's processes share |
//! | `stats` | Outcomes and metrics |
//! | `config`, `cli`, `demo`, `replay` | Settings, commands, the sample backend and traces |

mod budget;
mod cache;
mod cli;
mod config;
mod demo;
mod engine;
mod json;
mod jsonrpc;
mod local;
mod method;
mod policy;
mod proto;
mod replay;
mod semantic;
mod server;
mod sidecar;
mod stats;
mod tier;
mod upstream;
mod vector;

pub use cli::run;

/// For a failure that is only ever reported, such as one at the start.
type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// What this crate's own tests and benchmarks need. Not an API: it changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::cache::{Answer, Clock, Credential, Key, Read, Tag};
    pub use crate::config::{GuardLevel, Settings};
    pub use crate::demo::backend::{SampleBackend, SampleOptions, TOKENS};
    pub use crate::engine::{Lookup, LookupOptions};
    pub use crate::policy::cstp::Plan;
    pub use crate::semantic::embedder::{EmbedError, Embedder, cosine};
    pub use crate::semantic::guard::{Difference, Guard, SynonymError, Unreadable};
    pub use crate::semantic::{pairs, tune};
    pub use crate::server::{Server, VectorService};
    pub use crate::sidecar::Sidecar;

    /// The parsers of our own that `tests/fuzz` feeds.
    pub mod parsers {
        pub use crate::json::{Json, is_too_deep};
        pub use crate::jsonrpc::Message;
        pub use crate::policy::{cstp, mcp};
        pub use crate::tier::record::{Record, seal};
        pub use crate::upstream::mcp::sse;
    }

    pub mod proto {
        pub use crate::proto::*;
    }
}
