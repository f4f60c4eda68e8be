//! `farwalk serve`.

use std::{
    io::{self, Write},
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    path::{Path, PathBuf},
};

use farwalk_client::Escaped;
use farwalk_server::{Config, Reloader, Server};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::Signal;

use crate::{
    failure::Outcome,
    globals::Globals,
    logs::{self, Format},
    signals,
    store::StoreOptions,
};

const EXAMPLES: &str = "\
Examples:
  farwalk serve                          One volume, kept in your data folder
  farwalk serve ~/project --read-only    A directory that exists
  farwalk serve --config farwalk.toml    Several exports, TLS and access rules";

/// Run a server, until SIGINT or SIGTERM; SIGHUP reloads certificates and rules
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

    /// With --meta: where other servers send this one's clients [default: the address listened on]
    #[arg(long, env = "FARWALK_ADVERTISE", value_name = "HOST:PORT")]
    advertise: Option<String>,

    /// Refuse every change
    #[arg(long)]
    read_only: bool,

    /// Serve Prometheus metrics and /healthz over plain HTTP, as at 127.0.0.1:9049
    #[arg(long, env = "FARWALK_METRICS", value_name = "ADDR")]
    metrics: Option<SocketAddr>,

    /// Append each change and each refusal to this file, as JSON
    #[arg(long, env = "FARWALK_AUDIT_LOG", value_name = "FILE")]
    audit_log: Option<PathBuf>,

    /// The format of the log on standard error [default: text, or json with --json]
    #[arg(long, env = "FARWALK_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<Format>,
}

impl Serve {
    pub(crate) async fn run(self, globals: &Globals) -> Outcome {
        let format = self.log_format.unwrap_or(Format::of(globals));
        logs::start(format);
        let token_file = globals.token_file.clone();
        let config = self.config(token_file.as_deref())?;
        let (stop_requested, reloads_requested) = (signals::stop_requested()?, signals::reloads_requested()?);
        // The usual soft limit of 1,024 is below the server's own limit on connections.
        let most = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });

        let server = Server::bind(config).await?;
        announce(&server, format);
        tokio::spawn(self.reload_on(reloads_requested, server.reloader(), token_file));
        Ok(server.run_until(stop_requested).await?)
    }

    fn config(&self, token_file: Option<&Path>) -> Result<Config, farwalk_server::Error> {
        let mut config = self.store.config()?;
        if let Some(directory) = &self.directory {
            config = config.directory(directory);
        }
        if let Some(address) = self.listen {
            config = config.listen(address);
        }
        if let Some(file) = token_file {
            config = config.token_file(file);
        }
        if let Some(address) = &self.advertise {
            config = config.advertise(address)?;
        }
        if self.read_only {
            config = config.read_only();
        }
        if let Some(address) = self.metrics {
            config = config.metrics(address);
        }
        if let Some(file) = &self.audit_log {
            config = config.audit_log(file);
        }
        Ok(config)
    }

    async fn reload_on(self, mut requests: Signal, reloader: Reloader, token_file: Option<PathBuf>) {
        while requests.recv().await.is_some() {
            let config = tokio::task::block_in_place(|| self.config(token_file.as_deref()));
            match async { reloader.reload(config?).await }.await {
                Ok(()) => tracing::info!("reloaded"),
                Err(error) => {
                    let error = error.to_string();
                    let cause = Escaped::prose(error.lines().next().unwrap_or_default());
                    tracing::error!("not reloaded, so the old settings stay in force: {cause}");
                }
            }
        }
    }
}

/// Scripts wait for this line, so it does not depend on how much is logged.
fn announce(server: &Server, format: Format) {
    let message = format!("listening on {}", server.local_addr());
    let line = match format {
        Format::Text => format!("farwalk: {message}\n"),
        Format::Json => {
            let (now, address) = (jiff::Timestamp::now().to_string(), server.local_addr());
            format!(
                "{}\n",
                serde_json::json!({ "timestamp": now, "level": "INFO", "message": message, "address": address })
            )
        }
    };
    if let Some(address) = server.metrics_addr() {
        tracing::info!("metrics are at http://{address}/metrics");
    }
    let _ = io::stderr().write_all(line.as_bytes());
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    const DEFAULT_PORT: u16 = 7049;
    let without_port = text.parse::<IpAddr>().ok().map(|ip| SocketAddr::new(ip, DEFAULT_PORT));
    without_port.or_else(|| text.to_socket_addrs().ok()?.next()).ok_or("expected HOST:PORT, such as 127.0.0.1:7049")
}
