//! An export as a local file system, through FUSE. `docs/consistency.md` states what it promises.
//!
//! | module | holds |
//! |---|---|
//! | `adapter`, `replies`, `numbers` | the kernel's requests and our answers, as fuser has them |
//! | `call`, `process` | one request: who makes it, and how it waits |
//! | `names`, `attributes`, `listing`, `files`, `locks` | the operations |
//! | `ledger` | what the kernel has been told, and for how long |
//! | `recall` | taking that back |
//! | `unsent` | what the kernel has written and the server may not have yet |
//! | `upkeep` | the periodic work that bounds memory and delay |

mod adapter;
mod attributes;
mod call;
mod files;
mod ledger;
mod listing;
mod locks;
mod names;
mod numbers;
mod process;
mod recall;
mod replies;
mod unsent;
mod upkeep;

use std::{
    fmt, io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock, atomic::AtomicU64},
    time::Duration,
};

use farwalk_namei::{Errno, IdentityMap};
use foldhash::HashMap;
use fuser::{MountOption, Session, SessionACL, SessionUnmounter};
use parking_lot::Mutex;
use rustix::fs::{AtFlags, CWD, StatxFlags};
use tokio_util::sync::{CancellationToken, DropGuard};

use self::{
    adapter::Adapter,
    files::OpenFile,
    ledger::Ledger,
    listing::OpenDir,
    numbers::Numbers,
    recall::{Kernel, Recalls},
};
use crate::{Builder, Client, Error, Result, cache::Cache};

/// The most in one read or write from the kernel.
const TRANSFER: u32 = 1 << 20;
/// How long an unmount waits for a server that takes none of the data which is left.
const LAST_WRITES: Duration = Duration::from_secs(5);

/// How to mount an export. It needs the feature `fuse`.
///
/// ```no_run
/// # async fn example() -> farwalk_client::Result<()> {
/// use farwalk_client::{Client, MountOptions};
///
/// let mount = MountOptions::new().read_only().mount(Client::builder().export("team"), "/mnt/team").await?;
/// println!("{}", tokio::fs::read_to_string("/mnt/team/README").await.unwrap());
/// mount.unmount().await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct MountOptions {
    flags: Vec<MountOption>,
    acl: SessionACL,
    source: Option<String>,
}

impl MountOptions {
    /// For reading and writing, by this process's user alone, `nosuid` and `nodev`.
    pub fn new() -> Self {
        Self::default()
    }

    fn with(mut self, flag: MountOption) -> Self {
        self.flags.push(flag);
        self
    }

    /// Refuses every change.
    pub fn read_only(self) -> Self {
        self.with(MountOption::RO)
    }

    /// Lets every local user in, each as themselves unless [`Builder::user`] names one for all.
    pub fn allow_other(self) -> Self {
        Self { acl: SessionACL::All, ..self }
    }

    /// Honours set-user-id and set-group-id bits. It takes root.
    pub fn suid(self) -> Self {
        self.with(MountOption::Suid)
    }

    /// Lets device files be opened. It takes root.
    pub fn dev(self) -> Self {
        self.with(MountOption::Dev)
    }

    /// Lets no program be run from the mount.
    pub fn no_exec(self) -> Self {
        self.with(MountOption::NoExec)
    }

    /// Sets what the mount table shows as the source. The default is `SERVER:/EXPORT`.
    pub fn source(self, name: impl Into<String>) -> Self {
        Self { source: Some(name.into()), ..self }
    }

    /// Connects and mounts. The connection is the mount's own, so that every change which does not
    /// go through the kernel is recalled from it. The runtime must keep running while the mount is
    /// in use, so no task may block on it.
    pub async fn mount(&self, builder: Builder, mount_point: impl AsRef<Path>) -> Result<Mount> {
        let config = self.config(&builder);
        let shared = Shared::connect(builder).await?;
        let (path, adapter) = (mount_point.as_ref().to_owned(), Adapter(shared.clone()));
        let started = tokio::task::spawn_blocking(move || start(adapter, &path, &config)).await;
        match started.unwrap_or_else(|panic| Err(io::Error::other(panic))) {
            Ok(mount) => {
                tokio::spawn(mount.ended.clone().run_until_cancelled_owned(shared.keep_up()));
                Ok(mount)
            }
            Err(error) => {
                shared.client.close().await;
                Err(local_error(error, mount_point.as_ref()))
            }
        }
    }

    fn config(&self, builder: &Builder) -> fuser::Config {
        let server = if builder.servers.is_empty() { "localhost".into() } else { builder.servers.join(",") };
        let source = format!("{server}:/{}", builder.export.as_deref().unwrap_or_default());
        let mut config = fuser::Config::default();
        config.acl = self.acl;
        config.mount_options = vec![
            MountOption::FSName(self.source.clone().unwrap_or(source)),
            // fuser passes a `Subtype` on only to fusermount. The kernel takes this one from either.
            MountOption::CUSTOM("subtype=farwalk".into()),
            // Coherence rests on this too: see `recall`.
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
        ];
        config.mount_options.extend(self.flags.iter().cloned());
        config
    }
}

fn start(adapter: Adapter, mount_point: &Path, config: &fuser::Config) -> io::Result<Mount> {
    let (shared, mount_point) = (adapter.0.clone(), mount_point.canonicalize()?);
    if !mount_point.is_dir() {
        return Err(rustix::io::Errno::NOTDIR.into());
    }
    let mut session = Session::new(adapter, &mount_point, config)?;
    let _ = shared.kernel.set(Kernel::new(session.notifier()));
    let (unmounter, ended) = (Some(session.unmount_callable()), CancellationToken::new());
    let on_end = ended.clone().drop_guard();
    std::thread::Builder::new().name("farwalk-mount".into()).spawn(move || serve(session, on_end))?;
    // Only root may, and reads are merely smaller without it.
    let _ = widen_read_ahead(&mount_point);
    Ok(Mount { shared, mount_point, unmounter, ended })
}

fn serve(session: Session<Adapter>, _on_end: DropGuard) {
    if let Err(error) = session.run() {
        tracing::error!(%error, "the kernel's requests cannot be read");
    }
}

fn widen_read_ahead(mount_point: &Path) -> io::Result<()> {
    let root = rustix::fs::statx(CWD, mount_point, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
    let setting = format!("/sys/class/bdi/{}:{}/read_ahead_kb", root.stx_dev_major, root.stx_dev_minor);
    std::fs::write(setting, (TRANSFER >> 10).to_string())
}

fn local_error(error: io::Error, mount_point: &Path) -> Error {
    let error = match error.raw_os_error().map(Errno::from_code) {
        Some(Errno::ENOTCONN) => Error::new(Errno::EBUSY, "a dead mount is there; unmount it first"),
        Some(errno @ (Errno::EACCES | Errno::ENOENT)) if mount_point.is_dir() => {
            Error::new(errno, "it takes access to this directory and to /dev/fuse")
        }
        Some(_) => farwalk_namei::Error::from(error).into(),
        None => Error::new(Errno::EPERM, error.to_string().trim()),
    };
    error.on(mount_point.as_os_str().as_bytes())
}

/// A mounted export. Dropping it unmounts, and can only log a failure.
pub struct Mount {
    shared: Arc<Shared>,
    mount_point: PathBuf,
    unmounter: Option<SessionUnmounter>,
    ended: CancellationToken,
}

impl Mount {
    /// Resolves once something else has unmounted it. Call [`unmount`](Self::unmount) then too.
    pub async fn unmounted(&self) {
        self.ended.cancelled().await;
    }

    /// Unmounts, even if the mount is in use, writes what has not been sent, and ends the session.
    /// Files that are still open give `ENOTCONN` from then on.
    pub async fn unmount(mut self) -> Result<()> {
        self.take_down().await
    }

    fn take_down(&mut self) -> impl Future<Output = Result<()>> + use<> {
        let (shared, unmounter, mount_point) = (self.shared.clone(), self.unmounter.take(), self.mount_point.clone());
        async move {
            let detach = move || unmounter.map_or(Ok(()), |mut unmounter| unmounter.unmount());
            let detached = tokio::task::spawn_blocking(detach).await.unwrap_or(Ok(()));
            let written = shared.write_all_out(LAST_WRITES).await;
            // The kernel must not go on trusting what the goodbye gives up.
            shared.invalidate(None).await;
            shared.client.close().await;
            detached.map_err(|error| local_error(error, &mount_point)).and(written)
        }
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if self.unmounter.is_some() {
            let taken_down = self.take_down();
            self.shared.client.link().runtime.spawn(async move {
                if let Err(error) = taken_down.await {
                    tracing::error!(%error, "a mount did not end cleanly");
                }
            });
        }
    }
}

impl fmt::Debug for Mount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mount").field("mount_point", &self.mount_point).finish_non_exhaustive()
    }
}

/// What all requests share.
struct Shared {
    client: Client,
    /// Whether every caller acts as the client's own user.
    has_one_user: bool,
    numbers: Numbers,
    /// Taken before any other lock.
    ledger: Mutex<Ledger>,
    files: Mutex<HashMap<u64, Arc<OpenFile>>>,
    dirs: Mutex<HashMap<u64, Arc<OpenDir>>>,
    last_handle: AtomicU64,
    /// Set before the first request is read.
    kernel: OnceLock<Kernel>,
    /// The most files that the kernel should keep.
    max_inodes: usize,
}

impl Shared {
    async fn connect(builder: Builder) -> Result<Arc<Self>> {
        // An inode costs this process about half a kibibyte, and the kernel twice that.
        let (names_a_user, max_inodes) = (builder.user.is_some(), (builder.cache_bytes >> 10).max(1024) as usize);
        let client = builder.connect().await?;
        let welcome = client.link().welcome().await?;
        let has_one_user = names_a_user || matches!(welcome.identity, IdentityMap::Fixed(_));
        let numbers = Numbers::new(welcome.root.ino, has_one_user.then_some(client.user().await?));
        let (files, dirs, last_handle, kernel) = Default::default();
        let ledger = Ledger::new(welcome.root.clone()).into();
        let shared =
            Arc::new(Self { client, has_one_user, numbers, ledger, files, dirs, last_handle, kernel, max_inodes });
        let _ = shared.client.link().dependant.set(Box::new(Recalls(Arc::downgrade(&shared))));
        Ok(shared)
    }

    fn cache(&self) -> Option<&Cache> {
        self.client.link().cache.as_ref()
    }

    fn fresh_handle(&self) -> u64 {
        self.last_handle.fetch_add(1, std::sync::atomic::Ordering::Relaxed) + 1
    }
}
