//! Rewordings, by the sidecar's model and by the caller's own vectors.

use cstp_cache::internal::proto::{Embedding, EntryKey};

use crate::*;

const TEXT: &str = "deploy config change";
const REWORDED: &str = "deploying config changes";

async fn semantic(audit_rate: &str) -> (World, Caller) {
    let (world, caller) = start(&[("semantic", "true"), ("audit_rate", audit_rate)]).await;
    assert_eq!(world.metric("semantic")["model"], "ready", "run `cstp-cache model install`");
    (world, caller)
}

fn embedded(text: &str, model: &str, vector: &[f32]) -> LookupRequest {
    let embedding = Some(Embedding { model: model.into(), vector: vector.into(), dimensions: 0 });
    LookupRequest { embedding, ..worded(text, &ask("things", "")) }
}

#[tokio::test]
async fn neither_a_long_question_nor_its_rewording_crosses_a_tenant() {
    let (_world, caller) = semantic("0").await;
    let rest = "to the billing service before the weekly release so that the team on call can \
                watch the error rate and the queue depth during the quiet hours of the night and \
                roll it back if the payment provider starts to reject the requests that the \
                workers send from the new cluster in the second region of the cloud";
    let base = ask("queryDecisions", "");
    for [asked, reworded] in [
        [TEXT, REWORDED].map(String::from),
        ["deploy the change", "deploy the changes"].map(|start| format!("{start} {rest}")),
    ] {
        caller.put(&of_tenant("a", &worded(&asked, &base)), "a's").await;
        for text in [&asked, &reworded] {
            assert!(caller.hits(&of_tenant("a", &worded(text, &base))).await, "{text}");
            for other in ["b", "", "a/team"] {
                assert!(!caller.hits(&of_tenant(other, &worded(text, &base))).await);
            }
        }
    }
}

#[tokio::test]
async fn a_semantic_hit_says_so_and_needs_all_else_to_be_equal() {
    let (_world, caller) = semantic("0").await;
    let base = ask("queryDecisions", r#"{"limit":5}"#);
    let keyword = ask("queryDecisions", r#"{"retrieval_mode":"keyword"}"#);
    caller.kept(&[worded(TEXT, &base), worded(TEXT, &keyword)]).await;
    let hit = caller.lookup(&worded(REWORDED, &base)).await;
    assert_eq!(outcome(&hit), Outcome::Semantic);
    assert!(hit.cache.unwrap().similarity.unwrap() >= 0.95);

    let versioned = LookupRequest { versions: vec!["2".into()], ..base.clone() };
    for other in [keyword, versioned, ask("queryDecisions", r#"{"limit":6}"#)] {
        assert!(!caller.hits(&worded(REWORDED, &other)).await);
    }
    let (namespace, params_json) = (base.namespace.clone(), base.params_json.clone());
    let key = EntryKey { namespace, params_json, text: Some(REWORDED.into()) };
    caller.invalidate(Some(Target::Key(key)), "").await.unwrap();
    assert!(!caller.hits(&worded(REWORDED, &base)).await, "a rewording outlived the key");
}

#[tokio::test]
async fn own_vectors_meet_only_their_model_and_size_and_the_guard_still_applies() {
    let (world, caller) = semantic("0").await;
    caller.put(&embedded(TEXT, "m", &[3.0, 4.0]), "1").await;
    for miss in [
        embedded(REWORDED, "m", &[4.0, -3.0]),
        embedded(REWORDED, "other", &[3.0, 4.0]),
        embedded(REWORDED, "m", &[3.0, 4.0, 0.0]),
        embedded("never deploy config change", "m", &[3.0, 4.0]),
        worded(REWORDED, &ask("things", "")),
    ] {
        assert!(!caller.hits(&miss).await, "{miss:?}");
    }
    assert!(caller.hits(&embedded(REWORDED, "m", &[3e30, 4.1e30])).await);
    assert_eq!(world.metric("embeddings"), 0);
}

#[tokio::test]
async fn a_bad_vector_is_refused_with_its_cause() {
    let (_world, caller) = start(&[]).await;
    let mut short = embedded(TEXT, "m", &[1.0]);
    short.embedding.as_mut().unwrap().dimensions = 384;
    for (request, cause) in [
        (embedded(TEXT, "m", &[1.0, f32::NAN]), "NaN"),
        (embedded(TEXT, "m", &[f32::INFINITY]), "infinity"),
        (embedded(TEXT, "m", &[0.0]), "all zeros"),
        (embedded(TEXT, "m", &[]), "has 0 dimensions"),
        (embedded(TEXT, "m", &[1.0; 9000]), "has 9000 dimensions"),
        (short, "its model has 384"),
        (embedded(TEXT, "", &[1.0]), "model"),
        (LookupRequest { text: None, ..embedded(TEXT, "m", &[1.0]) }, "needs the text"),
    ] {
        assert_refused(caller.try_lookup(&request).await, Code::InvalidArgument, cause);
    }
}

#[tokio::test]
async fn an_audit_compares_the_callers_own_result_with_the_match() {
    let (world, caller) = semantic("1").await;
    caller.put(&embedded(TEXT, "m", &[1.0]), "[1,2,3,4]").await;
    caller.put(&embedded(REWORDED, "m", &[1.0]), "[4,5,6,7]").await;
    assert_eq!(world.metric("semantic")["mean_overlap"], 0.25);
    assert_eq!(world.metric("audits_failed"), 1);
}

#[tokio::test]
async fn own_vectors_are_scanned_at_the_looser_levels_within_their_tenant() {
    for (level, negated) in [("loose", false), ("off", true)] {
        let settings = [("semantic", "true"), ("audit_rate", "0"), ("guard", level)];
        let (world, caller) = start(&settings).await;
        caller.put(&embedded("rotate the signing keys", "m", &[4.0, -3.0]), "far").await;
        caller.put(&embedded("the build takes too long", "m", &[3.0, 4.0]), "near").await;

        let paraphrase = embedded("builds are slow", "m", &[3.0, 4.1]);
        assert!(!caller.hits(&of_tenant("b", &paraphrase)).await);
        assert!(!caller.hits(&embedded("builds are slow", "m", &[-3.0, 4.0])).await);
        assert_eq!(caller.lookup(&paraphrase).await.result, found("near"));
        assert_eq!(caller.hits(&embedded("builds are not slow", "m", &[3.0, 4.0])).await, negated);
        assert_eq!(world.metric("embeddings"), 0);
    }
}
