//! Sidecar processes in front of a backend that counts writes, and one question for each door.

use std::{env, ffi::OsString, fs, path::PathBuf};

use cstp_cache::internal::proto::{
    CallRequest, LookupRequest, NotifyWriteRequest, StoreRequest, lookup_response, store_request,
};
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Command;

use crate::{date::Date, server::Redis, support::*};

/// Makes a test of an `async fn(Door)` for each of these doors, or for all.
macro_rules! through_doors {
    ($test:ident) => {
        through_doors!($test: JsonRpc, Grpc, Mcp, LookAside);
    };
    ($test:ident: $($door:ident),+) => {
        #[allow(non_snake_case)]
        mod $test {
            $(#[tokio::test]
            async fn $door() {
                super::$test(crate::rig::Door::$door).await;
            })+
        }
    };
}
pub(crate) use through_doors;

/// An MCP policy under which any `set_` tool drops everything.
pub const POLICY: &str = "[[tool]]\nname = 'get_*'\ncache = true\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Door {
    JsonRpc,
    Grpc,
    Mcp,
    LookAside,
}

pub struct Rig {
    pub door: Door,
    pub ledger: Ledger,
    pub relay: Relay,
    /// The sidecars' date.
    pub date: Date,
    pub folder: TempDir,
}

pub struct Node {
    pub process: Process,
    pub client: Client,
}

/// The count that a read gave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Got {
    Hit(u64),
    Miss(u64),
}

/// The binary under test. `CSTP_TEST_BINARY` names another, such as a release build.
pub fn binary() -> Command {
    let path: Option<OsString> = env::var_os("CSTP_TEST_BINARY");
    path.map_or_else(command, command_of)
}

impl Rig {
    pub async fn new(door: Door) -> Self {
        let ledger = Ledger::start().await;
        ledger.set_workload(Workload { failures: 0, ..Workload::default() });
        let (relay, folder) = (Relay::start(&ledger.url).await, TempDir::new().unwrap());
        Self { door, ledger, relay, date: Date::new(), folder }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes an MCP policy file, and gives its path.
    pub fn policy(&self, name: &str, rules: &str) -> String {
        fs::write(self.path(name), rules).unwrap();
        self.path(name).display().to_string()
    }

    /// Nothing expires or times out by itself unless `changes` say so, however slow the machine.
    pub async fn start(&self, changes: &[(&str, &str)]) -> Node {
        self.start_program(binary(), changes).await
    }

    pub async fn start_program(&self, mut command: Command, changes: &[(&str, &str)]) -> Node {
        let policy = self.policy("default.toml", POLICY);
        self.date.give_to(&mut command);
        let patient = ["TTL", "IDLE", "QUARANTINE"].map(|name| (name, "1h"));
        let base = [("MCP_POLICY", &*policy), ("REDIS_TIMEOUT", "20"), ("TIMEOUT", "2m")];
        let variables = [&patient, &base, changes].concat();
        let process = Process::start(command, self.relay.url(), &variables).await;
        Node { client: process.client(), process }
    }

    pub async fn replica(&self, redis: &Redis, changes: &[(&str, &str)]) -> Node {
        let node = self.start(&[&[("REDIS_URL", &*redis.url())], changes].concat()).await;
        node.trusts_redis().await;
        node
    }

    /// A sidecar with the file `cache.db`.
    pub async fn persistent(&self, changes: &[(&str, &str)]) -> Node {
        self.start(&[&[("PERSIST", self.path("cache.db").to_str().unwrap())], changes].concat())
            .await
    }

    /// What the relay calls the door's read and its write.
    pub fn names(&self) -> [&'static str; 2] {
        match self.door {
            Door::Mcp => ["get_apples", "set_apples"],
            _ => ["listDecisions", "recordDecision"],
        }
    }

    /// Changes the answer, and tells no sidecar. Returns the new count.
    pub fn land(&self) -> u64 {
        self.ledger.land(self.subject())
    }

    pub async fn read(&self, client: &Client) -> Got {
        let (result, hit) = match self.door {
            Door::LookAside => return self.look_aside(client).await,
            door => call(door, client, self.names()[0]).await.expect("the read failed"),
        };
        let count = result["counts"][self.subject()].as_u64().unwrap();
        if hit { Got::Hit(count) } else { Got::Miss(count) }
    }

    pub async fn warm(&self, client: &Client) {
        let fresh = Got::Hit(self.ledger.count(self.subject()));
        until(async || self.read(client).await == fresh).await;
    }

    /// Returns the new count.
    pub async fn write(&self, client: &Client) -> u64 {
        if self.door != Door::LookAside {
            return call(self.door, client, self.names()[1]).await.unwrap().0["count"]
                .as_u64()
                .unwrap();
        }
        let count = self.land();
        let (method, params_json) = ("recordDecision".into(), parameters().to_string().into());
        let notice = NotifyWriteRequest { method, params_json, ..Default::default() };
        client.cache().notify_write(notice).await.unwrap();
        count
    }

    /// Sends a write that a gateway answers with 503. [`Self::land`] lands it.
    pub async fn write_in_vain(&self, client: &Client) {
        self.call_in_vain(client, self.names()[1], 503).await;
    }

    /// Has the backend refuse the client's token, in a call that is never cached.
    pub async fn refuse(&self, client: &Client) {
        let name = if self.door == Door::Mcp { "set_pears" } else { "listGuardrails" };
        self.call_in_vain(client, name, 401).await;
    }

    /// Makes a call that must reach the relay, which fails it with `status`. An error that the
    /// sidecar gave by itself does not count.
    pub async fn call_in_vain(&self, client: &Client, name: &str, status: u16) {
        let before = self.relay.count(name);
        self.relay.fail(name, status);
        assert_eq!(call(self.door, client, name).await, None);
        assert!(self.relay.count(name) > before, "{name} failed without being sent");
    }

    fn subject(&self) -> usize {
        if self.door == Door::Mcp { 3 } else { 0 }
    }

    async fn look_aside(&self, client: &Client) -> Got {
        let (namespace, params_json) = ("listDecisions".into(), parameters().to_string().into());
        let question = LookupRequest { namespace, params_json, ..Default::default() };
        match client.cache().lookup(question).await.unwrap().into_inner().result.unwrap() {
            lookup_response::Result::Value(value) => Got::Hit(
                serde_json::from_slice::<Value>(&value).unwrap()["total"].as_u64().unwrap(),
            ),
            lookup_response::Result::Lease(lease) => {
                let count = self.ledger.count(self.subject());
                let value =
                    store_request::Result::Value(json!({"total": count}).to_string().into());
                let store = StoreRequest { lease, result: Some(value), ..Default::default() };
                // The only expected refusal is that a write or a quarantine overtook the lease.
                if let Err(status) = client.cache().store(store).await {
                    assert_eq!(status.code(), tonic::Code::FailedPrecondition, "{status}");
                }
                Got::Miss(count)
            }
            other => panic!("{other:?}"),
        }
    }
}

impl Node {
    pub async fn trusts_redis(&self) {
        let metrics = async || self.client.call("getMetrics", "{}").await.result();
        until(async || metrics().await["cache"]["redis_up"] == true).await;
    }

    pub async fn end(mut self, signal: Signal) {
        self.process.signal(signal);
        self.process.wait().await;
    }
}

fn parameters() -> Value {
    json!({"category": "process"})
}

/// The result of a method or tool, and whether it was a hit. `None` for an error.
pub async fn call(door: Door, client: &Client, name: &str) -> Option<(Value, bool)> {
    let reply = match door {
        Door::Grpc => {
            let (method, params_json) = (format!("cstp.{name}"), parameters().to_string().into());
            let request = client.grpc(CallRequest { method, params_json });
            let reply = client.decisions().call(request).await.ok()?.into_inner();
            let hit = reply.cache.expect("the reply has no cache status").hit;
            return Some((serde_json::from_slice(&reply.result_json).unwrap(), hit));
        }
        Door::Mcp => {
            let params = json!({"name": name, "arguments": {}});
            let body = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params});
            client.post("/mcp", body.to_string()).await
        }
        Door::JsonRpc | Door::LookAside => client.call(name, parameters()).await,
    };
    reply.status.is_success().then(|| (reply.result(), reply.cache().contains("hit")))
}
