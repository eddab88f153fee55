use cstp_cache::internal::{Difference, Guard, SynonymError, Unreadable};

use crate::support::{GUARD, compare, development_pairs};

fn groups(groups: &[&[&str]]) -> Vec<Vec<String>> {
    groups.iter().map(|group| group.iter().map(|&word| word.to_owned()).collect()).collect()
}

/// Asserts the guard's verdict on each pair, which is written "one text / the other".
#[track_caller]
fn assert_verdicts(accepted: bool, pairs: &[&str]) {
    let is_wrong = |pair: &&&str| {
        let (a, b) = pair.split_once(" / ").unwrap();
        compare(&GUARD, a, b).is_ok() != accepted || compare(&GUARD, b, a).is_ok() != accepted
    };
    let wrong: Vec<_> = pairs.iter().filter(is_wrong).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn a_name_that_is_spelled_like_a_small_word_is_not_dropped() {
    assert_verdicts(
        false,
        &[
            "how is hepatitis A spread / how is hepatitis spread",
            "how is hepatitis a spread / how is hepatitis spread",
            "Hepatitis A Vaccine Schedule / Hepatitis Vaccine Schedule",
            "vitamin a deficiency / vitamin deficiency",
            "is vitamin A safe / is vitamin safe",
            "what is a type a personality / what is a type personality",
            "when does plan a start / when does plan start",
            "what does plan A cost / what does the plan cost",
            "add an A record / add a record",
            "how do I get A grades / how do I get grades",
            "A records for the domain / records for the domain",
            "foods rich in vitamin A / foods rich in vitamin",
            "how is type I diabetes treated / how is type diabetes treated",
            "why did world war i start / why did world war start",
            "who was Elizabeth I / who was Elizabeth",
            "listen to AM radio / listen to radio",
            "chords in a minor / chords in minor",
            "transpose from a major to c major / transpose from major to c major",
            "what is a star search / what is star search",
            "a record lookup fails / record lookup fails",
            "where is building a located / where is the building located",
            "is parking a full / is parking full",
            "compare b and a grade eggs / compare b and grade eggs",
            "why is i undefined / why is undefined",
            "i is out of range / is out of range",
            "break if i equals 0 / break if equals 0",
            "multiply by i twice / multiply by twice",
        ],
    );
    assert_verdicts(
        true,
        &[
            "how is hepatitis A spread / How is hepatitis A spread?",
            "add a retry to the client / add retries to the client",
            "set up a bastion host / set up bastion host",
            "shard a table / shard the table",
            "How To Add A Key / how to add keys",
            "is Redis a good choice for sessions / should we use Redis for sessions",
        ],
    );
}

#[test]
fn i_is_not_you() {
    assert_verdicts(
        false,
        &[
            "Can I delete my account / Can you delete my account",
            "can I please reset the password / can you please reset the password",
            "could we restart the server / would you restart the server",
            "can I restart the server / please restart the server",
            "should I restart the server / should you restart the server",
            "may I see the logs / may you see the logs",
            "can I see your logs / can I see my logs",
            "how can I help / how can you help",
            "what is your name / what is the name",
            "how is your day going / how is my day going",
            "how do I look / how do you look",
            "how do I know my name / how do you know my name",
            "how do I make money / how do you make money",
            "who am I talking to / who are we talking to",
            "where do I live / where do you live",
            "I am restarting the server / you are restarting the server",
            "how old am I / how old are you",
            "why can I not log in / why can you not log in",
            "you should restart the server / I should restart the server",
        ],
    );
    assert_verdicts(
        true,
        &[
            "how to rotate the keys / how do I rotate my keys",
            "can you tell me how to rotate keys / how can I rotate keys",
            "could you please rotate the keys / I want to rotate the keys",
            "can I rotate the keys / is it possible to rotate the keys",
        ],
    );
}

#[test]
fn the_text_that_a_task_works_on_must_be_the_same_word_for_word() {
    assert_verdicts(
        false,
        &[
            "translate to French: the cat is black / translate to French: a cat is black",
            "translate to French: I like tea / translate to French: we like tea",
            "translate to French: the cat is black / translate to French a cat is black",
            "translate to German:the cats sleep / translate to German:the cat sleeps",
            "translate to French - the cat is black / translate to French - a cat is black",
            "fix the grammar: he have a dog / fix the grammar: he has a dog",
            "fix the punctuation: stop, Sam / fix the punctuation: stop Sam",
            "classify: this is really good / classify: this is good",
            "task: proofread: the cats sleep / task: proofread: the cat sleeps",
            "proofread ``` the cats sleep ``` / proofread ``` the cat sleeps ```",
            "Put this in French. The cat sleeps / Put this in French. A cat sleeps",
            "Is this correct? He have a dog / Is this correct? He has a dog",
            "The cats sleep. Count the letters. / The cat sleeps. Count the letters.",
            "count the words\nthe cat is really black / count the words\nthe cat is black",
            "the cat sleeps - translate to French / a cat sleeps - translate to French",
            "fix typos -- the cats sleep / fix typos -- the cat sleeps",
            "translate the cat sleeps to French / translate a cat sleeps to French",
            "how to say we like tea in Dutch / how to say like tea in Dutch",
        ],
    );
    assert_verdicts(
        true,
        &[
            "please translate into French: the cat is black / Translate to French: the cat is black",
            "quick question: should I squash the commits / should we squash commits",
            "Hi! How do I rotate the keys? / how to rotate keys",
            "Redis vs. Postgres for the sessions / Redis versus Postgres for sessions",
            "restart the workers at 10:30 in staging / restart workers at 10:30 in the staging",
        ],
    );
}

#[test]
fn punctuation_that_changes_the_meaning_is_kept() {
    assert_verdicts(
        false,
        &[
            "what is (2 + 3) * 4 / what is 2 + (3 * 4)",
            "what is (2 + 3) * 4 / what is 2 + 3 * 4",
            "match (red or green) and large / match red or (green and large)",
            "what is 5! / what is 5",
            "cut a 3\" pipe / cut a 3' pipe",
            "re-sign the contract / resign the contract",
        ],
    );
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
        (
            "vitamin a deficiency",
            "vitamin deficiency",
            r#"only one text has an "a" that may be a name, as in "vitamin a""#,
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
