//! An event stream gives the same events however it is split.

#![no_main]

use cstp_cache::internal::parsers::sse::Parser;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((size, stream)) = input.split_first() else { return };
    let mut parser = Parser::default();
    let split: Vec<_> =
        stream.chunks(usize::from(*size % 16) + 1).flat_map(|chunk| parser.feed(chunk)).collect();
    assert_eq!(split, Parser::default().feed(stream));
});
