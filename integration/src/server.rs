//! A server in this process.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
};

use farwalk_client::{Builder, Client, Credentials, Tls};
use farwalk_server::{Authority, Config, Monitor, Reloader, Server};
use tempfile::TempDir;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::Wire;

/// A server on loopback, with its configuration, data and token in a temporary folder.
pub struct TestServer {
    address: SocketAddr,
    running: Option<Running>,
    folder: TempDir,
}

struct Running {
    monitor: Monitor,
    reloader: Reloader,
    metrics: Option<SocketAddr>,
    stop: DropGuard,
    task: JoinHandle<()>,
}

impl TestServer {
    /// A server with one empty volume.
    pub async fn start() -> Self {
        Self::with_config("").await
    }

    /// A server with this configuration file. `listen`, `data` and `token_file` are set for it.
    pub async fn with_config(toml: &str) -> Self {
        Self::in_folder(tempfile::tempdir().unwrap(), toml).await
    }

    /// As [`with_config`](Self::with_config), in a folder that may hold what the file names.
    pub async fn in_folder(folder: TempDir, toml: &str) -> Self {
        std::fs::write(folder.path().join("farwalk.toml"), toml).unwrap();
        let mut server = Self { address: ([127, 0, 0, 1], 0).into(), running: None, folder };
        server.resume().await;
        server
    }

    /// As [`with_config`](Self::with_config), with TLS. Its clients come from [`certified`](Self::certified).
    pub async fn with_tls(toml: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        Authority::create(folder.path().join("tls")).unwrap().certify_server(&["127.0.0.1", "localhost"]).unwrap();
        Self::in_folder(folder, &format!("{}\n{toml}", Self::TLS)).await
    }

    /// The line that [`with_tls`](Self::with_tls) puts at the top of the file.
    pub const TLS: &str = r#"tls = { cert = "tls/server.pem", key = "tls/server.key", client_ca = "tls/ca.pem" }"#;

    /// The folder with the `client.pem`, `client.key` and `ca.pem` of the client of this name.
    pub fn credentials(&self, name: &str) -> PathBuf {
        let folder = self.folder().join("tls/clients").join(name);
        if folder.exists() {
            folder
        } else {
            Authority::open(self.folder().join("tls")).unwrap().certify_client(name).unwrap()
        }
    }

    /// The settings of a client that has a certificate with this name, and claims to be root.
    pub fn certified(&self, name: &str) -> Builder {
        let folder = self.credentials(name);
        self.builder().tls(Tls::new(folder.join("client.pem"), folder.join("client.key"), folder.join("ca.pem")))
    }

    /// A bare gRPC client that has the token.
    pub fn wire(&self) -> Wire {
        Wire::plain(self.address).token(&self.token_file())
    }

    /// A bare gRPC client that has a certificate with this name.
    pub fn certified_wire(&self, name: &str) -> Wire {
        Wire::secure(self.address, &self.folder().join("tls/ca.pem"), Some(&self.credentials(name)))
    }

    /// Replaces the configuration file, and reloads it.
    pub async fn reload(&self, toml: &str) -> Result<(), farwalk_server::Error> {
        std::fs::write(self.folder().join("farwalk.toml"), toml).unwrap();
        self.running.as_ref().unwrap().reloader.reload(self.config()).await
    }

    /// Where it serves metrics.
    pub fn metrics_address(&self) -> SocketAddr {
        self.running.as_ref().unwrap().metrics.unwrap()
    }

    /// Starts the server after [`stop`](Self::stop), on the same port.
    pub async fn resume(&mut self) {
        let server = Server::bind(self.config()).await.unwrap();
        let (stopped, monitor) = (CancellationToken::new(), server.monitor());
        self.address = server.local_addr();
        let (reloader, metrics) = (server.reloader(), server.metrics_addr());
        let stop = stopped.clone().drop_guard();
        let task = tokio::spawn(async move { server.run_until(stopped.cancelled()).await.unwrap() });
        self.running = Some(Running { monitor, reloader, metrics, stop, task });
    }

    /// Shuts the server down cleanly.
    pub async fn stop(&mut self) {
        if let Some(Running { stop, task, .. }) = self.running.take() {
            drop(stop);
            task.await.unwrap();
        }
    }

    /// Stops the server and starts it again.
    pub async fn restart(&mut self) {
        self.stop().await;
        self.resume().await;
    }

    /// Stops the server, and panics unless its store is sound.
    pub async fn stop_and_fsck(&mut self) {
        self.stop().await;
        for volume in farwalk_server::fsck(&self.config()).await.unwrap() {
            assert_eq!(volume.problems, [""; 0], "volume {}", volume.name);
        }
    }

    /// Its settings.
    pub fn config(&self) -> Config {
        let config = Config::from_file(self.folder().join("farwalk.toml")).unwrap();
        config.listen(self.address).data(self.folder().join("data")).token_file(self.token_file())
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The folder that holds `farwalk.toml`, `data` and `token`.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The file that holds its token.
    pub fn token_file(&self) -> PathBuf {
        self.folder().join("token")
    }

    /// Its counters. They start again at a restart.
    pub fn monitor(&self) -> &Monitor {
        &self.running.as_ref().unwrap().monitor
    }

    /// The settings of a client that acts as root and has no server yet.
    pub fn bare_builder(&self) -> Builder {
        Client::builder().token_file(self.token_file()).user(Credentials::ROOT)
    }

    /// The settings of a client of this server that acts as root.
    pub fn builder(&self) -> Builder {
        self.bare_builder().server(self.address.to_string())
    }

    /// A new client with a cache.
    pub async fn client(&self) -> Client {
        self.builder().connect().await.unwrap()
    }

    /// A new client without one.
    pub async fn uncached_client(&self) -> Client {
        self.builder().cache_bytes(0).connect().await.unwrap()
    }
}
