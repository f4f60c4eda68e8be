//! The client's configuration file. See docs/configuration.md.

use std::{
    net::IpAddr,
    path::{Path, PathBuf},
};

use farwalk_namei::Errno;
use farwalk_proto::document::{Document, Mistake, Spanned};
use serde::Deserialize;

use crate::{Builder, Error, Result, Tls, link::split};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    server: Option<Spanned<String>>,
    export: Option<String>,
    token_file: Option<Spanned<PathBuf>>,
    tls: Option<TlsTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `cert`, `key` and `ca`")]
struct TlsTable {
    cert: Spanned<PathBuf>,
    key: Spanned<PathBuf>,
    ca: Spanned<PathBuf>,
    server_name: Option<String>,
}

impl Builder {
    /// Takes the settings that have not been given so far from a configuration file. A mistake in
    /// it is `EINVAL`, with its line in the error's [`detail`](Error::detail). This blocks.
    pub fn config_file(self, path: impl AsRef<Path>) -> Result<Self> {
        Ok(self.or(read(path.as_ref())?))
    }

    /// As [`config_file`](Self::config_file), with `~/.config/farwalk/client.toml` if it exists.
    /// A file that is for other machines does not apply to servers on loopback.
    pub fn user_config(self) -> Result<Self> {
        let path = farwalk_proto::token::config_folder().map(|folder| folder.join("client.toml"));
        let Some(path) = path.filter(|path| path.exists()) else { return Ok(self) };
        let file = read(&path)?;
        let is_remote = !file.servers.is_empty() && !file.servers.iter().any(|server| is_loopback(server));
        let wants_local = !self.servers.is_empty() && self.servers.iter().all(|server| is_loopback(server));
        Ok(if is_remote && wants_local { self } else { self.or(file) })
    }

    fn or(self, file: Self) -> Self {
        Self {
            servers: if self.servers.is_empty() { file.servers } else { self.servers },
            export: self.export.or(file.export),
            token_file: self.token_file.or(file.token_file),
            tls: self.tls.or(file.tls),
            ..self
        }
    }
}

fn is_loopback(address: &str) -> bool {
    split(address).is_ok_and(|(host, _)| host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback()))
}

fn read(path: &Path) -> Result<Builder> {
    Document::read(path).and_then(|document| parse(&document)).map_err(|mistake| Error::new(Errno::EINVAL, mistake))
}

fn parse(document: &Document) -> Result<Builder, Mistake> {
    let (file, mut builder) = (document.parse::<File>()?, Builder::new());
    if let Some(server) = &file.server {
        builder = builder.server(server.get_ref());
        if builder.servers.is_empty() || builder.servers.iter().any(|address| split(address).is_err()) {
            return Err(document.mistake(server.span(), "write HOST or HOST:PORT, or several with commas between"));
        }
    }
    builder.export = file.export;
    builder.token_file = file.token_file.map(|token| document.path(&token)).transpose()?;
    if let Some(TlsTable { cert, key, ca, server_name }) = file.tls {
        // The files are read again later, when the working directory may be another.
        let file = |value| document.file(value).map(|path| std::path::absolute(&path).unwrap_or(path));
        let mut tls = Tls::new(file(&cert)?, file(&key)?, file(&ca)?);
        tls.server_name = server_name;
        builder.tls = Some(tls);
    }
    Ok(builder)
}
