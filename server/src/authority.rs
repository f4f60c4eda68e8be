//! A small certificate authority that lives in a folder.

use std::{
    fs, io,
    io::Write,
    net::{IpAddr, SocketAddr},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use farwalk_fsstore::{Store, VolumeOptions};
use farwalk_namei::Escaped;
use farwalk_proto::{DEFAULT_PORT, document::shown, tls};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PublicKeyData,
};
use rustls::pki_types::ServerName;
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::{Error, ErrorKind, access::token::random};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const CA_DAYS: u32 = 20 * 365;
const DEFAULT_DAYS: u32 = 2 * 365;
const PUBLIC: u32 = 0o644;
const SECRET: u32 = 0o600;

/// Makes the certificates of a server and its clients. Its calls block.
///
/// | file in the folder | holds |
/// |---|---|
/// | `ca.pem`, `ca.key` | the CA |
/// | `server.pem`, `server.key` | the server's certificate |
/// | `farwalk.toml` | a configuration for the server, to be edited |
/// | `clients/NAME/` | all that one client needs: `client.toml`, `client.pem`, `client.key` and `ca.pem` |
pub struct Authority {
    folder: PathBuf,
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
    days: u32,
}

impl Authority {
    /// Makes a CA in `folder`, which must not have one.
    pub fn create(folder: impl Into<PathBuf>) -> Result<Self, Error> {
        let folder = folder.into();
        let files = ["ca.key", "ca.pem", "server.key", "server.pem"].map(|name| folder.join(name));
        if let Some(taken) = files.iter().find(|file| file.exists()) {
            return Err(Error::config(format_args!(
                "{} exists already; add to that CA with `farwalk cert client` or `farwalk cert server`, or choose \
                 another folder with --dir",
                shown(taken)
            )));
        }
        // Two CAs of one name would make a wrong CA look like a forged signature.
        let name = format!("farwalk CA {:08x}", u32::from_be_bytes(random().map_err(failed)?));
        let (mut params, key) = (params(&name, Vec::new(), CA_DAYS)?, KeyPair::generate().map_err(failed)?);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let certificate = params.self_signed(&key).map_err(failed)?.pem();
        write(&folder.join("ca.key"), &key.serialize_pem(), SECRET)?;
        write(&folder.join("ca.pem"), &certificate, PUBLIC)?;
        Ok(Self { folder, certificate, issuer: Issuer::new(params, key), days: DEFAULT_DAYS })
    }

    /// Uses the CA that [`create`](Self::create) made in `folder`.
    pub fn open(folder: impl Into<PathBuf>) -> Result<Self, Error> {
        let folder = folder.into();
        let read = |name| {
            fs::read_to_string(folder.join(name)).map_err(|error| match error.kind() {
                io::ErrorKind::NotFound => Error::config(format_args!(
                    "there is no {name} in {}; make a CA with `farwalk cert init HOST`, or name its folder with --dir",
                    shown(&folder)
                )),
                _ => failed(error).context(format_args!("cannot read {}", shown(&folder.join(name)))),
            })
        };
        let (certificate, key) = (read("ca.pem")?, read("ca.key")?);
        let unusable = |cause: &dyn std::fmt::Display| {
            failed(cause).context(format_args!("cannot use the CA in {}", shown(&folder)))
        };
        let key = KeyPair::from_pem(&key).map_err(|error| unusable(&error))?;
        let chain = tls::certificates(&folder.join("ca.pem")).map_err(failed)?;
        if !X509Certificate::from_der(&chain[0])
            .is_ok_and(|(_, ca)| ca.public_key().raw == key.subject_public_key_info())
        {
            return Err(unusable(&"ca.key is not the key of ca.pem"));
        }
        let issuer = Issuer::from_ca_cert_der(&chain[0], key).map_err(|error| unusable(&error))?;
        Ok(Self { folder, certificate, issuer, days: DEFAULT_DAYS })
    }

    /// Sets how long the certificates that it makes are valid, up to 20 years. The default is two.
    #[must_use]
    pub fn valid_days(self, days: u32) -> Self {
        Self { days: days.min(CA_DAYS), ..self }
    }

    /// Fails unless `host` can be a name in a server's certificate.
    #[doc(hidden)]
    pub fn check_host(host: &str) -> Result<(), Error> {
        if ServerName::try_from(host).is_ok() && !host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified()) {
            return Ok(());
        }
        Err(Error::config("expected a host name or an IP address that clients can connect to, without a port"))
    }

    /// Fails unless `name` can be a client's.
    #[doc(hidden)]
    pub fn check_client(name: &str) -> Result<(), Error> {
        if Store::is_valid_name(name) && !name.starts_with('.') {
            return Ok(());
        }
        Err(Error::config("expected 1 to 64 of A-Z, a-z, 0-9, `.`, `_` and `-`, with no dot at the start"))
    }

    /// Makes or replaces the server's certificate, and returns its path. Clients that are certified
    /// later are set to connect to the first of `hosts`.
    pub fn certify_server(&self, hosts: &[impl AsRef<str>]) -> Result<PathBuf, Error> {
        let hosts: Vec<String> = hosts.iter().map(|host| host.as_ref().into()).collect();
        let first = hosts.first().cloned().unwrap_or_default();
        hosts.iter().chain([&first]).try_for_each(|host| Self::check_host(host).map_err(about(host)))?;
        self.certify(
            &self.folder.join("server"),
            params(&first, hosts, self.days)?,
            ExtendedKeyUsagePurpose::ServerAuth,
        )?;
        Ok(self.folder.join("server.pem"))
    }

    /// Makes or replaces a client's certificate, and returns the folder to give to that client.
    pub fn certify_client(&self, name: &str) -> Result<PathBuf, Error> {
        Self::check_client(name).map_err(about(name))?;
        let folder = self.folder.join("clients").join(name);
        self.certify(
            &folder.join("client"),
            params(name, Vec::new(), self.days)?,
            ExtendedKeyUsagePurpose::ClientAuth,
        )?;
        write(&folder.join("ca.pem"), &self.certificate, PUBLIC)?;
        let server = self.first_host().map(|host| match host.parse() {
            Ok(ip) => format!("server = \"{}\"\n", SocketAddr::new(ip, DEFAULT_PORT)),
            Err(_) => format!("server = \"{host}:{DEFAULT_PORT}\"\n"),
        });
        let tls = "tls = { cert = \"client.pem\", key = \"client.key\", ca = \"ca.pem\" }\n";
        write_unless_present(&folder.join("client.toml"), &(server.unwrap_or_default() + tls))?;
        Ok(folder)
    }

    /// Writes a configuration that lets `clients` use one volume, unless the folder has one, and
    /// returns its path.
    #[doc(hidden)]
    pub fn configure_server(&self, clients: &[impl AsRef<str>]) -> Result<PathBuf, Error> {
        let is_v6 = self.first_host().is_some_and(|host| host.contains(':'));
        let rules: String = clients.iter().map(|name| format!("  {},\n", Self::rule_for(name.as_ref()))).collect();
        let text = format!(
            "listen = \"{}:{DEFAULT_PORT}\"\n\
             tls = {{ cert = \"server.pem\", key = \"server.key\", client_ca = \"ca.pem\" }}\n\n\
             [export.default]\n\
             # To serve a directory that exists, write `host = \"/srv/files\"` in place of the volume.\n\
             mounts = [{{ at = \"/\", volume = \"default\" }}]\n\
             # The clients, by the names in their certificates, and who each acts as. SIGHUP reloads these.\n\
             allow = [\n{rules}]\n",
            if is_v6 { "[::]" } else { "0.0.0.0" },
        );
        let path = self.folder.join("farwalk.toml");
        write_unless_present(&path, &text).map(|()| path)
    }

    /// The `allow` rule that lets a client act as this process's user.
    #[doc(hidden)]
    pub fn rule_for(client: &str) -> String {
        let user = VolumeOptions::default().owner;
        format!("{{ name = {client:?}, uid = {}, gids = [{}] }}", user.uid(), user.gid())
    }

    fn first_host(&self) -> Option<String> {
        let chain = tls::certificates(&self.folder.join("server.pem")).ok()?;
        tls::Summary::of(&chain[0])?.names.into_iter().find(|name| Self::check_host(name).is_ok())
    }

    /// Each certificate has one purpose, so that a client cannot pose as the server.
    fn certify(
        &self,
        stem: &Path,
        mut params: CertificateParams,
        purpose: ExtendedKeyUsagePurpose,
    ) -> Result<(), Error> {
        (params.is_ca, params.use_authority_key_identifier_extension) = (IsCa::ExplicitNoCa, true);
        (params.key_usages, params.extended_key_usages) = (vec![KeyUsagePurpose::DigitalSignature], vec![purpose]);
        let key = KeyPair::generate().map_err(failed)?;
        let certificate = params.signed_by(&key, &self.issuer).map_err(failed)?;
        write(&stem.with_extension("key"), &key.serialize_pem(), SECRET)?;
        write(&stem.with_extension("pem"), &certificate.pem(), PUBLIC)
    }
}

/// Validity starts a day ago, for machines whose clocks are behind.
fn params(name: &str, hosts: Vec<String>, days: u32) -> Result<CertificateParams, Error> {
    let now = rcgen::date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed().map_err(failed)?;
    let mut params = CertificateParams::new(hosts).map_err(failed)?;
    (params.not_before, params.not_after) = (now - DAY, now + DAY * days);
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    Ok(params)
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Storage, cause)
}

fn about(name: &str) -> impl Fn(Error) -> Error {
    move |error| error.context(format_args!("'{}'", Escaped(name.as_bytes())))
}

/// Someone may have edited a file that is there.
fn write_unless_present(path: &Path, text: &str) -> Result<(), Error> {
    if path.exists() { Ok(()) } else { write(path, text, PUBLIC) }
}

/// Replaces a file whole, since a server may read it at any moment.
fn write(path: &Path, text: &str, mode: u32) -> Result<(), Error> {
    let replace = || {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
        let draft = path.with_extension(format!("{:x}", u64::from_be_bytes(random()?)));
        let mut file = fs::OpenOptions::new().write(true).create_new(true).mode(mode).open(&draft)?;
        let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
        written.and_then(|()| fs::rename(&draft, path)).inspect_err(|_| _ = fs::remove_file(&draft))
    };
    replace().map_err(|error| failed(error).context(format_args!("cannot write {}", shown(path))))
}
