//! Nearest-neighbour searches that stay right while their index is written to. Nothing here does I/O.
//!
//! | File | Job |
//! |---|---|
//! | `metric` | Vectors and their distances |
//! | `filter` | Whether a row's metadata passes a search's filter |
//! | `row` | The one copy of each row that all entries share |
//! | `entry` | One cached search, and how writes patch it |
//! | `log` | A collection's latest writes |
//! | `near` | Answers a new search from the rows of similar cached ones |
//! | `tuner` | Decides which of those answers are good enough to serve |

mod entry;
mod filter;
mod log;
mod metric;
pub mod near;
mod row;
mod tuner;

pub use self::{
    entry::{Entry, IndexResult, Neighbor, Query},
    log::{Change, Changes, Log, LogView, Position, WrittenRow},
    metric::{Metric, MetricCheck, Vector},
    row::SharedRows,
    tuner::{Decision, Tuner},
};
