//! The settings of a store that is not all in the data folder. See docs/cluster.md.

use super::Config;
use crate::Error;

impl Config {
    /// Keeps all metadata in the PostgreSQL database at this `postgres://` URL, which several
    /// servers may share. It needs [`blobs`](Self::blobs), and the data folder is then not used.
    pub fn meta(self, url: &str) -> Result<Self, Error> {
        Ok(Self { meta: Some(url.parse().map_err(|error| unusable("meta", &error))?), ..self })
    }

    /// Keeps file contents at this `s3://` or `file://` URL.
    pub fn blobs(self, url: &str) -> Result<Self, Error> {
        Ok(Self { blobs: Some(url.parse().map_err(|error| unusable("blobs", &error))?), ..self })
    }

    /// Sets the `HOST:PORT` to which other servers send this one's clients. The default is the
    /// address that it listens on.
    pub fn advertise(self, address: &str) -> Result<Self, Error> {
        let is_host = |host: &str| match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(literal) => literal.parse::<std::net::Ipv6Addr>().is_ok(),
            None => !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)),
        };
        match address.rsplit_once(':') {
            Some((host, port)) if is_host(host) && port.parse::<std::num::NonZeroU16>().is_ok() => {
                Ok(Self { advertise: Some(address.into()), ..self })
            }
            _ => Err(Error::config("the address to advertise must be HOST:PORT, such as files1.example.org:7049")),
        }
    }

    /// Fails if other servers would have nowhere to send this one's clients.
    pub(crate) fn check_address(&self) -> Result<(), Error> {
        if self.meta.is_some() && self.advertise.is_none() && self.listen.ip().is_unspecified() {
            let advice = "name the one that clients should use with --advertise HOST:PORT";
            return Err(Error::config(format_args!("this server listens on every address; {advice}")));
        }
        Ok(())
    }
}

fn unusable(setting: &str, error: &farwalk_namei::Error) -> Error {
    Error::config(format_args!("the {setting} URL is not valid: {}", error.detail().unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shared_server_that_listens_everywhere_must_advertise_a_host_and_a_port() {
        let config = Config::default().listen(([0, 0, 0, 0], 7049).into()).meta("postgres://localhost/files").unwrap();
        assert!(config.check_address().is_err());
        for good in ["files-1.example.org:7049", "10.0.0.1:1", "[::1]:7049"] {
            assert!(config.clone().advertise(good).unwrap().check_address().is_ok(), "{good}");
        }
        for bad in ["files", ":7049", "files:0", "::1", "a,b:1", "http://files:1"] {
            assert!(config.clone().advertise(bad).is_err(), "{bad}");
        }
    }
}
