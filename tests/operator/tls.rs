//! TLS on the listener.

use std::{fs, sync::Arc};

use rustls::{ClientConfig, RootCertStore, pki_types::CertificateDer};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsConnector;

use crate::{
    support::{World, soon},
    tools::{cli, cli_in, raw, run, until_closed},
};

const NAME: &str = "cache.test";

struct Identity {
    cert: String,
    key: String,
    der: CertificateDer<'static>,
    _folder: TempDir,
}

impl Identity {
    fn new() -> Self {
        let (folder, made) =
            (TempDir::new().unwrap(), rcgen::generate_simple_self_signed([NAME.into()]).unwrap());
        let [cert, key] =
            ["cert.pem", "key.pem"].map(|name| folder.path().join(name).display().to_string());
        // As a Windows editor would save it.
        fs::write(&cert, format!("\u{feff}{}", made.cert.pem().replace('\n', "\r\n"))).unwrap();
        fs::write(&key, made.signing_key.serialize_pem()).unwrap();
        Self { cert, key, der: made.cert.der().clone(), _folder: folder }
    }

    async fn world(&self, more: &[(&str, &str)]) -> World {
        World::with(&[&[("tls_cert", &*self.cert), ("tls_key", &*self.key)], more].concat()).await
    }
}

#[tokio::test]
async fn both_protocols_are_offered_over_tls() {
    let identity = Identity::new();
    let world = identity.world(&[]).await;
    let mut roots = RootCertStore::empty();
    roots.add(identity.der.clone()).unwrap();
    #[allow(deprecated, reason = "it is the provider that the sidecar is built with")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    for protocol in ["h2", "http/1.1"] {
        let builder = ClientConfig::builder_with_provider(provider.clone());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let mut config = builder.with_root_certificates(roots.clone()).with_no_client_auth();
        config.alpn_protocols = vec![protocol.into()];
        let (connector, stream) =
            (TlsConnector::from(Arc::new(config)), raw(&world.server.address, "").await);
        let mut stream = soon(connector.connect(NAME.try_into().unwrap(), stream)).await.unwrap();
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(protocol.as_bytes()));
        if protocol == "http/1.1" {
            let mut reply = String::new();
            stream.write_all(b"GET /livez HTTP/1.1\r\nconnection: close\r\n\r\n").await.unwrap();
            soon(stream.read_to_string(&mut reply)).await.unwrap();
            assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
        }
    }
}

#[tokio::test]
async fn commands_trust_the_configured_certificate_and_no_other() {
    let (identity, other) = (Identity::new(), Identity::new());
    let world = identity.world(&[]).await;
    let with = async |cert: &str, args: &[&str]| {
        run(cli_in(&world, args).env("CSTP_QUERY_CACHE_TLS_CERT", cert)).await
    };
    assert!(with(&identity.cert, &["query", "cache"]).await.ok().contains("fwd=miss"));
    assert_eq!(with(&identity.cert, &["invalidate", "--all"]).await.ok(), "Dropped 1 entry.\n");
    with(&other.cert, &["stats"]).await.fails_with("not the one in CSTP_QUERY_CACHE_TLS_CERT");
    with("", &["stats"]).await.fails_with("TLS");
    let by_url = format!("https://{}", world.server.address);
    with("", &["stats", "--address", &by_url]).await.fails_with("cert");
}

#[tokio::test]
async fn a_stalled_or_plain_handshake_is_cut_off() {
    let world = Identity::new().world(&[("client_timeout", "300ms")]).await;
    for start in ["", "\x16\x03\x01\x02\x00\x01", "GET /livez HTTP/1.1\r\n\r\n"] {
        assert!(!until_closed(raw(&world.server.address, start).await).await.contains("HTTP"));
    }
}

#[tokio::test]
async fn unusable_files_stop_the_start_by_name() {
    let (Identity { cert, key, .. }, other) = (&Identity::new(), Identity::new());
    let absent = format!("{cert}.absent");
    for (cert, key, cause) in [
        (&**cert, "", "without CSTP_QUERY_CACHE_TLS_KEY"),
        ("", key, "without CSTP_QUERY_CACHE_TLS_CERT"),
        (&absent, key, "cert.pem.absent"),
        (key, key, "key.pem holds no certificate"),
        (cert, cert, "cert.pem holds no unencrypted private key"),
        (cert, &other.key, "does not work with the certificate"),
    ] {
        let args = ["serve", "--listen", "127.0.0.1:0", "--tls-cert", cert, "--tls-key", key];
        run(&mut cli(&args)).await.fails_with(cause);
    }
}
