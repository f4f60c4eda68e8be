//! The client, and the point of view that its calls have.

use std::{fmt, sync::Arc};

use farwalk_namei::{Access, Credentials, Errno};
use farwalk_proto::{Rpc, v1};

use crate::{
    Builder, Error, Found, Node, Result, Target,
    link::{Link, Reply},
};

/// A connection to one export, and a user, root and working directory in it.
///
/// Cloning is cheap, and so are the methods that return a client with another point of view; all
/// of them share the connection and the cache. The session ends when the last is dropped. A program
/// that is about to exit should call [`close`](Self::close), or others wait out its leases.
#[derive(Clone)]
pub struct Client {
    link: Arc<Owner>,
    pub(crate) view: Arc<View>,
}

/// Ends the session when the last client is dropped.
struct Owner(Arc<Link>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.begin_closing();
    }
}

#[derive(Clone)]
pub(crate) struct View {
    pub(crate) user: Credentials,
    pub(crate) root: Option<Node>,
    pub(crate) working_directory: Option<Node>,
    pub(crate) emulation_root: Option<Node>,
    lock_tokens: Vec<u64>,
}

impl Client {
    /// Connects to `server` (`HOST` or `HOST:PORT`) with the default settings.
    pub async fn connect(server: impl AsRef<str>) -> Result<Self> {
        Self::builder().server(server).connect().await
    }

    /// Starts to set up a client.
    pub fn builder() -> Builder {
        Builder::new()
    }

    pub(crate) fn new(link: Arc<Link>, user: Credentials) -> Self {
        let view = View { user, root: None, working_directory: None, emulation_root: None, lock_tokens: Vec::new() };
        Self { link: Arc::new(Owner(link)), view: Arc::new(view) }
    }

    fn with_view(&self, change: impl FnOnce(&mut View)) -> Self {
        let mut client = self.clone();
        change(Arc::make_mut(&mut client.view));
        client
    }

    /// A client that acts as `user`, if the server allows it.
    #[must_use]
    pub fn as_user(&self, user: Credentials) -> Self {
        self.with_view(|view| view.user = user)
    }

    /// A client whose changes present the locks of `found`, and so are not held back by them.
    #[must_use]
    pub fn holding(&self, found: &Found) -> Self {
        self.with_view(|view| view.lock_tokens.extend(Some(found.lock_token()).filter(|token| *token != 0)))
    }

    /// A client whose relative paths start at `dir`.
    pub async fn with_current_dir(&self, dir: impl Into<Target>) -> Result<Self> {
        let dir = self.searchable(dir.into()).await?;
        Ok(self.with_view(|view| view.working_directory = Some(dir)))
    }

    /// A client for which `dir` is `/`, and the working directory. No path leads it out of there,
    /// except with [`Flags::NO_CHROOT`](crate::Flags::NO_CHROOT).
    ///
    /// ```
    /// # farwalk_client::doctest!(|client| {
    /// client.create_dir_all("/jail/etc").await?;
    /// let jailed = client.chroot("/jail").await?;
    /// assert!(jailed.metadata("/../../etc").await?.is_dir());
    /// # });
    /// ```
    pub async fn chroot(&self, dir: impl Into<Target>) -> Result<Self> {
        let dir = self.searchable(dir.into()).await?;
        Ok(self.with_view(|view| (view.root, view.working_directory) = (Some(dir), None)))
    }

    /// A client for which [`Flags::TRY_EMUL_ROOT`](crate::Flags::TRY_EMUL_ROOT) tries `dir` first.
    pub async fn with_emulation_root(&self, dir: impl Into<Target>) -> Result<Self> {
        let dir = self.searchable(dir.into()).await?;
        Ok(self.with_view(|view| view.emulation_root = Some(dir)))
    }

    async fn searchable(&self, target: Target) -> Result<Node> {
        let (dir, user) = (self.metadata(&target).await?, self.user().await?);
        let checked = Errno::ENOTDIR.when(!dir.is_dir()).and_then(|()| dir.check(&user, Access::EXECUTE));
        checked.map(|()| dir).map_err(|error| Error::from(error).on(&target.path))
    }

    /// The user that the server takes this client for, after its own rules.
    pub async fn user(&self) -> Result<Credentials> {
        Ok(self.link().welcome().await?.identity.apply(self.view.user.clone()))
    }

    /// Ends the session, for all clones. Calls that are under way, and later ones, fail.
    pub async fn close(&self) {
        self.link().close().await;
    }

    /// As [`close`](Self::close), but returns as soon as the goodbye has been sent. That saves a
    /// program that is about to exit a round trip; its locks end when the goodbye arrives.
    pub async fn hang_up(&self) {
        self.link().hang_up().await;
    }

    #[inline]
    pub(crate) fn link(&self) -> &Arc<Link> {
        &self.link.0
    }

    /// Who asks, with the locks that `targets` bring.
    #[inline]
    pub(crate) fn caller(&self, targets: &[&Target]) -> v1::Caller {
        let (view, handle) =
            (&self.view, |dir: &Option<Node>| dir.as_ref().map(|dir| dir.handle().to_wire()).unwrap_or_default());
        let tokens = targets.iter().map(|target| target.lock_token).filter(|token| *token != 0);
        v1::Caller {
            credentials: Some((&view.user).into()),
            root: handle(&view.root),
            working_directory: handle(&view.working_directory),
            emulation_root: handle(&view.emulation_root),
            lock_tokens: view.lock_tokens.iter().copied().chain(tokens).collect(),
            ..Default::default()
        }
    }

    #[inline]
    pub(crate) fn signed<R: Rpc>(&self, mut request: R, targets: &[&Target]) -> R {
        *request.caller() = Some(self.caller(targets));
        request
    }

    /// Sends a request about `target`. It goes ahead whether or not the reply is awaited.
    pub(crate) async fn send<R: Rpc>(&self, target: &Target, request: R) -> Reply<R> {
        self.link().send(self.signed(request, &[target])).await
    }

    /// Makes a call about `target`.
    pub(crate) async fn call<R: Rpc>(&self, target: &Target, request: R) -> Result<R::Response> {
        self.send(target, request).await.await.map_err(|error| error.on(&target.path))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("user", &self.view.user).finish_non_exhaustive()
    }
}
