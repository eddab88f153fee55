use cstp_cache::internal::tune::Judge;
use cstp_cache::internal::{EmbedError, Embedder, Guard, GuardLevel::Strict, cosine};

use crate::support::{GUARD, development_pairs, embedder};

#[test]
fn a_rewording_hits_by_default_and_not_at_a_stricter_threshold() {
    let texts = ["deploy config change", "deploying config changes"];
    let judgement = Judge::new(Guard::new(&[]).unwrap(), embedder()).judge(texts, false).unwrap();
    assert!(judgement.is_hit(Strict, 0.95));
    assert!(!judgement.is_hit(Strict, 0.995));
}

#[test]
fn most_development_rewordings_hit() {
    let mut embedder = embedder();
    let rewordings: Vec<_> = development_pairs().into_iter().filter(|pair| pair.same).collect();
    let hits = rewordings.iter().filter(|pair| {
        let (a, b) = (GUARD.read(&pair.a).unwrap(), GUARD.read(&pair.b).unwrap());
        let mut embed = |text| embedder.embed(text).unwrap();
        GUARD.compare(&a, &b).is_ok()
            && (a.canonical() == b.canonical()
                || cosine(&embed(a.canonical()), &embed(b.canonical())) >= 0.95)
    });
    let hits = hits.count();
    assert!(hits * 100 >= rewordings.len() * 85, "{hits} of {}", rewordings.len());
}

#[test]
fn vectors_have_unit_length_and_every_load_gives_the_same() {
    let (mut first, mut second) = (embedder(), embedder());
    let vector = first.embed("rotate the keys").unwrap();
    assert!((vector.iter().map(|x| x * x).sum::<f32>() - 1.0).abs() < 1e-4);
    assert_eq!(vector, second.embed("rotate the keys").unwrap());
    assert_eq!(first.id(), second.id());
}

#[test]
fn text_is_never_cut_to_fit_the_window() {
    let mut embedder = embedder();
    // Two of the 256 tokens mark the start and the end.
    let ending = |last: &str| format!("{}{last}", "word ".repeat(253));
    assert_ne!(embedder.embed(&ending("keep")).unwrap(), embedder.embed(&ending("drop")).unwrap());
    assert_eq!(embedder.embed(&ending("keep it")), Err(EmbedError::TooLong));
    assert_eq!(embedder.embed(&"word ".repeat(100_000)), Err(EmbedError::TooLong));
}

#[test]
fn text_the_model_cannot_read_has_no_vector() {
    let mut embedder = embedder();
    for text in ["ปรับใช้การเปลี่ยนแปลงการตั้งค่า", "删除缓存数据", "🚀 🔥", ""]
    {
        assert_eq!(embedder.embed(text), Err(EmbedError::Unknown), "{text}");
    }
}

#[test]
fn a_missing_model_names_the_command_that_installs_it() {
    let empty = tempfile::tempdir().unwrap();
    let error = Embedder::load(empty.path()).err().unwrap().to_string();
    assert!(error.contains("cstp-cache model install"), "{error}");
}
