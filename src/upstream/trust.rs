//! Decides which servers' certificates are trusted. A certificate is trusted if an authority in the
//! system's store has signed it, or if it is in that store itself.
//!
//! The second rule is for self-signed certificates. `openssl req -x509` marks one as an
//! authority's, and names its host only in the common name. The usual verifier rejects such a
//! certificate from a server, even if the user has put it in the store.

use std::{io, sync::Arc};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use x509_cert::{
    Certificate, TbsCertificate,
    der::{
        Decode,
        oid::db::{rfc4519::COMMON_NAME, rfc5280::ID_KP_SERVER_AUTH},
    },
    ext::pkix::{ExtendedKeyUsage, SubjectAltName},
};

#[derive(Debug, thiserror::Error)]
#[error("cannot load the certificates to trust (SSL_CERT_FILE, or else the system's): {0}")]
pub struct TlsError(io::Error);

#[derive(Debug)]
struct Verifier {
    web: Arc<WebPkiServerVerifier>,
    store: Vec<CertificateDer<'static>>,
}

/// The cryptography behind every TLS connection.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds in seconds")]
pub fn crypto() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Builds a TLS configuration that trusts the system's store. If `SSL_CERT_FILE` or `SSL_CERT_DIR`
/// is set, it trusts those certificates instead.
pub fn system() -> Result<ClientConfig, TlsError> {
    let (found, provider) = (rustls_native_certs::load_native_certs(), Arc::new(crypto()));
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(found.certs.iter().cloned());
    let web = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone()).build();
    let web = web.map_err(|_| match found.errors.into_iter().next() {
        Some(error) => TlsError(io::Error::other(error)),
        None => TlsError(io::Error::other("none was found")),
    })?;
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| TlsError(io::Error::other(error)))?;
    let verifier = Arc::new(Verifier { web, store: found.certs });
    Ok(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.web.verify_server_cert(presented, chain, name, ocsp, now).or_else(|refusal| match self
            .store
            .contains(presented)
        {
            true => check_stored(presented, name, now),
            false => Err(refusal),
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.web.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.web.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.web.supported_verify_schemes()
    }
}

/// Checks a certificate that is itself in the store. It needs no issuer, but it must still be in
/// date, meant for a server, and for this host name.
fn check_stored(
    der: &CertificateDer<'_>,
    name: &ServerName<'_>,
    now: UnixTime,
) -> Result<ServerCertVerified, Error> {
    let unreadable = |_| CertificateError::BadEncoding;
    let fields = Certificate::from_der(der).map_err(unreadable)?.tbs_certificate;
    if now.as_secs() < fields.validity.not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet.into());
    }
    if now.as_secs() > fields.validity.not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired.into());
    }
    let purposes = fields.get::<ExtendedKeyUsage>().map_err(unreadable)?;
    if purposes.is_some_and(|(_, purposes)| !purposes.0.contains(&ID_KP_SERVER_AUTH)) {
        return Err(CertificateError::InvalidPurpose.into());
    }
    if fields.get::<SubjectAltName>().map_err(unreadable)?.is_some() {
        verify_server_name(&ParsedCertificate::try_from(der)?, name)?;
    } else if !has_common_name(&fields, &name.to_str()) {
        return Err(CertificateError::NotValidForName.into());
    }
    Ok(ServerCertVerified::assertion())
}

fn has_common_name(fields: &TbsCertificate, host: &str) -> bool {
    let parent = host.split_once('.').map(|(_, parent)| parent);
    // As in curl, a wildcard matches only the first label, and only in a name of at least three
    // labels.
    let parent = parent.filter(|it| it.contains('.') && host.parse::<std::net::IpAddr>().is_err());
    let names = [Some(host.to_owned()), parent.map(|parent| format!("*.{parent}"))];
    let attributes = fields.subject.0.iter().flat_map(|part| part.0.iter());
    attributes.filter(|attribute| attribute.oid == COMMON_NAME).any(|common| {
        names.iter().flatten().any(|it| common.value.value().eq_ignore_ascii_case(it.as_bytes()))
    })
}
