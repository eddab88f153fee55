//! A stored entry with a valid checksum around any bytes: no panic, and it survives being saved again.

#![no_main]

use cstp_cache::internal::parsers::{Record, seal};

libfuzzer_sys::fuzz_target!(|message: &[u8]| {
    Record::decode(message);
    let Some(record) = Record::decode(&seal(message)) else { return };
    record.answer.parts(b"\"text\"");
    let saved = record.encode();
    assert_eq!(Record::decode(&saved).unwrap().encode(), saved);
});
