//! What both ends of a TLS connection need: their PEM files, and words for a bad certificate.
//!
//! Failures are messages for people. Everything that reads a file blocks.

use std::{path::Path, sync::Arc};

use jiff::Timestamp;
use rustls::{
    CertificateError, RootCertStore,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
    sign::CertifiedKey,
};
use x509_parser::{
    prelude::{FromDer, GeneralName, X509Certificate},
    x509::X509Version,
};

use crate::document::{decode, shown};

/// The application protocol, as gRPC requires it to be negotiated.
pub const ALPN: &[u8] = b"h2";

/// The cryptography in use. It is passed explicitly, since the process's default is the program's.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, as docs/security.md says")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn read(path: &Path) -> Result<String, String> {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", shown(path)))?;
    decode(&bytes).map_err(|_| format!("{} is not PEM text; convert it with openssl's `-inform der`", shown(path)))
}

/// The certificates in a PEM file. There is at least one.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(read(path)?.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err(format!("{} holds no certificate", shown(path))),
        found => found.map_err(|error| format!("{} is damaged: {error}", shown(path))),
    }
}

/// The CAs in a PEM file.
pub fn authorities(path: &Path) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate).map_err(|error| format!("{} is not a usable CA: {error}", shown(path)))?;
    }
    Ok(roots)
}

/// A certificate, followed by any that lead from it to the CA, and its key.
pub fn identity(certificate: &Path, key: &Path) -> Result<(CertifiedKey, Summary), String> {
    let (chain, text) = (certificates(certificate)?, read(key)?);
    let (certificate, key) = (shown(certificate), shown(key));
    let (_, leaf) =
        X509Certificate::from_der(&chain[0]).map_err(|error| format!("{certificate} is damaged: {error}"))?;
    if leaf.version() != X509Version::V3 {
        return Err(format!(
            "{certificate} is an X.509 version 1 certificate, and version 3 is needed; openssl makes one if it is \
             given an extension: pass `-addext subjectAltName=DNS:NAME` to `req`, and `-copy_extensions copy` to `x509`"
        ));
    }
    if leaf.is_ca() {
        return Err(format!(
            "the first certificate in {certificate} is a CA's; put this machine's own first, or make it with \
             `-addext basicConstraints=CA:FALSE`"
        ));
    }
    if text.contains("ENCRYPTED") {
        return Err(format!("{key} has a passphrase; write a copy without one with `openssl pkey`"));
    }
    let summary = Summary::from(&leaf);
    let secret = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| format!("{key} holds no private key"))?;
    let identity = CertifiedKey::from_der(chain, secret, &provider()).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => format!("{key} is not the key of the first certificate in {certificate}"),
        rustls::Error::InvalidCertificate(error) => format!("{certificate} {}", fault(&error)),
        _ => format!("{key} is not a supported key; use RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519"),
    })?;
    Ok((identity, summary))
}

/// Whose a certificate is, and for how long.
#[derive(Clone, Debug)]
pub struct Summary {
    /// Its common names, then its alternative DNS names.
    pub names: Vec<String>,
    /// The last moment at which it is valid.
    pub expires: Timestamp,
}

impl Summary {
    /// `None` if the certificate cannot be parsed.
    pub fn of(certificate: &CertificateDer<'_>) -> Option<Self> {
        X509Certificate::from_der(certificate).ok().map(|(_, parsed)| Self::from(&parsed))
    }

    fn from(certificate: &X509Certificate<'_>) -> Self {
        let common = certificate.subject().iter_common_name().filter_map(|name| name.as_str().ok());
        let alternative = certificate.subject_alternative_name().ok().flatten();
        let alternative = alternative.iter().flat_map(|names| &names.value.general_names);
        let dns = alternative.filter_map(|name| if let GeneralName::DNSName(name) = name { Some(*name) } else { None });
        let mut names: Vec<_> = common.chain(dns).map(String::from).collect();
        names.dedup();
        let expires = Timestamp::from_second(certificate.validity().not_after.timestamp());
        Self { names, expires: expires.unwrap_or(Timestamp::MAX) }
    }

    /// Whether it is past its last moment, by this machine's clock.
    pub fn has_expired(&self) -> bool {
        self.expires < Timestamp::now()
    }
}

/// What is wrong with a certificate, as words that follow "the certificate".
pub fn fault(error: &CertificateError) -> String {
    use CertificateError::*;
    let date = |time: &UnixTime| Timestamp::from_second(time.as_secs() as i64).unwrap_or(Timestamp::MAX);
    match error {
        ExpiredContext { not_after, .. } => format!("expired at {}", date(not_after)),
        NotValidYetContext { not_before, .. } => {
            format!("is not valid until {}; check both machines' clocks", date(not_before))
        }
        UnknownIssuer | BadSignature => "is not from the trusted CA".into(),
        NotValidForNameContext { expected, presented } if presented.is_empty() => {
            format!("is not for the name {}: it has no subjectAltName", expected.to_str())
        }
        NotValidForNameContext { expected, presented } => {
            // Each comes as `DnsName("…")` or `IpAddress(…)`.
            let bare = |name| str::split_once(name, '(').map_or(name, |(_, name)| name.trim_matches(['"', ')']));
            let names: Vec<_> = presented.iter().map(|name| bare(name.as_str())).collect();
            format!("is not for the name {}, only for {}", expected.to_str(), names.join(", "))
        }
        InvalidPurpose | InvalidPurposeContext { .. } => {
            "is for another purpose: a server's needs serverAuth, and a client's clientAuth".into()
        }
        other => format!("is not acceptable: {other}"),
    }
}
