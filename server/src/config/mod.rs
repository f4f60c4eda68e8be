//! What a server serves, where, and to whom.

mod file;
mod mounts;
mod rules;
mod stores;

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr},
    os::unix::ffi::OsStrExt,
    path::PathBuf,
    time::Duration,
};

use etcetera::BaseStrategy;
use farwalk_fsstore::{BlobsUrl, engine::DatabaseUrl};
use farwalk_namei::{IdentityMap, walk::Limits};

use crate::Error;

/// The name of the export, and of the volume, of a server that has no others.
const DEFAULT_NAME: &str = "default";

/// A server's settings. The default serves one volume from the user's data folder, on loopback.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub(crate) listen: SocketAddr,
    pub(crate) data: Option<PathBuf>,
    pub(crate) meta: Option<DatabaseUrl>,
    pub(crate) blobs: Option<BlobsUrl>,
    pub(crate) advertise: Option<String>,
    pub(crate) token_file: Option<PathBuf>,
    pub(crate) tls: Option<TlsFiles>,
    pub(crate) metrics: Option<SocketAddr>,
    pub(crate) audit_log: Option<PathBuf>,
    pub(crate) quotas: Quotas,
    pub(crate) cache_bytes: u64,
    pub(crate) term: Duration,
    pub(crate) read_only: bool,
    pub(crate) exports: BTreeMap<String, ExportConfig>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TlsFiles {
    pub(crate) cert: PathBuf,
    pub(crate) key: PathBuf,
    pub(crate) client_ca: PathBuf,
}

/// The file's `limits`. A client is all who share a certificate's name, or the local token.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Quotas {
    pub(crate) connections: usize,
    pub(crate) connections_per_client: usize,
    /// Unary calls in flight. A `Session` stream has a limit of its own.
    pub(crate) calls_per_client: usize,
    pub(crate) watches_per_client: usize,
    pub(crate) backups: usize,
    /// How long a connection may take to show its certificate or the token.
    pub(crate) handshake: Duration,
    /// How long it may then go with no call open.
    pub(crate) idle: Duration,
}

impl Default for Quotas {
    fn default() -> Self {
        Self {
            connections: 8192,
            connections_per_client: 2048,
            calls_per_client: 4096,
            watches_per_client: 1024,
            backups: 4,
            handshake: Duration::from_secs(10),
            idle: Duration::from_secs(600),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ExportConfig {
    pub(crate) mounts: Vec<MountConfig>,
    pub(crate) allow: Vec<Rule>,
    pub(crate) limits: Limits,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct MountConfig {
    pub(crate) at: String,
    pub(crate) source: Source,
    pub(crate) read_only: bool,
}

/// A file system. Mounts with equal sources share one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Source {
    Volume(String),
    Host(PathBuf),
    Union { volume: String, over: Box<Source> },
}

/// What the holder of a certificate may do in an export.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Rule {
    pub(crate) name: String,
    pub(crate) identity: IdentityMap,
    pub(crate) read_only: bool,
    /// The directory that the client is confined to.
    pub(crate) root: Option<String>,
    /// Whether the client may back up the whole store.
    pub(crate) admin: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, farwalk_proto::DEFAULT_PORT).into(),
            data: None,
            meta: None,
            blobs: None,
            advertise: None,
            token_file: None,
            tls: None,
            metrics: None,
            audit_log: None,
            quotas: Quotas::default(),
            cache_bytes: 256 << 20,
            term: Duration::from_secs(5),
            read_only: false,
            exports: sole_export(Source::Volume(DEFAULT_NAME.into())),
        }
    }
}

fn sole_export(source: Source) -> BTreeMap<String, ExportConfig> {
    let mounts = vec![MountConfig { at: "/".into(), source, read_only: false }];
    [(DEFAULT_NAME.into(), ExportConfig { mounts, allow: Vec::new(), limits: Limits::BSD })].into()
}

impl Config {
    /// Listens on this address. Port 0 picks a free port.
    #[must_use]
    pub fn listen(self, address: SocketAddr) -> Self {
        Self { listen: address, ..self }
    }

    /// Keeps volumes and the server's own state in this folder.
    #[must_use]
    pub fn data(self, folder: impl Into<PathBuf>) -> Self {
        Self { data: Some(folder.into()), ..self }
    }

    /// Serves this existing directory as the only export.
    #[must_use]
    pub fn directory(self, directory: impl Into<PathBuf>) -> Self {
        Self { exports: sole_export(Source::Host(directory.into())), ..self }
    }

    /// Refuses every change, in every export.
    #[must_use]
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }

    /// Keeps the local token in this file, not in the user's configuration folder.
    #[must_use]
    pub fn token_file(self, file: impl Into<PathBuf>) -> Self {
        Self { token_file: Some(file.into()), ..self }
    }

    /// Serves `/metrics` and `/healthz` over plain HTTP at this address.
    #[must_use]
    pub fn metrics(self, address: SocketAddr) -> Self {
        Self { metrics: Some(address), ..self }
    }

    /// Appends a record of each change and each refusal to this file.
    #[must_use]
    pub fn audit_log(self, file: impl Into<PathBuf>) -> Self {
        Self { audit_log: Some(file.into()), ..self }
    }

    /// Bounds the server's caches together. The default is 256 MiB.
    #[must_use]
    pub fn cache_bytes(self, bytes: u64) -> Self {
        Self { cache_bytes: bytes.max(1 << 20), ..self }
    }

    /// Sets how long leases and locks outlast a silent client, from 0.1 to 60 s. The default is 5 s.
    #[must_use]
    pub fn lease_term(self, term: Duration) -> Self {
        Self { term: term.clamp(Duration::from_millis(100), Duration::from_secs(60)), ..self }
    }

    /// The folder that the server keeps its data in.
    pub fn data_folder(&self) -> Result<PathBuf, Error> {
        if let Some(folder) = &self.data {
            return Ok(folder.clone());
        }
        let homeless = |_| Error::config("this user has no home folder; choose a data folder with --data");
        let base = etcetera::choose_base_strategy().map_err(homeless)?.data_dir().join("farwalk");
        // Servers of different directories must be able to run side by side.
        Ok(match self.exports.values().flat_map(|export| &export.mounts).collect::<Vec<_>>()[..] {
            [MountConfig { source: Source::Host(directory), .. }] => {
                let directory = directory.canonicalize().unwrap_or_else(|_| directory.clone());
                let digest = siphasher::sip::SipHasher24::new().hash(directory.as_os_str().as_bytes());
                base.join(format!("directory-{digest:016x}"))
            }
            _ => base.join("store"),
        })
    }
}
