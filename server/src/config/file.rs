//! The configuration file.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use farwalk_namei::{Credentials, IdentityMap, walk::Limits};
use serde::Deserialize;

use super::{Config, ExportConfig, MountConfig, Rule, Source};
use crate::Error;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    listen: Option<SocketAddr>,
    data: Option<PathBuf>,
    token_file: Option<PathBuf>,
    cache_mib: Option<u32>,
    lease_ms: Option<u32>,
    #[serde(default)]
    export: BTreeMap<String, Export>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Export {
    mounts: Vec<Mount>,
    #[serde(default)]
    allow: Vec<Allow>,
    max_path: Option<u32>,
    max_links: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Mount {
    at: String,
    volume: Option<String>,
    host: Option<PathBuf>,
    over: Option<Base>,
    #[serde(default)]
    read_only: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Base {
    Volume(String),
    Host(PathBuf),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Allow {
    name: String,
    uid: Option<u32>,
    #[serde(default)]
    gids: Vec<u32>,
    #[serde(default)]
    asserts_users: bool,
    squash_root: Option<bool>,
    #[serde(default)]
    read_only: bool,
    root: Option<String>,
    #[serde(default)]
    admin: bool,
}

impl Config {
    /// Reads a configuration file. Paths in it are relative to the file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let read = || parse(&std::fs::read_to_string(path).map_err(Error::config)?, path.parent().unwrap_or(path));
        read().map_err(|error| error.context(path.display()))
    }
}

fn parse(text: &str, folder: &Path) -> Result<Config, Error> {
    let file: File = toml::from_str(text).map_err(Error::config)?;
    let mut config = Config::default();
    config.listen = file.listen.unwrap_or(config.listen);
    config.data = file.data.map(|data| folder.join(data));
    config.token_file = file.token_file.map(|token| folder.join(token));
    if let Some(mib) = file.cache_mib {
        config = config.cache_bytes(u64::from(mib) << 20);
    }
    if let Some(ms) = file.lease_ms {
        config = config.lease_term(Duration::from_millis(ms.into()));
    }
    if !file.export.is_empty() {
        let exports = file.export.into_iter().map(|(name, export)| Ok((name, export.check(folder)?)));
        config.exports = exports.collect::<Result<_, Error>>()?;
    }
    super::unions::check(&config.exports)?;
    Ok(config)
}

impl Export {
    fn check(self, folder: &Path) -> Result<ExportConfig, Error> {
        let limits = Limits {
            max_path: self.max_path.unwrap_or(Limits::BSD.max_path),
            max_links: self.max_links.unwrap_or(Limits::BSD.max_links),
        };
        if limits.max_path > Limits::LINUX.max_path || limits.max_links > Limits::LINUX.max_links {
            return Err(Error::config("max_path is at most 4095, and max_links at most 40"));
        }
        Ok(ExportConfig {
            mounts: self.mounts.into_iter().map(|mount| mount.check(folder)).collect::<Result<_, _>>()?,
            allow: self.allow.into_iter().map(Allow::check).collect::<Result<_, _>>()?,
            limits,
        })
    }
}

impl Mount {
    fn check(self, folder: &Path) -> Result<MountConfig, Error> {
        let source = match (self.volume, self.host, self.over) {
            (Some(volume), None, None) => Source::Volume(volume),
            (None, Some(host), None) => Source::Host(folder.join(host)),
            (Some(volume), None, Some(Base::Volume(base))) => {
                Source::Union { volume, over: Source::Volume(base).into() }
            }
            (Some(volume), None, Some(Base::Host(base))) => {
                Source::Union { volume, over: Source::Host(folder.join(base)).into() }
            }
            _ => return Err(Error::config("a mount has a `host`, or a `volume` with an optional `over`")),
        };
        Ok(MountConfig { at: self.at, source, read_only: self.read_only })
    }
}

impl Allow {
    fn check(self) -> Result<Rule, Error> {
        let identity = match (self.uid, self.asserts_users) {
            (Some(uid), false) => {
                let gid = self.gids.first().copied().unwrap_or(Credentials::NOBODY.gid());
                IdentityMap::Fixed(Credentials::new(uid, gid).with_groups(self.gids.into_iter().skip(1)))
            }
            (None, true) if self.squash_root == Some(false) => IdentityMap::Trusted,
            (None, true) => IdentityMap::RootSquashed,
            _ => return Err(Error::config("a rule has either a `uid` or `asserts_users = true`")),
        };
        Ok(Rule { name: self.name, identity, read_only: self.read_only, root: self.root, admin: self.admin })
    }
}
