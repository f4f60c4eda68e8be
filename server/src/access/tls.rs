//! The server's certificate, and the CAs that it trusts for clients.

use std::sync::Arc;

use farwalk_proto::tls::{self, Summary};
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, UnixTime},
    server::{NoServerSessionStorage, WebPkiClientVerifier, danger::ClientCertVerifier},
    sign::SingleCertAndKey,
};
use tokio_rustls::TlsAcceptor;

use super::peer::Certificate;
use crate::config::TlsFiles;

pub(super) struct Tls {
    pub(super) acceptor: TlsAcceptor,
    /// Of the server's own certificate.
    pub(super) summary: Summary,
    verifier: Arc<dyn ClientCertVerifier>,
}

impl Tls {
    /// Reads the files, which blocks.
    pub(super) fn load(files: &TlsFiles) -> Result<Self, String> {
        let (identity, summary) = tls::identity(&files.cert, &files.key)?;
        let roots = Arc::new(tls::authorities(&files.client_ca)?);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots, tls::provider());
        let verifier = verifier.build().map_err(|error| error.to_string())?;
        let mut config = ServerConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        config.alpn_protocols = vec![tls::ALPN.into()];
        // A resumed session would skip the check of the client's certificate.
        (config.session_storage, config.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);
        Ok(Self { acceptor: Arc::new(config).into(), summary, verifier })
    }

    /// Whether a certificate that was accepted earlier would be accepted now.
    pub(super) fn trusts(&self, certificate: &Certificate) -> bool {
        let verify = |(leaf, rest)| self.verifier.verify_client_cert(leaf, rest, UnixTime::now()).is_ok();
        certificate.chain.split_first().is_some_and(verify)
    }
}

impl Certificate {
    /// `chain` comes from a finished handshake.
    pub(crate) fn new(chain: &[CertificateDer<'static>]) -> Option<Self> {
        Some(Self { summary: Summary::of(chain.first()?)?, chain: chain.into() })
    }
}
