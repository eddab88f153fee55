//! A stored entry with a valid checksum around any bytes: no panic, and it survives being saved again.

#![cfg_attr(not(test), no_main)]

use cstp_cache::internal::parsers::{Record, seal};

#[cfg(not(test))]
libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input));

pub fn check(message: &[u8]) {
    Record::decode(message);
    let Some(record) = Record::decode(&seal(message)) else { return };
    record.answer.parts(b"\"text\"");
    let saved = record.encode();
    assert_eq!(Record::decode(&saved).unwrap().encode(), saved);
}
