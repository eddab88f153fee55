//! What the loose and off levels make of a pair.

use cstp_cache::internal::GuardLevel::{Loose, Off, Strict};
use cstp_cache::internal::pairs::{self, Pair};
use cstp_cache::internal::tune::Judge;
use cstp_cache::internal::{Guard, cosine};

use crate::support::{GUARD, development_pairs, embedder};

const CONFLICTS: &str = include_str!("../data/pairs/conflicts.tsv");

fn judge() -> Judge {
    Judge::new(Guard::new(&[]).unwrap(), embedder())
}

fn conflict(a: &str, b: &str) -> Option<String> {
    let (first, second) = (GUARD.read(a).unwrap(), GUARD.read(b).unwrap());
    GUARD.check_conflicts([first.of(a), second.of(b)]).err().map(|conflict| conflict.to_string())
}

#[test]
fn loose_refuses_each_kind_of_conflict_in_a_reworded_text_and_nothing_else() {
    let mut pairs = pairs::parse(CONFLICTS).unwrap();
    pairs.retain(|Pair { a, b, same, .. }| {
        [conflict(a, b), conflict(b, a)].iter().any(|found| found.is_some() == *same)
    });
    assert!(pairs.is_empty(), "{pairs:#?}");
}

#[test]
fn loose_refuses_those_kinds_in_the_strict_levels_pairs() {
    let kinds = ["number", "identifier", "negation", "opposite", "direction"];
    let files = [
        include_str!("../data/pairs/development.tsv"),
        include_str!("../data/pairs/regression.tsv"),
    ];
    let rows =
        files.into_iter().flat_map(str::lines).map(|row| row.split('\t').collect::<Vec<_>>());
    let rows: Vec<_> = rows.filter(|row| row[2] == "0" && kinds.contains(&row[3])).collect();
    let passed: Vec<_> = rows.iter().filter(|row| conflict(row[0], row[1]).is_none()).collect();
    assert!(rows.len() > 100 && passed.is_empty(), "{passed:#?}");
}

#[test]
fn a_conflict_names_its_words() {
    for (a, b, reason) in [
        ("keep 7 backups", "retain the last 9 backups", r#"the number "7" is not in both"#),
        ("tail api.log", "show the end of db.log", r#"only one text names "api.log""#),
        ("sign images", "images are never signed", r#""never" negates something"#),
        ("lock the repo", "unlock the main repo", r#""lock" and "unlock" are opposites"#),
        ("sync from S3", "sync all files to S3", "the direction is reversed"),
        ("why did we shard", "when was it that we sharded", "different kinds of question"),
    ] {
        let found = conflict(a, b).unwrap_or_default();
        assert!(found.contains(reason), "{a} / {b}: {found}");
    }
}

#[test]
fn off_is_plain_cosine_and_loose_takes_all_that_strict_does() {
    let (mut judge, mut embedder) = (judge(), embedder());
    let mut by_strict_alone = 0;
    for Pair { a, b, .. } in development_pairs().iter().step_by(9) {
        let judgement = judge.judge([a, b], false).unwrap();
        let plain = cosine(&embedder.embed(a).unwrap(), &embedder.embed(b).unwrap());
        for threshold in [0.0, 0.8, 0.95, 1.0] {
            let [strict, loose, off] = [Strict, Loose, Off].map(|l| judgement.is_hit(l, threshold));
            assert_eq!(off, plain >= threshold, "{a} / {b}");
            assert!(loose >= strict && loose <= (strict || off), "{a} / {b}");
            by_strict_alone += usize::from(loose && !off);
        }
    }
    assert!(by_strict_alone > 0);
}

#[test]
fn no_level_matches_by_what_the_model_cannot_read() {
    let (mut judge, preamble) = (judge(), "we run it on one box ".repeat(50));
    let (keep, shard) = (format!("{preamble} keep it"), format!("{preamble} shard it"));
    for texts in [
        ["mark the nightly build as ✅ today", "mark the nightly build as ❌ today"],
        ["删除缓存数据", "删除缓存数据吗"],
        [&keep, &shard],
    ] {
        let judgement = judge.judge(texts, false).unwrap();
        assert!(
            [Strict, Loose, Off].iter().all(|&level| !judgement.is_hit(level, 0.0)),
            "{texts:?}"
        );
    }
    let same_symbol = ["ship the new build 🚀 today", "ship the new build 🚀 by today"];
    assert!(judge.judge(same_symbol, false).unwrap().is_hit(Off, 0.9));
}

#[test]
fn no_level_matches_links_that_differ_in_the_case_of_their_path() {
    let mut judge = judge();
    let mut levels = |a: &str, b: &str| {
        let judgement = judge.judge([a, b], false).unwrap();
        [Strict, Loose, Off].map(|level| judgement.is_hit(level, 0.9))
    };
    let video = "summarize the video https://youtu.be/dQw4w9WgXcQ";
    assert_eq!(levels(video, &video.to_lowercase()), [false; 3]);
    assert_eq!(levels(video, "summarize the videos (https://youtu.be/dqw4w9wgxcq)"), [false; 3]);
    assert_eq!(levels(video, "Summarize a video HTTPS://YOUTU.BE/dQw4w9WgXcQ."), [true; 3]);
}

#[test]
fn loose_refuses_a_letter_a_person_and_a_passage_too() {
    for (a, b) in [
        ("how is hepatitis A spread", "how does hepatitis get passed on"),
        ("can I reset the password", "can you reset the account password now"),
        ("translate to French: the cat was black", "translate to French: a cat is black"),
    ] {
        assert!(conflict(a, b).is_some(), "{a} / {b}");
    }
}

#[test]
fn the_strict_threshold_is_applied_to_the_canonical_forms_as_the_manual_says() {
    let texts = ["Turn off 2FA in prod", "disable two-factor authentication in production"];
    let judgement = judge().judge(texts, false).unwrap();
    assert!(judgement.is_hit(Strict, 1.0));
    assert!(judgement.off.similarity.unwrap() < 0.9);
}
