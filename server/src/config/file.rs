//! The configuration file: its top level, and its exports. See docs/configuration.md.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use farwalk_namei::walk::Limits;
use farwalk_proto::document::{Document, Mistake, Spanned};
use serde::Deserialize;

use super::{
    Config, ExportConfig, Quotas, TlsFiles,
    mounts::{self, Mount},
    rules::{self, Allow},
};
use crate::Error;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    listen: Option<Spanned<String>>,
    data: Option<Spanned<PathBuf>>,
    meta: Option<Spanned<String>>,
    blobs: Option<Spanned<String>>,
    advertise: Option<Spanned<String>>,
    token_file: Option<Spanned<PathBuf>>,
    tls: Option<Tls>,
    metrics: Option<Spanned<String>>,
    audit_log: Option<Spanned<PathBuf>>,
    cache_mib: Option<Spanned<i64>>,
    lease_ms: Option<Spanned<i64>>,
    limits: Option<LimitsTable>,
    #[serde(default)]
    export: BTreeMap<Spanned<String>, Export>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `cert`, `key` and `client_ca`")]
struct Tls {
    cert: Spanned<PathBuf>,
    key: Spanned<PathBuf>,
    client_ca: Spanned<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, as under [limits]")]
struct LimitsTable {
    connections: Option<Spanned<i64>>,
    connections_per_client: Option<Spanned<i64>>,
    calls_per_client: Option<Spanned<i64>>,
    watches_per_client: Option<Spanned<i64>>,
    backups: Option<Spanned<i64>>,
    handshake_ms: Option<Spanned<i64>>,
    idle_ms: Option<Spanned<i64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `mounts`, as under [export.NAME]")]
struct Export {
    mounts: Spanned<Vec<Spanned<Mount>>>,
    #[serde(default)]
    allow: Vec<Spanned<Allow>>,
    max_path: Option<Spanned<i64>>,
    max_links: Option<Spanned<i64>>,
}

impl Config {
    /// Reads a configuration file. Paths in it are relative to the file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        Document::read(path.as_ref()).and_then(|document| parse(&document)).map_err(Error::config)
    }
}

fn parse(document: &Document) -> Result<Config, Mistake> {
    let file: File = document.parse()?;
    let path = |value: &Option<_>| value.as_ref().map(|value| document.path(value)).transpose();
    let mut config = Config::default();
    config.listen = address(document, &file.listen)?.unwrap_or(config.listen);
    config.data = path(&file.data)?;
    let apply = |config, value: &Option<Spanned<String>>, set: fn(Config, &str) -> Result<Config, Error>| match value {
        Some(value) => set(config, value.get_ref()).map_err(|error| document.mistake(value.span(), error)),
        None => Ok(config),
    };
    config = apply(config, &file.meta, Config::meta)?;
    config = apply(config, &file.blobs, Config::blobs)?;
    config = apply(config, &file.advertise, Config::advertise)?;
    config.token_file = path(&file.token_file)?;
    config.tls = file.tls.map(|tls| tls.check(document)).transpose()?;
    config.metrics = address(document, &file.metrics)?;
    config.audit_log = path(&file.audit_log)?;
    if let Some(mib) = document.number(&file.cache_mib, 1..=1 << 20)? {
        config = config.cache_bytes(u64::from(mib) << 20);
    }
    if let Some(ms) = document.number(&file.lease_ms, 100..=60_000)? {
        config = config.lease_term(Duration::from_millis(ms.into()));
    }
    if let Some(limits) = file.limits {
        config.quotas = limits.check(document)?;
    }
    if !file.export.is_empty() {
        let check = |(name, export): (_, &Export)| Ok((mounts::name(document, name)?, export.check(document)?));
        config.exports = file.export.iter().map(check).collect::<Result<_, _>>()?;
        let written = file.export.values().flat_map(|export| export.mounts.get_ref());
        let checked = config.exports.values().flat_map(|export| &export.mounts);
        mounts::check_together(document, &written.map(Spanned::span).zip(checked).collect::<Vec<_>>())?;
    }
    Ok(config)
}

fn address(document: &Document, value: &Option<Spanned<String>>) -> Result<Option<SocketAddr>, Mistake> {
    let Some(value) = value else { return Ok(None) };
    let text = value.get_ref();
    text.replacen("localhost:", "127.0.0.1:", 1).parse().map(Some).map_err(|_| {
        let port = farwalk_proto::DEFAULT_PORT;
        let example = SocketAddr::new(text.parse().unwrap_or(IpAddr::from([127, 0, 0, 1])), port);
        document.mistake(value.span(), format_args!("this is not an IP address with a port, such as \"{example}\""))
    })
}

impl Tls {
    fn check(&self, document: &Document) -> Result<TlsFiles, Mistake> {
        Ok(TlsFiles {
            cert: document.file(&self.cert)?,
            key: document.file(&self.key)?,
            client_ca: document.file(&self.client_ca)?,
        })
    }
}

impl LimitsTable {
    fn check(&self, document: &Document) -> Result<Quotas, Mistake> {
        let count = |value, default| Ok(document.number(value, 1..=1 << 20)?.map_or(default, |count| count as usize));
        let time = |value, default| {
            Ok(document.number(value, 100..=86_400_000)?.map_or(default, |ms| Duration::from_millis(ms.into())))
        };
        let default = Quotas::default();
        Ok(Quotas {
            connections: count(&self.connections, default.connections)?,
            connections_per_client: count(&self.connections_per_client, default.connections_per_client)?,
            calls_per_client: count(&self.calls_per_client, default.calls_per_client)?,
            watches_per_client: count(&self.watches_per_client, default.watches_per_client)?,
            backups: count(&self.backups, default.backups)?,
            handshake: time(&self.handshake_ms, default.handshake)?,
            idle: time(&self.idle_ms, default.idle)?,
        })
    }
}

impl Export {
    fn check(&self, document: &Document) -> Result<ExportConfig, Mistake> {
        let limits = Limits {
            max_path: document.number(&self.max_path, 1..=Limits::LINUX.max_path)?.unwrap_or(Limits::BSD.max_path),
            max_links: document.number(&self.max_links, 0..=Limits::LINUX.max_links)?.unwrap_or(Limits::BSD.max_links),
        };
        Ok(ExportConfig {
            mounts: mounts::check_table(document, &self.mounts)?,
            allow: rules::check_all(document, &self.allow)?,
            limits,
        })
    }
}
