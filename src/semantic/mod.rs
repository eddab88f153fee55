//! Matching rewordings.

pub mod embedder;
pub mod guard;
pub mod install;
pub mod pairs;
pub mod tune;
