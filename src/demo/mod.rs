//! The demo and its sample backend.

pub mod backend;
