//! The text side of semantic matching: the guard, the model, and the commands built on them.

mod commands;
mod guard;
mod hub;
mod install;
mod levels;
mod model;
mod pairs;
mod properties;
mod support;
