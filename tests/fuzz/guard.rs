//! Two texts, split at a tab: no panic, symmetry, and one signature for any pair that passes.

#![cfg_attr(not(test), no_main)]

use std::sync::LazyLock;

use cstp_cache::internal::Guard;

static GUARD: LazyLock<Guard> = LazyLock::new(|| Guard::new(&[]).unwrap());

#[cfg(not(test))]
libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input));

pub fn check(input: &[u8]) {
    let input = String::from_utf8_lossy(input);
    let (a, b) = input.split_once('\t').unwrap_or((&input, &input));
    let (Ok(a), Ok(b)) = (GUARD.read(a), GUARD.read(b)) else { return };
    assert!(GUARD.compare(&a, &a).is_ok());
    let passes = GUARD.compare(&a, &b).is_ok();
    assert_eq!(GUARD.compare(&b, &a).is_ok(), passes);
    assert!(!passes || a.signature() == b.signature());
}
