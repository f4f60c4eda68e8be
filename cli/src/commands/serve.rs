//! `farwalk serve`.

use std::{
    io::{self, Write},
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    path::PathBuf,
};

use farwalk_server::Server;

use crate::{failure::Outcome, globals::Globals, logs, signals, store::StoreOptions};

const EXAMPLES: &str = "\
Examples:
  farwalk serve                          One volume, kept in your data folder
  farwalk serve ~/project --read-only    A directory that exists
  farwalk serve --config farwalk.toml    Several exports, TLS and access rules";

/// Run a server, until SIGINT or SIGTERM
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Serve {
    /// Export this directory in place of a volume
    #[arg(value_name = "DIR", conflicts_with = "config")]
    directory: Option<PathBuf>,

    #[command(flatten)]
    store: StoreOptions,

    /// The address to listen on; port 0 picks a free port [default: 127.0.0.1:7049]
    #[arg(long, env = "FARWALK_LISTEN", value_name = "ADDR", value_parser = address)]
    listen: Option<SocketAddr>,

    /// Refuse every change
    #[arg(long)]
    read_only: bool,
}

impl Serve {
    pub(crate) async fn run(self, globals: &Globals) -> Outcome {
        let mut config = self.store.config()?;
        if let Some(directory) = self.directory {
            config = config.directory(directory);
        }
        if let Some(address) = self.listen {
            config = config.listen(address);
        }
        if let Some(file) = &globals.token_file {
            config = config.token_file(file);
        }
        if self.read_only {
            config = config.read_only();
        }

        logs::start();
        let stop_requested = signals::stop_requested()?;
        let server = Server::bind(config).await?;
        // Scripts wait for this line, so it does not depend on how much is logged.
        let _ = io::stderr().write_all(format!("farwalk: listening on {}\n", server.local_addr()).as_bytes());
        Ok(server.run_until(stop_requested).await?)
    }
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    const DEFAULT_PORT: u16 = 7049;
    let without_port = text.parse::<IpAddr>().ok().map(|ip| SocketAddr::new(ip, DEFAULT_PORT));
    without_port.or_else(|| text.to_socket_addrs().ok()?.next()).ok_or("expected HOST:PORT, such as 127.0.0.1:7049")
}
