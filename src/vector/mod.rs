//! Exact top-k under writes: a search's entry, and the log of writes that patches it. No I/O.

mod entry;
mod filter;
mod log;
mod metric;

pub use self::{
    entry::{Entry, Neighbor, Query},
    log::{Change, Changes, Log, Position, Row},
    metric::{Metric, Vector},
};
