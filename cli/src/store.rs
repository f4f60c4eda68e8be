//! The options that say where a server's data is, which `serve`, `fsck` and `restore` share.

use std::path::PathBuf;

use farwalk_server::Config;

#[derive(clap::Args)]
pub(crate) struct StoreOptions {
    /// The data folder [default: ~/.local/share/farwalk/store]
    #[arg(long, env = "FARWALK_DATA", value_name = "DIR")]
    data: Option<PathBuf>,

    /// Keep metadata in PostgreSQL, which several servers can share; needs --blobs
    #[arg(long, env = "FARWALK_META", hide_env_values = true, value_name = "postgres://...")]
    meta: Option<String>,

    /// Keep file contents in this bucket or directory
    #[arg(long, env = "FARWALK_BLOBS", hide_env_values = true, value_name = "s3://...|file://...")]
    blobs: Option<String>,

    /// The server's configuration file; options given here override it
    #[arg(long, env = "FARWALK_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
}

impl StoreOptions {
    pub(crate) fn config(&self) -> Result<Config, farwalk_server::Error> {
        let mut config = self.config.as_ref().map(Config::from_file).transpose()?.unwrap_or_default();
        if let Some(data) = &self.data {
            config = config.data(data);
        }
        if let Some(url) = &self.meta {
            config = config.meta(url)?;
        }
        if let Some(url) = &self.blobs {
            config = config.blobs(url)?;
        }
        Ok(config)
    }
}
