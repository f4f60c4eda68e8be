//! The options that any command takes, before or after its name.

use std::{path::PathBuf, time::Duration};

use clap::builder::FalseyValueParser;
use farwalk_client::{Builder, Client, Credentials};

use crate::failure::{Failure, Outcome};

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub(crate) struct Globals {
    /// The server, as HOST or HOST:PORT; several are tried in turn [default: 127.0.0.1:7049]
    #[arg(long, global = true, env = "FARWALK_SERVER", value_name = "ADDR[,ADDR...]")]
    server: Option<String>,

    /// The export, if there is more than one
    #[arg(long, global = true, env = "FARWALK_EXPORT", value_name = "NAME")]
    export: Option<String>,

    /// Act as this user, if the server allows it [default: yourself]
    #[arg(long = "as", global = true, env = "FARWALK_AS", value_name = "UID:GID[,GID...]")]
    user: Option<Credentials>,

    /// Print JSON, one object a line
    #[arg(long, global = true, env = "FARWALK_JSON", value_parser = FalseyValueParser::new())]
    pub(crate) json: bool,

    /// The file that holds the local token [default: ~/.config/farwalk/token]
    #[arg(long, global = true, env = "FARWALK_TOKEN_FILE", value_name = "FILE")]
    pub(crate) token_file: Option<PathBuf>,

    /// The file that names the server and this client's certificate [default: ~/.config/farwalk/client.toml]
    #[arg(long, global = true, env = "FARWALK_CLIENT_CONFIG", value_name = "FILE")]
    client_config: Option<PathBuf>,

    /// How long to wait for a lost connection to come back [default: 30]
    #[arg(long, global = true, env = "FARWALK_TIMEOUT", value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,
}

impl Globals {
    /// The client that these options describe. Every command that uses a server starts here.
    pub(crate) fn builder(&self) -> Outcome<Builder> {
        let mut builder = Client::builder();
        if let Some(server) = &self.server {
            builder = builder.server(server);
        }
        if let Some(export) = &self.export {
            builder = builder.export(export);
        }
        if let Some(user) = &self.user {
            builder = builder.user(user.clone());
        }
        if let Some(file) = &self.token_file {
            builder = builder.token_file(file);
        }
        if let Some(timeout) = self.timeout {
            builder = builder.timeout(timeout);
        }
        let completed = match &self.client_config {
            Some(file) => builder.config_file(file),
            None => builder.user_config(),
        };
        completed.map_err(|error| Failure::usage(error.detail().unwrap_or_default()))
    }
}

/// Parses a number of seconds, which may have a fraction.
pub(crate) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let parsed = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    parsed.ok_or("expected a number of seconds, such as 5 or 0.5")
}
