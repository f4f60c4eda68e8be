//! A client's certificate, and the CA that it trusts for servers.

use std::{path::PathBuf, sync::Arc};

use farwalk_proto::tls::{self, Summary};
use rustls::{ClientConfig, sign::SingleCertAndKey};

/// The PEM files that a client needs for TLS. They are read again for each connection, so a client
/// that runs for long picks up a renewed certificate.
///
/// ```no_run
/// # async fn example() -> farwalk_client::Result<()> {
/// use farwalk_client::{Client, Tls};
///
/// let tls = Tls::new("client.pem", "client.key", "ca.pem");
/// let client = Client::builder().server("files.example.org").tls(tls).connect().await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Tls {
    cert: PathBuf,
    key: PathBuf,
    ca: PathBuf,
    pub(crate) server_name: Option<String>,
}

impl Tls {
    /// `cert` holds this client's certificate, followed by any intermediate ones. `ca` holds the
    /// CAs that a server's certificate may come from; the system's are not trusted.
    pub fn new(cert: impl Into<PathBuf>, key: impl Into<PathBuf>, ca: impl Into<PathBuf>) -> Self {
        Self { cert: cert.into(), key: key.into(), ca: ca.into(), server_name: None }
    }

    /// Expects this name in the server's certificate, in place of the host that is connected to.
    pub fn server_name(self, name: impl Into<String>) -> Self {
        Self { server_name: Some(name.into()), ..self }
    }

    /// Reads the files, which blocks.
    pub(crate) fn load(&self) -> Result<(ClientConfig, Summary), String> {
        let (identity, summary) = tls::identity(&self.cert, &self.key)?;
        let mut config = ClientConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(tls::authorities(&self.ca)?)
            .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        config.alpn_protocols = vec![tls::ALPN.into()];
        Ok((config, summary))
    }
}
