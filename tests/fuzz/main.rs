//! Runs the fuzz targets on their seeds, as an ordinary test of the main crate. So a target cannot
//! stop compiling unnoticed, and an input that once found a fault is tried again.

mod guard;
mod keys;
mod record;
mod sse;

use std::{fs, path::Path};

fn run_seeds(target: &str, check: fn(&[u8])) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz/seeds").join(target);
    let seeds: Vec<_> = fs::read_dir(folder).unwrap().map(|seed| seed.unwrap().path()).collect();
    assert!(!seeds.is_empty(), "{target} has no seeds");
    for seed in seeds {
        println!("{}", seed.display());
        check(&fs::read(seed).unwrap());
    }
}

#[test]
fn guard() {
    run_seeds("guard", guard::check);
}

#[test]
fn keys() {
    run_seeds("keys", keys::check);
}

#[test]
fn record() {
    run_seeds("record", record::check);
}

#[test]
fn sse() {
    run_seeds("sse", sse::check);
}
