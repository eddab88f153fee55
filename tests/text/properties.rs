use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::support::{GUARD, compare, development_pairs};

/// Dense in the words that rules and moves act on.
const WORDS: &str = "the a of for in on to from with by and or not if how what should we is are be was use using add \
    choose strategy rotation rotated rotating keys cache caching upgrade store slow safely turn off up make faster \
    replace instead 3 4.1 once hour \"x\" (y) redis, logs, api: please that has it";

fn sentence() -> impl Strategy<Value = Vec<&'static str>> {
    let words: Vec<_> = WORDS.split_whitespace().collect();
    prop::collection::vec(prop::sample::select(words), 1..10)
}

/// A sentence and the same with one run of words moved, so that many pairs get as far as the moves.
fn rearranged() -> impl Strategy<Value = (String, String)> {
    (sentence(), any::<[prop::sample::Index; 2]>()).prop_map(|(words, [start, by])| {
        let mut moved = words.clone();
        let tail = &mut moved[start.index(words.len())..];
        tail.rotate_left(by.index(tail.len()));
        (words.join(" "), moved.join(" "))
    })
}

proptest! {
    #![proptest_config(Config { cases: 3000, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_text_is_refused_or_matches_itself(text in "(\\PC|[ a-z0-9'\"`().,#/-]|\\s){0,40}") {
        if let Ok(reading) = GUARD.read(&text) {
            prop_assert_eq!(GUARD.compare(&reading, &reading), Ok(()));
        }
    }

    #[test]
    fn verdicts_are_symmetric_and_matches_share_a_signature((a, b) in rearranged()) {
        if let (Ok(a), Ok(b)) = (GUARD.read(&a), GUARD.read(&b)) {
            let verdict = GUARD.compare(&a, &b);
            prop_assert_eq!(verdict.is_ok(), GUARD.compare(&b, &a).is_ok());
            prop_assert!(verdict.is_err() || a.signature() == b.signature());
        }
    }

    #[test]
    fn conflicts_are_symmetric_and_no_text_has_one_with_itself(
        (a, moved) in rearranged(),
        extra in "(\\PC|[ a-zA-Z0-9'\"`/.-]){0,8}",
    ) {
        let b = format!("{extra} {moved}");
        if let (Ok(first), Ok(second)) = (GUARD.read(&a), GUARD.read(&b)) {
            let (a, b) = (first.of(&a), second.of(&b));
            prop_assert_eq!(GUARD.check_conflicts([b, b]), Ok(()));
            prop_assert_eq!(GUARD.check_conflicts([a, b]).is_ok(), GUARD.check_conflicts([b, a]).is_ok());
        }
    }

    #[test]
    fn shouting_and_spacing_change_nothing(words in sentence()) {
        let shouted = format!(" {}\n", words.join(" \t ").to_uppercase());
        prop_assert_eq!(GUARD.read(&words.join(" ")), GUARD.read(&shouted));
    }
}

#[test]
fn every_accepted_rewording_shares_its_signature() {
    for pair in development_pairs() {
        let (a, b) = (GUARD.read(&pair.a).unwrap(), GUARD.read(&pair.b).unwrap());
        assert!(GUARD.compare(&a, &b).is_err() || a.signature() == b.signature(), "{pair:?}");
    }
}

#[test]
fn a_word_added_anywhere_is_a_difference() {
    for pair in development_pairs().iter().step_by(5) {
        let words: Vec<_> = pair.a.split(' ').collect();
        for (at, extra) in
            (0..words.len()).zip(["not", "only", "7", "zebra", "without"].iter().cycle())
        {
            let longer = [&words[..at], &[extra], &words[at..]].concat().join(" ");
            assert!(compare(&GUARD, &pair.a, &longer).is_err(), "{longer}");
        }
    }
}

#[test]
fn two_names_never_trade_roles() {
    let frames = [
        "X depends on Y",
        "X of Y",
        "X for Y",
        "X Y",
        "X is Y",
        "X calls Y",
        "X is called by Y",
        "use X for Y",
        "replace X with Y",
        "index for X on Y",
        "X in staging and Y in production",
        "move X to S3 and Y to disk",
        "allow X and block Y",
        "X (old) and Y (new)",
        "if X fails, restart Y",
        "the X of the Y for tests",
        "read from X, write to Y",
        "use X to test Y",
        "X rotation for Y",
        "add X to Y",
        "X before Y",
        "keep X and Y is retired",
        "restart X and Y stays up",
        "sort by X and Y",
        "use X and Y for sessions and orders",
        "on X, alert on Y",
        "use X (fallback Y)",
    ];
    for frame in frames {
        let fill = |x, y| frame.replace('X', x).replace('Y', y);
        assert!(
            compare(&GUARD, &fill("kafka", "redis"), &fill("redis", "kafka")).is_err(),
            "{frame}"
        );
    }
}

/// The rules look at a word's neighbours, so the shortest texts are where one may be missing.
#[test]
fn every_text_of_one_or_two_small_words_is_read_and_compared_without_a_panic() {
    let words = "I you we it the a is was should can do not no how what why who and or of to from \
        in with by than use using cache cached caches 5 ? , (";
    let words: Vec<&str> = words.split(' ').collect();
    let alone: Vec<_> = words.iter().filter_map(|word| GUARD.read(word).ok()).collect();
    assert!(GUARD.read("I").is_ok());
    for first in &words {
        for second in words.iter().chain([&""]) {
            let Ok(reading) = GUARD.read(&format!("{first} {second}")) else { continue };
            assert!(GUARD.compare(&reading, &reading).is_ok(), "{first} {second}");
            for other in &alone {
                let passes = GUARD.compare(&reading, other).is_ok();
                assert_eq!(GUARD.compare(other, &reading).is_ok(), passes, "{first} {second}");
            }
        }
    }
}
