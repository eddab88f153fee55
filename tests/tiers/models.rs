//! Embeddings of two models are never compared, whichever tier carries them from one to the other.

use std::{fs, process::Command};

use cstp_cache::internal::{Clock, Embedder, Settings, cosine};
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    server::{Redis, stop},
    support::*,
};

/// The guard accepts these two, and reads them as two different canonical forms.
const STORED: &str = "deploy config change";
const REWORDED: &str = "deploying config changes";

/// The installed model with the ids of two words exchanged, so that it embeds `STORED` elsewhere.
fn other_model() -> TempDir {
    let installed = Settings::with(&[]).unwrap().model_dir;
    let (source, dir) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    for file in fs::read_dir(&installed).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), source.path().join(file.file_name())).unwrap();
    }
    let path = source.path().join("tokenizer.json");
    let mut tokenizer: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    let vocabulary = &mut tokenizer["model"]["vocab"];
    (vocabulary["deploy"], vocabulary["banana"]) =
        (vocabulary["banana"].clone(), vocabulary["deploy"].clone());
    fs::write(path, tokenizer.to_string()).unwrap();

    let mut install = Command::new(env!("CARGO_BIN_EXE_cstp-cache"));
    install.args(["model", "install", "--from"]).arg(source.path());
    assert!(install.arg("--model-dir").arg(dir.path()).output().unwrap().status.success());
    let [usual, other] =
        [&installed, dir.path()].map(|dir| Embedder::load(dir).unwrap().embed(STORED).unwrap());
    assert!(cosine(&usual, &other) < 0.8, "a comparison across the two would be a miss");
    dir
}

/// Stores a search with one model. A sidecar with the same model must use the saved embedding, and
/// one with the other must make its own.
async fn assert_models_stay_apart(tier: &[(&str, &str)]) {
    let (backend, clock, other) = (Backend::start().await, Clock::manual(), other_model());
    let on = [("semantic", "on"), ("audit_rate", "0")];
    let with_other = [("model_dir", other.path().to_str().unwrap())];
    for (model, query, expected, embeddings) in [
        (&with_other[..], STORED, MISS, 1),
        (&with_other, REWORDED, SEMANTIC, 1),
        (&[], REWORDED, SEMANTIC, 2),
    ] {
        let server = sidecar(&backend.url, &[&on, tier, model].concat(), &clock).await;
        let reply = Client::new(&server.url(), Some(token(0))).search(query).await;
        assert_eq!(reply.cache(), expected);
        let made = || server.sidecar.snapshot().to_json()["embeddings"].as_u64().unwrap();
        until(async || made() > 0).await;
        assert_eq!(made(), embeddings, "{model:?}, {query}");
        // Stopping waits until an embedding that is on its way has reached the tier.
        stop(server).await;
    }
}

#[tokio::test]
async fn a_file_saved_with_another_model_is_embedded_again() {
    let folder = tempfile::tempdir().unwrap();
    assert_models_stay_apart(&[("persist", folder.path().join("cache.db").to_str().unwrap())])
        .await;
}

#[tokio::test]
async fn a_replica_with_another_model_embeds_for_itself() {
    let redis = Redis::start().await;
    assert_models_stay_apart(&[("redis_url", &redis.url()), ("redis_timeout", "20")]).await;
}
