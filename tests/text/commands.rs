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
    assert_eq!(cells, "0.95 50.0% (1) 0.0% (0) 50.0% (1) 0.0% (0) 50.0% (1) 100.0% (1) <- current");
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

const FREE: [&str; 2] =
    ["how can I speed up the nightly build", "how can I speed up the nightly build process"];

#[test]
fn explain_judges_at_the_level_in_force_and_shows_the_others() {
    let output = succeeds(command(&["explain"]).args(FREE).env("CSTP_QUERY_CACHE_GUARD", "Loose"));
    assert!(output.starts_with("verdict:     hit\nreason:      the guard finds no conflict"));
    assert!(output.contains("miss at strict, hit at loose (current), hit at off"), "{output}");
    let error = fails(&mut command(&["explain", "a", "b", "--guard", "lax"]));
    assert!(error.contains("strict, loose or off"), "{error}");
}

#[test]
fn tune_recommends_a_looser_level_only_on_enough_pairs() {
    let pairs = |different| format!("{},1\n{}", FREE.join(","), "PR 1,PR 2,0\n".repeat(different));
    assert!(tune(pairs(100), &[]).contains("CSTP_QUERY_CACHE_GUARD=loose, the best"));
    assert!(tune(pairs(1), &[]).contains("leave semantic matching off"));
}

#[test]
fn tune_reads_windows_1252_and_says_so_but_refuses_damaged_utf8() {
    let excel = file(b"caf\xe9 budget of \x805;what\x92s the budget;1\r\n");
    let output = command(&["tune", "--mistakes"]).arg(excel.path()).output().unwrap();
    let [out, note] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(out.contains("\"café budget of €5\"\n  \"what’s the budget\""), "{out}");
    assert!(note.contains("read as windows-1252"), "{note}");

    let damaged = file(b"caf\xc3\xa9,caf\xc3\xa9s,1\nx\xc3,y,0\n");
    assert!(fails(command(&["tune"]).arg(damaged.path())).contains("line 2: not valid UTF-8"));
}
