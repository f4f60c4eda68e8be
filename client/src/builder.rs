//! Choosing a server, and how to use it.

use std::{path::PathBuf, time::Duration};

use farwalk_namei::Credentials;

use crate::{Client, Result, Tls};

/// Sets up a [`Client`].
///
/// ```no_run
/// # async fn example() -> farwalk_client::Result<()> {
/// let client = farwalk_client::Client::builder().server("files.example.org").export("team").connect().await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    pub(crate) servers: Vec<String>,
    pub(crate) export: Option<String>,
    pub(crate) token_file: Option<PathBuf>,
    pub(crate) tls: Option<Tls>,
    pub(crate) user: Option<Credentials>,
    pub(crate) timeout: Duration,
    pub(crate) cache_bytes: u64,
}

impl Builder {
    pub(crate) fn new() -> Self {
        let (timeout, cache_bytes) = (Duration::from_secs(30), 128 << 20);
        Self { servers: Vec::new(), export: None, token_file: None, tls: None, user: None, timeout, cache_bytes }
    }

    /// Adds a server, as `HOST` or `HOST:PORT`, or several with commas between. They are tried in
    /// turn. With none, the client uses `127.0.0.1:7049`.
    pub fn server(mut self, address: impl AsRef<str>) -> Self {
        self.servers
            .extend(address.as_ref().split(',').map(str::trim).filter(|each| !each.is_empty()).map(String::from));
        self
    }

    /// Names the export. It may be left out if the client may use only one.
    pub fn export(self, name: impl Into<String>) -> Self {
        Self { export: Some(name.into()), ..self }
    }

    /// Reads the local token from this file, not from the user's configuration folder. The token
    /// is sent only to loopback addresses.
    pub fn token_file(self, file: impl Into<PathBuf>) -> Self {
        Self { token_file: Some(file.into()), ..self }
    }

    /// Connects with TLS, which any server beyond loopback requires. No token is sent then.
    pub fn tls(self, tls: Tls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// Acts as this user, if the server allows it. The default is this process's user and groups.
    pub fn user(self, user: Credentials) -> Self {
        Self { user: Some(user), ..self }
    }

    /// Sets how long a call waits for a lost connection to come back. The default is 30 s.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(Duration::from_secs(1 << 30)), ..self }
    }

    /// Bounds the cache. The default is 128 MiB. Zero turns it off, and the client takes no
    /// leases; that suits a program that asks each question once.
    pub fn cache_bytes(self, bytes: u64) -> Self {
        Self { cache_bytes: bytes, ..self }
    }

    /// Connects.
    pub async fn connect(self) -> Result<Client> {
        let client = self.connect_lazily()?;
        client.link().welcome().await?;
        Ok(client)
    }

    /// Returns at once, and connects with the first call, which saves a round trip. It must be
    /// called within a tokio runtime.
    pub fn connect_lazily(self) -> Result<Client> {
        let user = self.user.clone().unwrap_or_else(process_user);
        Ok(Client::new(crate::link::Link::start(self)?, user))
    }
}

fn process_user() -> Credentials {
    use rustix::process::{getegid, geteuid, getgroups};
    let groups = getgroups().unwrap_or_default().into_iter().filter(|gid| *gid != getegid());
    Credentials::new(geteuid().as_raw(), getegid().as_raw()).with_groups(groups.map(|gid| gid.as_raw()))
}
