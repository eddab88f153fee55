//! Loads the certificate and key with which the sidecar serves TLS.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustls::{
    ServerConfig,
    pki_types::{
        CertificateDer, PrivateKeyDer,
        pem::{self, PemObject},
    },
};
use tokio_rustls::TlsAcceptor;

use crate::{
    config::{Settings, read_text},
    upstream::crypto,
};

const CERT: &str = "CSTP_QUERY_CACHE_TLS_CERT";
const KEY: &str = "CSTP_QUERY_CACHE_TLS_KEY";

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("{given} is set without {missing}; TLS needs both")]
    Half { given: &'static str, missing: &'static str },
    #[error("{name}: {problem}")]
    File { name: &'static str, problem: String },
    #[error("the key in {} ({KEY}) does not work with the certificate in {} ({CERT}): {cause}", key.display(), cert.display())]
    Pair { cert: PathBuf, key: PathBuf, cause: rustls::Error },
}

/// Returns `None` if the settings do not ask for TLS.
pub fn acceptor(settings: &Settings) -> Result<Option<TlsAcceptor>, TlsError> {
    let (cert, key) = match (&settings.tls_cert, &settings.tls_key) {
        (Some(cert), Some(key)) => (cert, key),
        (None, None) => return Ok(None),
        (Some(_), None) => return Err(TlsError::Half { given: CERT, missing: KEY }),
        (None, Some(_)) => return Err(TlsError::Half { given: KEY, missing: CERT }),
    };
    let chain = certificates(cert)?;
    let secret = read_pem(KEY, key, "unencrypted private key", PrivateKeyDer::from_pem_slice)?;
    let mut config = ServerConfig::builder_with_provider(Arc::new(crypto()))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
        .map_err(|cause| TlsError::Pair { cert: cert.clone(), key: key.clone(), cause })?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Some(Arc::new(config).into()))
}

/// Reads the chain of certificates in a PEM file, which starts with the sidecar's own. It is an
/// error if there are none.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    read_pem(CERT, path, "certificate", |text| {
        let chain = CertificateDer::pem_slice_iter(text).collect::<Result<Vec<_>, _>>()?;
        if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) }
    })
}

fn read_pem<T>(
    name: &'static str,
    path: &Path,
    what: &str,
    parse: impl Fn(&[u8]) -> Result<T, pem::Error>,
) -> Result<T, TlsError> {
    let fault = |problem: &dyn Display| TlsError::File { name, problem: problem.to_string() };
    let text = read_text(path).map_err(|error| fault(&error))?;
    // Do not pass on the parser's error, because it may quote a line of the private key.
    parse(text.as_bytes())
        .map_err(|_| fault(&format_args!("{} holds no {what} in PEM form", path.display())))
}
