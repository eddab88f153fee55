//! A backend's certificate that the user has made and named in `SSL_CERT_FILE`.

use std::{fs, sync::Arc};

use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tempfile::TempDir;
use tokio_rustls::TlsAcceptor;

use super::*;

pub struct Certificate {
    pub file: String,
    pub acceptor: TlsAcceptor,
    _folder: TempDir,
}

impl Certificate {
    pub async fn by_openssl(name: &str, extension: Option<&str>) -> Self {
        let folder = TempDir::new().unwrap();
        let mut openssl = Command::new("openssl");
        openssl.args("req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj".split(' '));
        openssl.arg(format!("/CN={name}")).args(extension.iter().flat_map(|it| ["-addext", it]));
        run(openssl.current_dir(&folder)).await.ok();
        Self::in_folder(folder)
    }

    fn valid_in(year: i32) -> Self {
        let (folder, key) = (TempDir::new().unwrap(), rcgen::KeyPair::generate().unwrap());
        let mut params = rcgen::CertificateParams::new(["localhost".into()]).unwrap();
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params.not_before = rcgen::date_time_ymd(year, 1, 1);
        params.not_after = rcgen::date_time_ymd(year, 12, 31);
        fs::write(folder.path().join("cert"), params.self_signed(&key).unwrap().pem()).unwrap();
        fs::write(folder.path().join("key"), key.serialize_pem()).unwrap();
        Self::in_folder(folder)
    }

    fn in_folder(folder: TempDir) -> Self {
        let file = folder.path().join("cert").display().to_string();
        let chain = vec![CertificateDer::from_pem_file(&file).unwrap()];
        let key = PrivateKeyDer::from_pem_file(folder.path().join("key")).unwrap();
        #[allow(deprecated, reason = "it is the provider that the sidecar is built with")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ServerConfig::builder_with_provider(provider);
        let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let acceptor = Arc::new(builder.with_single_cert(chain, key).unwrap()).into();
        Self { file, acceptor, _folder: folder }
    }

    pub async fn serve(&self, host: &str) -> String {
        let peer = Peer::with_tls(Some(self.acceptor.clone()), peer::Call::plain).await;
        format!("https://{host}:{}", peer.port)
    }
}

#[tokio::test]
async fn a_certificate_from_plain_openssl_is_trusted_once_it_is_named() {
    for (name, extension, host) in [
        ("localhost", None, "localhost"),
        ("127.0.0.1", None, "127.0.0.1"),
        ("other", Some("subjectAltName=IP:127.0.0.1"), "127.0.0.1"),
    ] {
        let own = Certificate::by_openssl(name, extension).await;
        let sidecar = serve(&own.serve(host).await, &[("SSL_CERT_FILE", &own.file)]).await;
        for door in DOORS {
            assert_eq!(door.hit(&sidecar, "a").await.unwrap(), "ok", "{name}");
        }
    }
}

#[tokio::test]
async fn any_other_certificate_is_refused_and_doctor_says_what_to_do() {
    let named = Certificate::by_openssl("localhost", None).await;
    let twin = Certificate::by_openssl("localhost", None).await;
    let unfit = [
        Certificate::by_openssl("other", None).await,
        Certificate::by_openssl("localhost", Some("subjectAltName=DNS:other")).await,
        Certificate::by_openssl("localhost", Some("extendedKeyUsage=clientAuth")).await,
        Certificate::valid_in(2001),
        Certificate::valid_in(2999),
    ];
    for (shown, trusted) in unfit.iter().zip(&unfit).chain([(&twin, &named)]) {
        let (url, trust) = (shown.serve("localhost").await, [("SSL_CERT_FILE", &*trusted.file)]);
        let sidecar = serve(&url, &trust).await;
        for door in DOORS {
            assert_says(&door.write(&sidecar).await.unwrap_err(), &["certificate"]);
        }
        assert_says(&doctor("backend", &url, &trust).await, &["FAULT", "mend: set SSL_CERT_FILE"]);
    }
}
