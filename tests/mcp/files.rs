//! A server on loopback, whose files change behind its back.

use std::{fs, os::unix::fs::symlink, path::PathBuf};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    mock::{Rig, content, response},
    session::{FOLDER, LIVE, Session, UNCHECKED, tool_call},
    support::{EXACT, MISS},
};

/// A folder that holds `a b.txt`.
fn folder() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("a b.txt");
    fs::write(&file, "old").unwrap();
    (folder, file)
}

/// Checks that a call hits until `change` is made, and again after it.
async fn follows(session: &Session, arguments: Value, change: impl FnOnce()) {
    assert_eq!(session.twice("read_a", &arguments).await, [MISS, EXACT], "{arguments}");
    change();
    assert_eq!(session.twice("read_a", &arguments).await, [MISS, EXACT], "{arguments}");
}

#[tokio::test]
async fn a_file_is_checked_however_it_is_named() {
    let (rig, (folder, file)) = (Rig::start().await, folder());
    let (ann, other) = (rig.session().await, folder.path().join("other"));
    fs::write(&other, "other").unwrap();
    let url = format!("file://{}", file.display()).replace(' ', "%20");
    let home = dirs::home_dir().unwrap().canonicalize().unwrap();
    let from_home = format!("~{}{}", "/..".repeat(home.components().count()), file.display());
    for (arguments, edit) in [
        json!({"path": file}),
        json!({"anything": file}),
        json!({"uri": url}),
        json!({"path": from_home}),
        json!({"paths": [other, file]}),
        json!({"reads": [{"from": file, "lines": 2}]}),
        json!({"ranges": {file.to_str().unwrap(): [1, 2]}}),
        json!({"command": format!("head {url}")}),
    ]
    .into_iter()
    .zip(100..)
    {
        follows(&ann, arguments, || fs::write(&file, edit.to_string()).unwrap()).await;
    }
}

#[tokio::test]
async fn a_link_is_followed_and_may_be_turned() {
    let (rig, (folder, file)) = (Rig::start().await, folder());
    let [link, other] = ["link", "other"].map(|name| folder.path().join(name));
    fs::write(&other, "old").unwrap();
    symlink(&file, &link).unwrap();
    let ann = rig.session().await;
    follows(&ann, json!({"path": link}), || fs::write(&file, "new").unwrap()).await;
    follows(&ann, json!({"paths": [file, other, link]}), || {
        fs::remove_file(&link).unwrap();
        symlink(&other, &link).unwrap();
    })
    .await;
}

#[tokio::test]
async fn a_file_that_is_not_there_yet_is_seen_when_it_comes() {
    let (rig, (folder, _)) = (Rig::start().await, folder());
    let (ann, later) = (rig.session().await, folder.path().join("later"));
    assert_eq!(ann.twice("read_a", json!({"path": later})).await, [UNCHECKED; 2]);
    follows(&ann, json!({"thing": later}), || fs::write(&later, "").unwrap()).await;
}

#[tokio::test]
async fn a_relative_path_counts_from_the_sessions_roots_and_is_forwarded_without_them() {
    let (rig, (folder, file)) = (Rig::start().await, folder());
    let (ann, bo) = (rig.session().await, rig.session().await);
    let roots = json!({"roots": [{"uri": format!("file://{}", folder.path().display())}]});
    ann.post(response(roots)).await;
    follows(&ann, json!({"path": "a b.txt"}), || fs::write(&file, "new").unwrap()).await;
    assert_eq!(ann.twice("get_note", json!({"title": "a b"})).await, [FOLDER; 2]);
    for arguments in [json!({"path": "a b.txt"}), json!({"name": "Cargo.toml"})] {
        assert_eq!(bo.twice("read_a", arguments).await, [UNCHECKED; 2]);
    }
}

#[tokio::test]
async fn a_database_in_the_settings_is_checked_with_its_log() {
    let (folder, _) = folder();
    let file = folder.path().join("a.db");
    let database = rusqlite::Connection::open(&file).unwrap();
    database.execute_batch("pragma journal_mode = wal; create table t (a)").unwrap();
    let (rig, before) =
        (Rig::with(&[("mcp_paths", file.to_str().unwrap())]).await, file.metadata());
    let insert = || database.execute_batch("insert into t values (1)").unwrap();
    follows(&rig.session().await, json!({}), insert).await;
    assert_eq!(before.unwrap().modified().unwrap(), file.metadata().unwrap().modified().unwrap());
}

#[tokio::test]
async fn what_cannot_be_checked_whole_is_forwarded() {
    let (rig, (folder, file)) = (Rig::start().await, folder());
    let (ann, root) = (rig.session().await, folder.path());
    let schema = json!({"properties": {"filePath": {"type": "string"}}});
    rig.mock.lists(
        ["get_outline", "get_blame"].map(|name| json!({"name": name, "inputSchema": schema})),
    );
    for (tool, arguments, why) in [
        ("read_a", json!({"where": root}), FOLDER),
        ("read_a", json!({"paths": [file, root]}), FOLDER),
        ("get_outline", json!({}), FOLDER),
        ("get_blame", json!({"filePath": file}), FOLDER),
        ("list_directory", json!({}), FOLDER),
        ("read_a", json!({"what": root.join("*")}), UNCHECKED),
        ("read_a", json!({"path": "/dev/null"}), UNCHECKED),
        ("read_a", json!({"paths": vec![&file; 300]}), UNCHECKED),
        ("fetch", json!({"url": format!("{}/page", rig.mock.url)}), LIVE),
    ] {
        assert_eq!(ann.twice(tool, &arguments).await, [why; 2], "{tool} {arguments}");
    }
    assert_eq!(ann.twice("get_outline", json!({"filePath": file})).await, [MISS, EXACT]);
}

#[tokio::test]
async fn an_answer_is_not_stored_if_its_file_changed_while_the_server_read() {
    let (rig, (folder, file)) = (Rig::start().await, folder());
    let (ann, feed, link) =
        (rig.session().await, rig.mock.stream("read_a"), folder.path().join("l"));
    let turn = |to: &PathBuf| {
        let _ = fs::remove_file(&link);
        symlink(to, &link).unwrap();
    };
    turn(&file);
    let arguments = json!({"path": link});
    let mut slow = ann.stream(Some(tool_call("read_a", &arguments))).await;
    turn(&folder.path().join("elsewhere"));
    feed.send(response(content("elsewhere")));
    slow.event().await.unwrap();
    turn(&file);
    assert_eq!(ann.twice("read_a", &arguments).await, [MISS, EXACT]);
}

#[tokio::test]
async fn a_resource_that_is_a_file_is_checked_within_its_hint() {
    let (rig, (_folder, file)) = (Rig::start().await, folder());
    let (ann, uri) = (rig.session().await, json!({"uri": format!("file://{}", file.display())}));
    for edit in ["one", "two"] {
        fs::write(&file, edit).unwrap();
        rig.mock.answer("resources/read", json!({"contents": [], "ttlMs": 9000}));
        for status in [MISS, EXACT] {
            assert_eq!(ann.request("resources/read", &uri).await.cache(), status);
        }
    }
}

#[tokio::test]
async fn a_caller_that_is_turned_away_learns_nothing_of_the_disk() {
    let (rig, (folder, file)) = (Rig::start().await, folder());
    for path in [file, folder.path().to_owned(), folder.path().join("none")] {
        rig.mock.next("read_a", http::StatusCode::UNAUTHORIZED);
        assert_eq!(rig.sessionless().call("read_a", json!({"path": path})).await.cache(), MISS);
    }
}

#[tokio::test]
async fn a_file_that_is_named_like_the_sidecars_own_database_is_checked() {
    let (folder, _) = folder();
    let [own, file] = ["notes", "notes.json"].map(|name| folder.path().join(name));
    fs::write(&file, "old").unwrap();
    let changes = [("persist", own.to_str().unwrap()), ("mcp_paths", file.to_str().unwrap())];
    let rig = Rig::with(&changes).await;
    let ann = rig.session().await;
    follows(&ann, json!({}), || fs::write(&file, "new").unwrap()).await;
    assert_eq!(ann.twice("read_a", json!({"path": own})).await, [UNCHECKED; 2]);
}
