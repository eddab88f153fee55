//! Timestamps in the form that the real server writes.

use std::time::SystemTime;

pub fn now() -> String {
    timestamp(SystemTime::now())
}

pub fn timestamp(time: SystemTime) -> String {
    let time = time.max(SystemTime::UNIX_EPOCH);
    humantime::format_rfc3339_micros(time).to_string().replace('Z', "+00:00")
}
