use cstp_cache::internal::{Difference, Guard, SynonymError, Unreadable};

use crate::support::{GUARD, compare, development_pairs};

fn groups(groups: &[&[&str]]) -> Vec<Vec<String>> {
    groups.iter().map(|group| group.iter().map(|&word| word.to_owned()).collect()).collect()
}

#[test]
fn no_near_miss_passes_whatever_the_threshold() {
    let mut pairs = development_pairs();
    pairs.extend(
        cstp_cache::internal::pairs::parse(include_str!("../data/pairs/regression.tsv")).unwrap(),
    );
    let passed: Vec<_> = pairs
        .iter()
        .filter(|pair| !pair.same && compare(&GUARD, &pair.a, &pair.b).is_ok())
        .collect();
    assert!(passed.is_empty(), "{passed:#?}");
}

#[test]
fn a_word_that_is_marked_both_past_and_present_matches_its_like() {
    assert_eq!(
        compare(&GUARD, "do we handle retries had x", "do we handle the retries had x"),
        Ok(())
    );
}

#[test]
fn opposites_and_reversed_directions_differ() {
    assert_eq!(
        compare(
            &GUARD,
            "allow retries on the billing queue",
            "forbid retries on the billing queue"
        ),
        Err(Difference::Replaced("allow".into(), "forbid".into()))
    );
    assert_eq!(
        compare(&GUARD, "move from Redis to Postgres", "move from Postgres to Redis"),
        Err(Difference::Roles)
    );
}

#[test]
fn one_changed_number_differs() {
    assert_eq!(
        compare(&GUARD, "roll back release 4.12", "roll back release 4.13"),
        Err(Difference::Number("4.12".into(), "4.13".into()))
    );
}

#[test]
fn a_long_preamble_is_not_matched_at_all() {
    let preamble = "we run it on one box ".repeat(150);
    for ending in ["keep the index", "shard by region"] {
        assert_eq!(GUARD.read(&format!("{preamble}{ending}")).unwrap_err(), Unreadable::TooLong);
    }
    assert_eq!(GUARD.read(&"x".repeat(1 << 20)).unwrap_err(), Unreadable::TooLong);
}

#[test]
fn text_with_no_content_is_not_matched() {
    for text in ["", "  ", "?", "please", "how do I"] {
        assert_eq!(GUARD.read(text).unwrap_err(), Unreadable::Empty, "{text:?}");
    }
}

#[test]
fn a_reason_quotes_the_words_as_written() {
    for (a, b, reason) in [
        (
            "turn on tracing",
            "turn off tracing",
            r#""turn on" and "turn off" are not known to mean the same"#,
        ),
        ("add the index", "drop the index", r#""add" and "drop" are not known to mean the same"#),
        (
            "deploy with a canary",
            "deploy without a canary",
            r#""with" and "without" are not known to mean the same"#,
        ),
        ("delete the logs", "delete the old logs", r#"only one text has "old""#),
        ("how to shard orders", "whether to shard orders", "they ask different kinds of question"),
    ] {
        assert_eq!(compare(&GUARD, a, b).unwrap_err().to_string(), reason);
    }
}

#[test]
fn symbols_are_never_dropped() {
    for (a, b) in [
        ("alert if x != 0", "alert if x = 0"),
        ("match !ready", "match ready"),
        ("ignore *.log", "ignore .log"),
        ("load .env", "load env"),
        ("call close()", "call close"),
        ("run cd ..", "run cd"),
        ("split on \",\"", "split on \";\""),
        ("use i++", "use i--"),
        ("pin ^1.2", "pin ~1.2"),
        ("wait 1.10 seconds", "wait 1.1 seconds"),
        ("mark it ✅", "mark it ❌"),
        ("a -> b", "a <- b"),
        ("retry 500s", "retry 500 seconds"),
    ] {
        assert!(compare(&GUARD, a, b).is_err(), "{a} / {b}");
    }
}

#[test]
fn a_shared_synonym_does_not_join_two_senses() {
    assert!(compare(&GUARD, "update the cluster", "upgrade the cluster").is_ok());
    assert!(compare(&GUARD, "update the cluster", "change the cluster").is_ok());
    assert!(compare(&GUARD, "change the cluster", "upgrade the cluster").is_err());
}

#[test]
fn a_users_synonyms_match_in_any_form_and_embed_alike() {
    let guard = Guard::new(&groups(&[&["ledger", "Books Service"], &["yeet", "deploy"]])).unwrap();
    for (a, b) in [
        ("restart the ledger", "restarting the books service"),
        ("yeeting the hotfix", "roll out the hotfix"),
    ] {
        assert!(compare(&GUARD, a, b).is_err());
        assert_eq!(compare(&guard, a, b), Ok(()));
        assert_eq!(guard.read(a).unwrap().canonical(), guard.read(b).unwrap().canonical());
    }
}

#[test]
fn unusable_synonyms_are_refused_by_group() {
    let error = |group: &[&str]| Guard::new(&groups(&[&["ledger", "books"], group])).err().unwrap();
    assert_eq!(error(&["alone"]), SynonymError::TooFew { group: 2 });
    assert_eq!(error(&["blank", " "]), SynonymError::Length { group: 2, phrase: " ".into() });
    assert_eq!(
        error(&["nope", "not"]),
        SynonymError::Grammatical { group: 2, phrase: "not".into() }
    );

    let chain: Vec<_> =
        (0..40).map(|link| vec![format!("w{link}"), format!("w{}", link + 1)]).collect();
    assert_eq!(Guard::new(&chain).err(), Some(SynonymError::Chained { group: 33 }));
}
