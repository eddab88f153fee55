//! `HTTPS_PROXY`, `HTTP_PROXY`, `ALL_PROXY` and `NO_PROXY`.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional},
    net::TcpStream,
};

use super::{certificates::Certificate, *};
use crate::{
    support::loopback,
    tools::{raw, until_seen},
};

/// It looks like any other host's name, yet resolves to 127.0.0.1 with no name server.
const REMOTE: &str = "0x7f000001";
/// For TLS, which takes no such name. Only the proxy is asked for it.
const NAME: &str = "backend.test";
/// `me:hunter2`.
const PASSWORD: &str = "Basic bWU6aHVudGVyMg==";

/// A proxy that leads to one port on loopback. It keeps the first line that each client sent.
struct Proxy {
    address: String,
    seen: Arc<Mutex<Vec<String>>>,
}

impl Proxy {
    async fn start(to: &str) -> Self {
        let (listener, seen) = (loopback().await, Arc::<Mutex<Vec<String>>>::default());
        let proxy =
            Self { address: listener.local_addr().unwrap().to_string(), seen: seen.clone() };
        let to = format!("127.0.0.1:{}", to.rsplit(':').next().unwrap());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(carry(client, to.clone(), seen.clone()));
            }
        });
        proxy
    }

    fn url(&self, password: &str) -> String {
        format!("http://me:{password}@{}", self.address)
    }

    fn first(&self) -> String {
        self.seen.lock().first().cloned().unwrap_or_default()
    }
}

async fn carry(
    mut client: TcpStream,
    to: String,
    seen: Arc<Mutex<Vec<String>>>,
) -> std::io::Result<()> {
    let (mut first, mut server) = ([0], raw(to, "").await);
    if client.peek(&mut first).await? == 1 && first == [5] {
        client.read_exact(&mut [0; 3]).await?;
        client.write_all(&[5, 0]).await?;
        let mut request = [0; 7 + NAME.len()];
        client.read_exact(&mut request).await?;
        seen.lock().push(format!("SOCKS {}", String::from_utf8_lossy(&request[5..][..NAME.len()])));
        client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).await?;
    } else {
        let head = until_seen(&mut client, "\r\n\r\n").await;
        seen.lock().extend(head.lines().next().map(str::to_owned));
        if !head.contains(PASSWORD) {
            client
                .write_all(b"HTTP/1.1 407 No\r\ncontent-length: 0\r\nconnection: close\r\n\r\n")
                .await?;
            return client.read_to_end(&mut Vec::new()).await.map(drop);
        }
        match head.starts_with("CONNECT") {
            true => client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?,
            false => server.write_all(head.as_bytes()).await?,
        }
    }
    copy_bidirectional(&mut client, &mut server).await.map(drop)
}

#[tokio::test]
async fn a_backend_is_reached_through_the_proxy_for_its_scheme() {
    let own = Certificate::by_openssl(NAME, None).await;
    let secure = own.serve(NAME).await;
    let plain = format!("http://{REMOTE}:{}", Peer::start(peer::Call::plain).await.port);
    for (url, variable, start) in [
        (&plain, "http_proxy", format!("POST {plain}/")),
        (&secure, "HTTPS_PROXY", format!("CONNECT {NAME}:")),
        (&secure, "ALL_PROXY", format!("SOCKS {NAME}")),
    ] {
        for door in DOORS {
            let proxy = Proxy::start(url).await;
            let socks = format!("socks5h://{}", proxy.address);
            let value = if variable == "ALL_PROXY" { socks } else { proxy.url("hunter2") };
            let variables = [(variable, &*value), ("SSL_CERT_FILE", &own.file)];
            assert_eq!(door.hit(&serve(url, &variables).await, "a").await.unwrap(), "ok");
            assert!(proxy.first().starts_with(&start), "{variable} {door:?}");
            assert_says(&doctor("proxy", url, &variables).await, &[&proxy.address, variable]);
        }
    }
}

#[tokio::test]
async fn loopback_and_no_proxy_go_past_the_proxy() {
    let port = Peer::start(peer::Call::plain).await.port;
    for (host, no_proxy) in
        [("127.0.0.1", ""), ("localhost", "a.test"), (REMOTE, REMOTE), (REMOTE, "*")]
    {
        let url = format!("http://{host}:{port}");
        let proxy = Proxy::start(&url).await;
        let variables = [("HTTP_PROXY", &*proxy.url("hunter2")), ("NO_PROXY", no_proxy)];
        Door::JsonRpc.write(&serve(&url, &variables).await).await.unwrap();
        assert_eq!(proxy.first(), "");
    }
}

#[tokio::test]
async fn a_proxy_that_refuses_is_named_without_its_password() {
    let own = Certificate::by_openssl(NAME, None).await;
    let plain = format!("http://{REMOTE}:{}", Peer::start(peer::Call::plain).await.port);
    for url in [plain.clone(), own.serve(NAME).await] {
        let proxy = Proxy::start(&url).await;
        let variables = [("ALL_PROXY", &*proxy.url("hunter22")), ("SSL_CERT_FILE", &own.file)];
        let sidecar = serve(&url, &variables).await;
        for door in DOORS {
            let error = door.write(&sidecar).await.unwrap_err();
            assert_says(&error, &[&proxy.address, "authorization"]);
            assert!(!error.contains("hunter2"));
        }
        assert_says(&doctor("backend", &url, &variables).await, &["FAULT", "NO_PROXY"]);
    }
    let unusable = [("HTTP_PROXY", "ftp://me:hunter2@localhost")];
    assert_says(&doctor("proxy", &plain, &unusable).await, &["warn", "HTTP_PROXY"]);
}
