//! Tests of the in-memory cache.

use std::{sync::Arc, time::Duration};

use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

const SECOND: Duration = Duration::from_secs(1);

struct Rig {
    clock: Clock,
    generations: Generations,
    store: Store,
}

impl Rig {
    fn new(entries: usize, bytes: usize) -> Self {
        let store = Store::new(Capacity { entries, bytes, idle: 20 * SECOND });
        Self { clock: Clock::manual(), generations: Generations::default(), store }
    }

    fn put(&mut self, name: u8, size: usize) -> bool {
        let now = self.clock.now();
        let stamp = self.generations.stamp(&[tag(name)], now);
        let answer = Arc::new(Answer::new(&vec![name; size], Duration::ZERO));
        let entry = Entry { answer, stamp, expires: now + 30 * SECOND };
        self.store.insert(key(name), entry, self.generations.moves(), now)
    }

    fn get(&mut self, name: u8) -> Result<Found, Absence> {
        self.store.get(&key(name), self.clock.now())
    }
}

fn key(name: u8) -> Key {
    Key::of(&[&[name]])
}

fn tag(name: u8) -> Tag {
    Tag::ALL.child(&[name])
}

#[test]
fn hits_do_not_extend_the_ttl() {
    let mut rig = Rig::new(10, 1 << 20);
    rig.put(1, 10);
    for _ in 0..2 {
        rig.clock.advance(10 * SECOND);
        assert!(rig.get(1).is_ok());
    }
    rig.clock.advance(10 * SECOND);
    assert_eq!(rig.get(1).unwrap_err(), Absence::Expired);
}

#[test]
fn an_unused_entry_goes_after_the_idle_window() {
    let mut rig = Rig::new(10, 1 << 20);
    rig.put(1, 10);
    rig.clock.advance(20 * SECOND);
    rig.store.sweep(1, rig.clock.now(), None);
    assert_eq!((rig.store.len(), rig.store.bytes(), rig.store.removals().idle), (0, 0, 1));
}

#[test]
fn the_least_recently_used_goes_first_by_count_and_by_bytes() {
    let mut rig = Rig::new(2, 10_000);
    rig.put(1, 10);
    rig.put(2, 10);
    rig.get(1).unwrap();
    rig.put(3, 10);
    assert!(rig.get(2).is_err() && rig.get(1).is_ok());
    rig.put(4, 9_500);
    assert_eq!((rig.store.removals().capacity, rig.store.removals().bytes), (2, 1));
    assert!(!rig.put(5, 10_000), "too large to store");
    assert!(rig.get(4).is_ok(), "and so it displaces nothing");
}

#[test]
fn an_invalidated_entry_makes_room_before_a_live_one() {
    let mut rig = Rig::new(2, 1 << 20);
    rig.put(1, 10);
    rig.put(2, 10);
    rig.generations.advance(tag(2));
    rig.put(3, 10);
    assert!(rig.get(1).is_ok());
    assert_eq!(rig.store.removals(), Removals { invalidated: 1, ..Removals::default() });
}

#[test]
fn a_write_that_is_turned_away_drops_nothing() {
    let mut rig = Rig::new(2, 1 << 20);
    rig.put(1, 10);
    let mark = rig.generations.begin_write(&[tag(1)]);
    assert_eq!(rig.get(1).unwrap_err(), Absence::Suspended);
    rig.generations.end_write(mark, Effect::None, rig.clock.now());
    assert!(rig.get(1).is_ok());
}

#[test]
fn a_lease_taken_in_quarantine_stays_void_after_it() {
    let mut rig = Rig::new(2, 1 << 20);
    let mark = rig.generations.begin_write(&[tag(1)]);
    rig.generations.end_write(mark, Effect::Unknown, rig.clock.now() + SECOND);
    rig.generations.end_quarantines(rig.clock.now());
    let during = rig.generations.stamp(&[tag(1)], rig.clock.now());
    rig.clock.advance(SECOND);
    assert!(!during.is_current());
    assert!(rig.generations.stamp(&[tag(1)], rig.clock.now()).is_current());
}

#[test]
fn tag_churn_neither_grows_the_table_nor_revives_a_lease() {
    let mut rig = Rig::new(2, 1 << 20);
    let stamp = rig.generations.stamp(&[tag(1)], rig.clock.now());
    rig.generations.advance(tag(1));
    for n in 0..50_000_u32 {
        let mark = rig.generations.begin_write(&[Tag::ALL.child(&n.to_le_bytes())]);
        rig.generations.end_write(mark, Effect::Done, rig.clock.now());
    }
    assert!(rig.generations.len() <= 256);
    assert!(!stamp.is_current());
}

#[test]
fn ever_new_tokens_push_out_the_oldest() {
    let (mut tokens, now) = (AcceptedTokens::default(), Clock::manual().now());
    let credential = |n: u32| Credential::new("test", &n.to_le_bytes());
    for n in 0..50_000 {
        tokens.accept(credential(n), now);
    }
    assert_eq!(
        (0..50_000).filter(|n| tokens.is_accepted(&credential(*n), "", SECOND, now)).count(),
        16_384
    );
}

#[test]
fn a_sweep_in_steps_reaches_every_entry_whatever_is_stored_meanwhile() {
    let mut rig = Rig::new(200, 1 << 20);
    (0..100).chain(0..50).for_each(|name| assert!(rig.put(name, 10)));
    rig.generations.advance(Tag::ALL);
    for name in (100..).take(rig.store.sweep_len().div_ceil(3)) {
        rig.store.sweep(3, rig.clock.now(), None);
        rig.put(name, 10);
    }
    assert_eq!(rig.store.removals().invalidated, 100);
}

#[test]
fn an_alias_dies_with_its_source_answer() {
    let mut rig = Rig::new(2, 1 << 20);
    rig.put(1, 10);
    let source = rig.get(1).unwrap();
    rig.store.alias(key(2), &source, 0.97);
    assert_eq!(rig.get(2).unwrap().similarity, Some(0.97));
    rig.put(1, 10);
    assert!(rig.get(2).is_err());
}

#[test]
fn folding_keeps_the_case_of_a_links_path_and_of_nothing_else() {
    for (text, folded) in [
        ("Watch HTTPS://YouTu.be/dQw4 Now", "watch https://youtu.be/dQw4 now"),
        ("WWW.YouTube.com/watch?v=dQw4", "www.youtube.com/watch?v=dQw4"),
        ("[See](https://X.org?id=Ab#Top)", "[see](https://x.org?id=Ab#Top)"),
        ("\u{c9}T\u{c9}:Bit.ly/E\u{301}", "\u{e9}t\u{e9}:bit.ly/\u{c9}"),
        ("LocalHost:80/A 10.0.0.1/B", "localhost:80/A 10.0.0.1/B"),
        ("IPFS://QmAb Git@Host.org:Team/Repo", "ipfs://QmAb git@host.org:Team/Repo"),
        ("Read (/etc/Hosts) ~/Notes", "read (/etc/Hosts) ~/Notes"),
    ] {
        assert_eq!(fold(text), folded);
    }
    let prose =
        "Is TCP/IP Or CI/CD In Node.js/React? Note: U.S./Canada, C#, V1.2/V1.3, Example.COM?";
    assert_eq!(fold(prose), prose.to_lowercase());
}

#[test]
fn folding_keeps_what_changes_the_question() {
    assert_eq!(fold("  Deploy\t\u{a0}CAFE\u{301}\n"), "deploy caf\u{e9}");
    assert_ne!(fold("10\u{b2}"), fold("102"));
    assert_ne!(Key::of(&[b"ab", b"c"]), Key::of(&[b"a", b"bc"]));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(64)
    })]

    #[test]
    fn the_books_balance_after_any_operations(
        steps in prop::collection::vec((0..6_u8, 0..12_u8, 0..3000_usize), 1..300),
    ) {
        let mut rig = Rig::new(6, 8_000);
        let mut written = [false; 12];
        for (operation, name, size) in steps {
            match operation {
                0 | 1 => written[name as usize] &= !rig.put(name, size),
                2 => prop_assert!(rig.get(name).is_err() || !written[name as usize]),
                3 => {
                    rig.generations.advance(tag(name));
                    written[name as usize] = true;
                }
                4 => rig.clock.advance(SECOND * u32::from(name)),
                _ => {
                    if let Ok(found) = rig.get(name) {
                        rig.store.charge(&found.key, found.answer.serial(), size, rig.clock.now());
                    }
                }
            }
            rig.store.validate();
        }
    }
}
