use tempfile::NamedTempFile;

use crate::support::{command, fails, succeeds};

fn file(content: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    file
}

fn tune(content: impl AsRef<[u8]>, flags: &[&str]) -> String {
    succeeds(command(&["tune"]).args(flags).arg(file(content).path()))
}

#[test]
fn explain_gives_verdict_reason_and_similarity() {
    let output = succeeds(&mut command(&["explain", "enable the cache", "disable the cache"]));
    assert!(
        output.starts_with("verdict:     miss\nreason:      \"enable\" and \"disable\""),
        "{output}"
    );
    assert!(output.contains("similarity:  0."), "{output}");
}

#[test]
fn explain_uses_the_synonyms_of_the_settings_file() {
    let settings = file(r#"synonyms = [["ledger", "books service"]]"#);
    let mut explain = command(&["explain", "restart the ledger", "restart the books service"]);
    let output = succeeds(explain.arg("--config").arg(settings.path()));
    assert!(output.starts_with("verdict:     hit"), "{output}");
}

#[test]
fn tune_counts_hits_with_and_without_the_guard() {
    let pairs = "text_a,text_b,label\n\
        deploy config change,deploying config changes,1\n\
        the build takes ages,CI is slow,1\n\
        review PR #482 auth middleware,review PR #483 auth middleware,0\n";
    let utf16: Vec<_> =
        "\u{feff}".encode_utf16().chain(pairs.encode_utf16()).flat_map(u16::to_le_bytes).collect();
    let output = tune(utf16, &["--mistakes"]);
    let current = output.lines().find(|line| line.ends_with("<- current")).unwrap();
    let cells = current.split_whitespace().collect::<Vec<_>>().join(" ");
    assert_eq!(cells, "0.95 50.0% (1) 0.0% (0) 50.0% (1) 100.0% (1) <- current");
    assert!(output.contains("line 3: missed"), "{output}");
    assert!(output.contains("Recommended: CSTP_QUERY_CACHE_SIM_THRESHOLD=0.9"), "{output}");
}

#[test]
fn tune_recommends_no_threshold_that_hits_wrongly() {
    let output = tune("rotate keys,rotating keys,1\npurge the cache,flush the cache,0\n", &[]);
    assert!(output.contains("leave semantic matching off"), "{output}");
}

#[test]
fn tune_names_the_line_of_a_bad_row() {
    let error = fails(command(&["tune"]).arg(file("x,y,1\nx,y,perhaps\n").path()));
    assert!(error.contains("line 2: the label is \"perhaps\""), "{error}");
}
