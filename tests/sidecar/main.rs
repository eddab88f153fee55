//! The promises, checked from outside through the gRPC and JSON-RPC doors.

mod backend;
mod coalescing;
mod freshness;
mod grpc;
mod jsonrpc;
mod levels;
mod metrics;
mod process;
mod random;
mod replay;
mod semantic;
#[path = "../support/mod.rs"]
mod support;
mod tokens;
mod trail;
