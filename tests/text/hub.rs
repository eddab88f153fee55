//! How `model install` talks to the hub, against mirrors on loopback.
//!
//! The mirrors serve the bytes "abc". So a download that went well ends in an error that quotes
//! their checksum, and no test needs the real files.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::mpsc::{Receiver, channel};

use tempfile::tempdir;

use crate::support::{command, fails};

const FILE: &str = "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 3\r\n\r\nabc";
const DOWNLOADED: &str = "has SHA-256 ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad, \
    not the expected afdb6f1a0e45b715d0bb9b11772f032c399babd23bfc31fed1c170afc848bdb1";

/// Gives each of its replies once, in order, and reports the head of each request in lower case.
struct Mirror {
    url: String,
    requests: Receiver<String>,
}

impl Mirror {
    fn start(replies: &[&str]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        let replies: Vec<String> = replies.iter().map(|&reply| reply.into()).collect();
        let (sender, requests) = channel();
        std::thread::spawn(move || {
            let mut open = Vec::new();
            for reply in replies {
                let mut stream = listener.accept().unwrap().0;
                let lines = BufReader::new(&stream).lines().map(Result::unwrap);
                let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                sender.send(head.join("\n").to_lowercase()).unwrap();
                stream.write_all(reply.as_bytes()).unwrap();
                if !reply.contains("connection: close") {
                    open.push(stream);
                }
            }
        });
        Self { url, requests }
    }

    fn requests(&self) -> Vec<String> {
        self.requests.try_iter().collect()
    }

    /// What an install with no `--from` says. It must leave nothing behind.
    fn install(&self, variables: &[(&str, &str)]) -> String {
        let (dir, home) = (tempdir().unwrap(), tempdir().unwrap());
        let mut command = command(&["model", "install"]);
        command.env("CSTP_QUERY_CACHE_MODEL_DIR", dir.path()).env("PATH", dir.path());
        command.env("HOME", home.path()).env("HF_ENDPOINT", &self.url);
        let error = fails(command.envs(variables.iter().copied()));
        assert_eq!([&dir, &home].map(|folder| fs::read_dir(folder).unwrap().count()), [0, 0]);
        error
    }
}

fn empty(status: &str) -> String {
    format!("HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n")
}

#[test]
fn the_default_is_one_pinned_revision_by_the_resolve_route_and_is_checked() {
    let mirror = Mirror::start(&[FILE]);
    let error = mirror.install(&[]);
    assert!(error.contains(DOWNLOADED), "{error}");
    let request = &mirror.requests()[0];
    let path = "/xenova/all-minilm-l6-v2/resolve/751bff37182d3f1213fa05d7196b954e230abad9";
    assert!(request.starts_with(&format!("get {path}/onnx/model_quantized.onnx ")), "{request}");
    assert!(!request.contains("authorization"));
}

#[test]
fn the_token_follows_the_hubs_own_redirects_and_no_others() {
    let storage = Mirror::start(&[FILE]);
    let away = empty(&format!("302 Found\r\nlocation: {}blob", storage.url));
    let mirror = Mirror::start(&[&empty("307 Moved\r\nlocation: /cache/file?x=1"), &away]);
    let error = mirror.install(&[("HF_TOKEN", "hf_secret\n")]);
    assert!(error.contains(DOWNLOADED) && !error.contains("hf_secret"), "{error}");
    let requests = mirror.requests();
    assert!(requests[1].starts_with("get /cache/file?x=1 "));
    assert!(requests.iter().all(|request| request.contains("authorization: bearer hf_secret")));
    assert!(!storage.requests()[0].contains("hf_secret"));
}

#[test]
fn a_saved_token_is_used_unless_that_is_turned_off() {
    let (home, mirror) = (tempdir().unwrap(), Mirror::start(&[FILE, FILE]));
    fs::write(home.path().join("token"), "hf_saved\n").unwrap();
    let home = ("HF_HOME", home.path().to_str().unwrap());
    mirror.install(&[home, ("HF_TOKEN", "")]);
    mirror.install(&[home, ("HF_HUB_DISABLE_IMPLICIT_TOKEN", "1")]);
    let sent: Vec<_> = mirror.requests().iter().map(|head| head.contains("hf_saved")).collect();
    assert_eq!(sent, [true, false]);
}

#[test]
fn an_outage_a_cut_and_a_stall_are_tried_again() {
    let (cut, stalled) =
        (FILE.replace(": 3", ": 9"), "HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\na");
    let mirror = Mirror::start(&[&empty("503 Busy"), &cut, FILE]);
    let error = mirror.install(&[]);
    assert!(error.contains(DOWNLOADED), "{error}");

    let mirror = Mirror::start(&[stalled, &empty("404 Not Found")]);
    let error = mirror.install(&[("HF_HUB_DOWNLOAD_TIMEOUT", "1")]);
    assert!(error.contains("Trying again: nothing arrived for 1s"), "{error}");
}

#[test]
fn a_refusal_is_not_tried_again_and_says_what_to_do() {
    let error = Mirror::start(&[&empty("403 Forbidden")]).install(&[]);
    assert!(
        error.contains("403 Forbidden; check HF_TOKEN") && error.contains("--from pip"),
        "{error}"
    );
    assert!(!error.contains("Trying again"), "{error}");
}

#[test]
fn offline_or_with_bad_variables_nothing_is_sent() {
    let mirror = Mirror::start(&[FILE]);
    for (variable, cause) in [
        (("HF_HUB_OFFLINE", "True"), "HF_HUB_OFFLINE is set"),
        (("HF_ENDPOINT", "not a URL"), "HF_ENDPOINT must be a URL"),
        (("HF_TOKEN", "two\nlines"), "characters that no token has"),
    ] {
        let error = mirror.install(&[variable]);
        assert!(error.contains(cause), "{error}");
    }
    assert!(mirror.requests().is_empty());
}
