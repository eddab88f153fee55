//! A file that another program has locked is not a damaged one.

use std::{fs, io::Write};

use rusqlite::Connection;
use rustix::process::Signal;

use crate::{rig::*, support::*};

const READ: &str = "BEGIN; SELECT count(*) FROM sqlite_master;";
const LOCKS: [&str; 3] = [READ, "BEGIN IMMEDIATE", "BEGIN EXCLUSIVE"];

/// Holds a lock on the rig's file until it is dropped.
pub fn lock(rig: &Rig, statement: &str) -> Connection {
    let connection = Connection::open(rig.path("cache.db")).unwrap();
    connection.busy_timeout(std::time::Duration::from_secs(120)).unwrap();
    connection.execute_batch(statement).unwrap();
    connection
}

fn files(rig: &Rig) -> Vec<String> {
    let names = fs::read_dir(rig.folder.path()).unwrap().map(|file| file.unwrap().file_name());
    let mut names: Vec<_> = names.map(|name| name.into_string().unwrap()).collect();
    names.retain(|name| name.starts_with("cache.db") && name != "cache.db-journal");
    names.sort();
    names
}

/// A read that the door's write leaves alone.
async fn other_read_hits(rig: &Rig, node: &Node) -> bool {
    rig.read(&node.client).await;
    node.client.call("listDecisions", r#"{"category":"tooling"}"#).await.cache() == EXACT
}

#[tokio::test]
async fn another_programs_locked_database_is_left_alone() {
    for setup in [
        "CREATE TABLE notes (id); BEGIN EXCLUSIVE",
        "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; CREATE TABLE notes (id)",
        "BEGIN EXCLUSIVE; CREATE TABLE notes (id)",
    ] {
        let rig = Rig::new(Door::JsonRpc).await;
        let _theirs = lock(&rig, setup);
        let (before, node) = (files(&rig), rig.persistent(&[]).await);
        rig.write(&node.client).await;
        rig.warm(&node.client).await;
        assert!(node.process.log().contains("another program's"), "{}", node.process.log());
        node.end(Signal::TERM).await;
        assert_eq!(files(&rig), before, "{setup}");
    }
}

through_doors!(a_backup_costs_neither_the_file_nor_a_write);
async fn a_backup_costs_neither_the_file_nor_a_write(door: Door) {
    for (statement, signal) in LOCKS.into_iter().zip([Signal::KILL, Signal::TERM, Signal::KILL]) {
        let rig = Rig::new(door).await;
        let first = rig.persistent(&[]).await;
        other_read_hits(&rig, &first).await;
        first.end(Signal::TERM).await;

        let (second, backup) = (rig.persistent(&[]).await, lock(&rig, statement));
        let count = rig.write(&second.client).await;
        second.end(signal).await;
        assert!(rig.path("cache.db").exists(), "{statement}");
        drop(backup);

        let third = rig.persistent(&[]).await;
        assert_eq!(rig.read(&third.client).await, Got::Miss(count), "{statement}");
        // An MCP write with no rule drops everything.
        assert_eq!(other_read_hits(&rig, &third).await, door != Door::Mcp, "{statement}");
        assert_eq!(files(&rig), ["cache.db", "cache.db.lock"]);
    }
}

#[tokio::test]
async fn what_was_read_during_a_backup_is_saved_after_it() {
    let rig = Rig::new(Door::JsonRpc).await;
    let (first, backup) = (rig.persistent(&[]).await, lock(&rig, READ));
    rig.warm(&first.client).await;
    let count = rig.write(&first.client).await;
    rig.warm(&first.client).await;
    drop(backup);
    first.end(Signal::TERM).await;
    assert_eq!(rig.read(&rig.persistent(&[]).await.client).await, Got::Hit(count));
}

#[tokio::test]
async fn a_start_during_a_backup_keeps_the_file_and_its_writes_count() {
    for statement in LOCKS {
        let rig = Rig::new(Door::JsonRpc).await;
        let first = rig.persistent(&[]).await;
        other_read_hits(&rig, &first).await;
        first.end(Signal::TERM).await;

        let backup = lock(&rig, statement);
        let second = rig.persistent(&[]).await;
        assert_eq!(other_read_hits(&rig, &second).await, statement == READ);
        let count = rig.write(&second.client).await;
        second.end(Signal::KILL).await;
        drop(backup);

        let third = rig.persistent(&[]).await;
        assert_eq!(rig.read(&third.client).await, Got::Miss(count), "{statement}");
        assert!(other_read_hits(&rig, &third).await, "{statement}");
        assert_eq!(files(&rig), ["cache.db", "cache.db.lock"]);
    }
}

#[tokio::test]
async fn a_refusal_and_a_quarantine_during_a_backup_outlast_a_crash() {
    let rig = Rig::new(Door::JsonRpc).await;
    let first = rig.persistent(&[]).await;
    other_read_hits(&rig, &first).await;
    first.end(Signal::TERM).await;
    let (second, backup) = (rig.persistent(&[]).await, lock(&rig, READ));
    rig.write_in_vain(&second.client).await;
    rig.refuse(&second.client).await;
    second.end(Signal::KILL).await;
    drop(backup);

    let third = rig.persistent(&[]).await;
    assert_eq!(third.client.call("listDecisions", r#"{"category":"tooling"}"#).await.cache(), MISS);
    rig.read(&third.client).await;
    let count = rig.land();
    assert_eq!(rig.read(&third.client).await, Got::Miss(count));
}

#[tokio::test]
async fn a_quarantine_outlasts_more_writes_than_the_pending_file_holds() {
    // The other writes have either ended for certain, or are in a quarantine of their own.
    for quarantine_ends in ["null", "1"] {
        let rig = Rig::new(Door::JsonRpc).await;
        let first = rig.persistent(&[]).await;
        other_read_hits(&rig, &first).await;
        first.end(Signal::TERM).await;
        let (second, backup) = (rig.persistent(&[]).await, lock(&rig, READ));
        rig.write_in_vain(&second.client).await;
        let path = rig.path("cache.db.pending");
        until(async || fs::read_to_string(&path).unwrap().contains("finish_write")).await;

        let mut others = Vec::new();
        for id in 1..20_000 {
            let begin = format!(r#"{{"begin_write":{{"id":{id},"tags":[7]}}}}"#);
            let end = format!(r#""id":{id},"happened":true,"quarantine_ends":{quarantine_ends}"#);
            write!(others, "\n{begin}\n{{\"finish_write\":{{{end}}}}}").unwrap();
        }
        fs::File::options().append(true).open(&path).unwrap().write_all(&others).unwrap();
        rig.refuse(&second.client).await;
        second.end(Signal::KILL).await;
        drop(backup);
        assert!(path.metadata().unwrap().len() < 1 << 20);

        let third = rig.persistent(&[]).await;
        rig.read(&third.client).await;
        let count = rig.land();
        assert_eq!(rig.read(&third.client).await, Got::Miss(count), "{quarantine_ends}");
    }
}

#[tokio::test]
async fn notes_that_are_cut_short_drop_every_entry() {
    let rig = Rig::new(Door::JsonRpc).await;
    let first = rig.persistent(&[]).await;
    rig.warm(&first.client).await;
    first.end(Signal::TERM).await;
    fs::write(rig.path("cache.db.pending"), r#"{"begin_write":{"id":1,"ta"#).unwrap();
    assert_eq!(rig.read(&rig.persistent(&[]).await.client).await, Got::Miss(0));
}
