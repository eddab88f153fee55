//! Exact hits a second at 32 connections, against nginx, bare hyper and bare tonic.

use std::{env, fs, path::Path};

use cstp_cache::internal::proto::{CallRequest, QueryDecisionsRequest};
use prost::Message;
use tempfile::TempDir;

use crate::{
    bare,
    client::{ANY, BEARER, QUERY, search},
    grpc::{decisions, with_token},
    origin::Origin,
    process::{LOAD_CORE, Process, SERVER_CORE, free_address, on_core, output},
    table::{self, Rounds},
};

/// Short turns, and many, so that a change in the machine's speed falls on both rivals alike.
const SECONDS: &str = "1";
const ROUNDS: usize = 15;
const CONNECTIONS: &str = "32";

pub async fn json_rpc(origin: &Origin) {
    let (sidecar, (nginx, _folder)) =
        (Process::sidecar(&origin.url(), &[]).await, nginx(origin).await);
    let (address, mut command) =
        (free_address(), on_core(SERVER_CORE, env::current_exe().unwrap()));
    let hyper = Process::start(command.args([bare::HYPER, &address]), address.clone()).await;
    let servers = [&sidecar, &nginx, &hyper];
    for server in servers {
        server.client().await.time_all([search(QUERY), search(QUERY)], ANY).await;
    }
    let (calls, mut rates) = (origin.calls(), [(); 3].map(|()| Rounds::default()));
    for _ in 0..ROUNDS {
        for (server, rates) in servers.iter().zip(&mut rates) {
            rates.push(vec![wrk(server).await]);
        }
    }
    assert_eq!(origin.calls(), calls, "every call was a hit");
    let [ours, nginx, hyper] = &rates;
    table::paired("JSON-RPC exact hits a second", ours, ("nginx, tuned", nginx), table::count);
    table::paired("The same", ours, ("bare hyper", hyper), table::count);
}

pub async fn grpc(origin: &Origin) {
    let sidecar = Process::sidecar(&origin.url(), &[]).await;
    let call = CallRequest {
        method: "cstp.queryDecisions".into(),
        params_json: format!(r#"{{"query":"{QUERY}"}}"#).into(),
    };
    let typed = QueryDecisionsRequest { query: QUERY.into(), ..Default::default() };
    let mut client = decisions(&sidecar).await;
    client.call(with_token(call.clone())).await.unwrap();
    let call_size = client.call(with_token(call.clone())).await.unwrap().get_ref().encoded_len();
    let typed_size =
        client.query_decisions(with_token(typed.clone())).await.unwrap().get_ref().encoded_len();

    for (rpc, message, size) in [
        ("Call", call.encode_to_vec(), call_size),
        ("QueryDecisions", typed.encode_to_vec(), typed_size),
    ] {
        let (address, mut command) =
            (free_address(), on_core(SERVER_CORE, env::current_exe().unwrap()));
        let bare = Process::start(
            command.args([bare::TONIC, &address, &size.to_string()]),
            address.clone(),
        )
        .await;
        let frame = tempfile::NamedTempFile::new().unwrap();
        fs::write(&frame, [&[0], &(message.len() as u32).to_be_bytes()[..], &message].concat())
            .unwrap();

        let mut rates = [Rounds::default(), Rounds::default()];
        for _ in 0..ROUNDS {
            for (server, rates) in [&sidecar, &bare].iter().zip(&mut rates) {
                rates.push(vec![h2load(server, rpc, frame.path(), size).await]);
            }
        }
        let measure = format!("gRPC exact hits a second, `{rpc}`");
        table::paired(&measure, &rates[0], ("bare tonic", &rates[1]), table::count);
    }
    assert_eq!(sidecar.client().await.metric("misses").await, 1);
}

/// `proxy_cache` keyed on the token and the body, with no access log. Its files are on a memory
/// disk, are kept open, and are sent by the kernel.
pub async fn nginx(origin: &Origin) -> (Process, TempDir) {
    let (folder, address) = (tempfile::tempdir_in("/dev/shm").unwrap(), free_address());
    let upstream = origin.url();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr;
        events {{ worker_connections 1024; }}
        http {{
            access_log off; keepalive_requests 100000000; open_file_cache max=100; sendfile on; tcp_nopush on;
            client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path cgi; uwsgi_temp_path cgi; scgi_temp_path cgi;
            proxy_cache_path cache keys_zone=answers:1m use_temp_path=off;
            server {{
                listen {address};
                location / {{
                    proxy_pass {upstream}; proxy_buffer_size 8k;
                    proxy_cache answers; proxy_cache_methods POST; proxy_cache_valid 200 1h;
                    proxy_cache_key $http_authorization$request_body;
                }}
            }}
        }}"
    );
    fs::write(folder.path().join("nginx.conf"), config).unwrap();
    let mut command = on_core(SERVER_CORE, "nginx");
    (
        Process::start(
            command.arg("-p").arg(folder.path()).args(["-c", "nginx.conf", "-e", "stderr"]),
            address,
        )
        .await,
        folder,
    )
}

/// Requests a second of one repeated search.
pub async fn wrk(server: &Process) -> f64 {
    let (script, body) =
        (tempfile::NamedTempFile::new().unwrap(), String::from_utf8(search(QUERY).into()).unwrap());
    fs::write(&script, format!("wrk.method = 'POST'\nwrk.body = '{body}'")).unwrap();
    let mut wrk = on_core(LOAD_CORE, "wrk");
    wrk.args([
        "-t1",
        "-c",
        CONNECTIONS,
        "-d",
        SECONDS,
        "-H",
        &format!("Authorization: {BEARER}"),
        "-H",
        "Content-Type: application/json",
    ]);
    let report =
        output(wrk.arg("-s").arg(script.path()).arg(format!("{}/cstp", server.url()))).await;
    assert!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "{report}");
    number_after(&report, "Requests/sec:")
}

async fn h2load(server: &Process, rpc: &str, frame: &Path, reply_size: usize) -> f64 {
    let mut h2load = on_core(LOAD_CORE, "h2load");
    h2load.args([
        "-c",
        CONNECTIONS,
        "-D",
        SECONDS,
        "-H",
        "content-type: application/grpc",
        "-H",
        "te: trailers",
    ]);
    h2load.args(["-H", &format!("authorization: {BEARER}"), "-d"]).arg(frame);
    let report =
        output(h2load.arg(format!("{}/cstp.cache.v1.Decisions/{rpc}", server.url()))).await;
    // A gRPC error is an HTTP success, but it has no body.
    let data: f64 =
        report.rsplit_once(") data").unwrap().0.rsplit_once('(').unwrap().1.parse().unwrap();
    assert!(data >= number_after(&report, "done,") * (reply_size as f64 - 20.0), "{report}");
    number_after(&report[report.find("finished in").unwrap()..], "s,")
}

fn number_after(report: &str, marker: &str) -> f64 {
    let rest = report.split_once(marker).unwrap_or_else(|| panic!("no {marker} in {report}")).1;
    rest.split_whitespace().next().unwrap().parse().unwrap()
}
