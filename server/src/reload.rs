//! Changing a running server's certificates and rules.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Config, Error, ErrorKind, access::Guard};

/// Applies new settings to a running [`Server`](crate::Server).
#[derive(Clone)]
pub struct Reloader {
    guard: Arc<Guard>,
    /// What the server was started with. It is locked for the length of a reload.
    started_with: Arc<Mutex<Config>>,
}

impl Reloader {
    pub(crate) fn new(guard: Arc<Guard>, config: Config) -> Self {
        Self { guard, started_with: Arc::new(Mutex::new(config)) }
    }

    /// Reopens the audit log, and puts the certificates and `allow` rules of `config` in force. A
    /// client whose rule has changed or gone, or whose CA has, loses its connections and sessions.
    /// Other settings need a restart, and a change to one is logged. If this fails, the certificates
    /// and rules stay as they were.
    pub async fn reload(&self, config: Config) -> Result<(), Error> {
        let Self { guard, started_with } = self.clone();
        blocking(move || {
            let running = started_with.lock();
            guard.observers.reopen()?;
            if config.tls.is_some() != running.tls.is_some() {
                return Err(Error::config("turning TLS on or off needs a restart"));
            }
            let mut reloadable = Config { tls: config.tls.clone(), ..running.clone() };
            for (name, export) in &mut reloadable.exports {
                export.allow = config.exports.get(name).map(|new| new.allow.clone()).unwrap_or_default();
            }
            guard.reload(&reloadable)?;
            if reloadable != config {
                tracing::warn!("settings other than `tls` and `allow` have changed, and need a restart to take effect");
            }
            Ok(())
        })
        .await
    }
}

/// Runs work that reads files off the async runtime.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Error::new(ErrorKind::Storage, error))?
}
