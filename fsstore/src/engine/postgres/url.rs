//! Where a PostgreSQL database is, and how to connect to it.

use std::{fmt, net::IpAddr, path::PathBuf, str::FromStr};

use farwalk_namei::{Errno, Error, Result};
use percent_encoding::percent_decode_str;
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use tokio_postgres::{
    Config,
    config::{Host, SslMode, TargetSessionAttrs},
};
use tokio_postgres_rustls::MakeRustlsConnect;

/// A `postgres://` URL. Neither it nor its errors ever print the password.
#[derive(Clone, PartialEq, Eq)]
pub struct DatabaseUrl {
    pub(super) config: Config,
    root_certificates: Option<PathBuf>,
}

fn invalid(why: impl fmt::Display) -> Error {
    Error::new(Errno::EINVAL, why)
}

impl FromStr for DatabaseUrl {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if !text.starts_with("postgres://") && !text.starts_with("postgresql://") {
            return Err(invalid("it must look like postgres://USER@HOST/DATABASE"));
        }
        // The rest of such a password would be taken for the host, and be printed.
        if text.matches('@').count() > 1 {
            return Err(invalid("write an @ in a name or a password as %40"));
        }
        let (user, place) = text.split_at(text.find('@').unwrap_or(0));
        let (place, query) = place.split_once('?').unwrap_or((place, ""));
        let (mut mode, mut root_certificates, mut others) = (None, None, Vec::new());
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            match parameter.split_once('=') {
                Some(("sslmode", "disable")) => mode = Some(SslMode::Disable),
                Some(("sslmode", "prefer")) => mode = Some(SslMode::Prefer),
                Some(("sslmode", "require" | "verify-ca" | "verify-full")) => mode = Some(SslMode::Require),
                Some(("sslrootcert", file)) => {
                    root_certificates = Some(PathBuf::from(&*percent_decode_str(file).decode_utf8_lossy()));
                }
                _ => others.push(parameter),
            }
        }
        let parsed = format!("{user}{place}?{}", others.join("&")).parse::<Config>();
        let mut config = parsed.map_err(|error| invalid(super::pool::explain(&error)))?;
        if config.get_hosts().is_empty() {
            return Err(invalid("it names no host"));
        }
        let is_private = root_certificates.is_none()
            && config.get_hosts().iter().all(is_local)
            && config.get_hostaddrs().iter().all(IpAddr::is_loopback);
        config.ssl_mode(mode.unwrap_or(if is_private { SslMode::Disable } else { SslMode::Require }));
        // A standby's answers would be stale.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        if config.get_application_name().is_none() {
            config.application_name("farwalk");
        }
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        Ok(Self { config, root_certificates })
    }
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback()),
        Host::Unix(_) => true,
    }
}

impl DatabaseUrl {
    /// What checks the server's certificate and name. It reads files.
    pub(super) fn tls(&self) -> Result<MakeRustlsConnect> {
        let builder = ClientConfig::builder_with_provider(crate::install_crypto());
        let mut roots = RootCertStore::empty();
        if let Some(file) = &self.root_certificates {
            let unusable = |why: &dyn fmt::Display| invalid(format_args!("sslrootcert {}: {why}", file.display()));
            let certificates = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
            if roots.add_parsable_certificates(certificates.map_err(|error| unusable(&error))?).0 == 0 {
                return Err(unusable(&"it holds no certificate"));
            }
        } else if self.config.get_ssl_mode() != SslMode::Disable {
            let native = MakeRustlsConnect::with_native_certs().map(|(tls, _)| tls);
            return native.map_err(|_| invalid("this system has no CA certificates; name some with sslrootcert=FILE"));
        }
        let builder = builder.with_safe_default_protocol_versions().map_err(invalid)?;
        Ok(MakeRustlsConnect::new(builder.with_root_certificates(roots).with_no_client_auth()))
    }
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("postgres://")?;
        for (index, host) in self.config.get_hosts().iter().enumerate() {
            f.write_str(if index > 0 { "," } else { "" })?;
            match host {
                Host::Tcp(name) => write!(f, "{name}")?,
                Host::Unix(folder) => write!(f, "{}", folder.display())?,
            }
            self.config.get_ports().get(index).map_or(Ok(()), |port| write!(f, ":{port}"))?;
        }
        write!(f, "/{}", self.config.get_dbname().unwrap_or_default())
    }
}

impl fmt::Debug for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_password_is_never_printed() {
        for text in ["postgres://me:hunter2?@db:1/files", "postgres://me@db:1/files?password=hunter2%3F"] {
            let url: DatabaseUrl = text.parse().unwrap();
            assert_eq!(url.config.get_password(), Some(&b"hunter2?"[..]));
            assert_eq!(format!("{url} {url:?}"), "postgres://db:1/files postgres://db:1/files");
        }
        for bad in ["mysql://me:hunter2@db", "postgres://me:a@hunter2@db", "postgres://me:hunter2@db?sslmode=maybe"] {
            assert!(!bad.parse::<DatabaseUrl>().unwrap_err().to_string().contains("hunter2"), "{bad}");
        }
    }

    #[test]
    fn tls_is_required_unless_the_database_is_local_or_the_url_says_otherwise() {
        for (text, mode) in [
            ("postgres://me@db/files", SslMode::Require),
            ("postgres://me@127.0.0.1,db/files", SslMode::Require),
            ("postgres://me@db/files?sslmode=disable", SslMode::Disable),
            ("postgres://me@localhost/files", SslMode::Disable),
            ("postgres:///files?host=/run/postgresql", SslMode::Disable),
            ("postgres://me@localhost/files?sslmode=verify-full", SslMode::Require),
            ("postgres://me@localhost/files?sslrootcert=ca.pem", SslMode::Require),
        ] {
            assert_eq!(text.parse::<DatabaseUrl>().unwrap().config.get_ssl_mode(), mode, "{text}");
        }
    }
}
