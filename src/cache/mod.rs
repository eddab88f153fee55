//! The core: keys, tags and bytes. It does no I/O, knows no protocol, and is told the time.

mod admission;
mod answer;
mod clock;
mod flight;
mod freshness;
mod key;
mod store;
#[cfg(test)]
mod tests;
mod versions;

pub use self::{
    admission::{Admissions, Credential},
    answer::Answer,
    clock::{Clock, Time},
    flight::{Flight, Flights, Pilot},
    freshness::{Effect, Generations, Hold, Lease, Standing},
    key::{Key, Tag, fold},
    store::{Absence, Entry, Found, Limits, Removals, Store, Usage},
    versions::Versions,
};
