//! An event stream gives the same events however it is split.

#![cfg_attr(not(test), no_main)]

use cstp_cache::internal::parsers::sse::Parser;

#[cfg(not(test))]
libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input));

pub fn check(input: &[u8]) {
    let Some((size, stream)) = input.split_first() else { return };
    let mut parser = Parser::default();
    let split: Vec<_> =
        stream.chunks(usize::from(*size % 16) + 1).flat_map(|chunk| parser.feed(chunk)).collect();
    assert_eq!(split, Parser::default().feed(stream));
}
