//! The modes, flags, roots and entry points of a lookup. Flags have their BSD names.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::PathBuf};

use farwalk_client::{Client, Errno, Flags, Found, Lookup, Node, Op, Result, Trace, Walk};
use futures::future::OptionFuture;

use crate::failure::{Failure, Outcome};

#[derive(clap::Args)]
pub(super) struct Options {
    /// What the last component is wanted for
    #[arg(long, value_enum, default_value_t = Mode::Lookup)]
    op: Mode,

    /// Where the path is walked: in one request, or with one for each component
    #[arg(long, value_enum, default_value_t = Side::Server)]
    walk: Side,

    /// The entry point: nfsd ignores leading slashes, component takes one name and follows no link,
    /// and relookup also crosses no mount
    #[arg(long, value_enum, default_value_t = Entry::Namei)]
    entry: Entry,

    #[command(flatten)]
    roots: Roots,
    #[command(flatten)]
    flags: FlagOptions,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Mode {
    Lookup,
    Create,
    Delete,
    Rename,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Side {
    Server,
    Client,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Entry {
    Namei,
    Nfsd,
    Component,
    Relookup,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Directories")]
struct Roots {
    /// Take DIR for / (chroot); the other directories are found from there
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,

    /// The session's working directory
    #[arg(long, value_name = "DIR")]
    cwd: Option<PathBuf>,

    /// The start directory of this lookup, in place of the working directory (NDAT)
    #[arg(long, value_name = "DIR")]
    at: Option<PathBuf>,

    /// The session's emulation root, for --tryemulroot
    #[arg(long, value_name = "DIR")]
    emulroot: Option<PathBuf>,

    /// An emulation root for this lookup alone; implies --tryemulroot
    #[arg(long, value_name = "DIR")]
    emulrootset: Option<PathBuf>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Flags", group = clap::ArgGroup::new("locks").multiple(true))]
struct FlagOptions {
    /// Follow a last symbolic link (the default)
    #[arg(long, overrides_with = "nofollow")]
    follow: bool,
    /// Return a last symbolic link itself
    #[arg(long)]
    nofollow: bool,
    /// Fail with EINVAL at any symbolic link
    #[arg(long)]
    neverfollow: bool,
    /// Allow a trailing slash after a name that is to be made
    #[arg(long)]
    createdir: bool,
    /// Return the parent too
    #[arg(long)]
    wantparent: bool,
    /// Return the parent, locked
    #[arg(long, group = "locks")]
    lockparent: bool,
    /// Lock what the path names
    #[arg(long, group = "locks")]
    lockleaf: bool,
    /// Behave as on a read-only file system
    #[arg(long)]
    rdonly: bool,
    /// Leave the last component out of the namecache
    #[arg(long)]
    nocache: bool,
    /// Stay on the covered directory going down, and at a mounted root going up
    #[arg(long)]
    nocrossmount: bool,
    /// Ignore --root; a root that the server imposed still holds
    #[arg(long)]
    nochroot: bool,
    /// Try an absolute path under the emulation root first
    #[arg(long)]
    tryemulroot: bool,
    /// Return a whiteout as an object
    #[arg(long)]
    dowhiteout: bool,
}

impl FlagOptions {
    fn flags(&self) -> Flags {
        let flags = [
            (self.neverfollow, Flags::NEVER_FOLLOW),
            (self.createdir, Flags::CREATE_DIR),
            (self.wantparent, Flags::WANT_PARENT),
            (self.lockparent, Flags::LOCK_PARENT),
            (self.lockleaf, Flags::LOCK_LEAF),
            (self.rdonly, Flags::READ_ONLY),
            (self.nocache, Flags::NO_CACHE),
            (self.nocrossmount, Flags::NO_CROSS_MOUNT),
            (self.nochroot, Flags::NO_CHROOT),
            (self.tryemulroot, Flags::TRY_EMUL_ROOT),
            (self.dowhiteout, Flags::DO_WHITEOUT),
        ];
        flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect()
    }
}

impl Options {
    /// Finds the directories that the options name.
    pub(super) async fn asker(&self, client: &Client) -> Outcome<Asker> {
        let Self { roots, flags, entry, .. } = self;
        let mut client = client.clone();
        if let Some(dir) = &roots.root {
            client = client.chroot(dir).await?;
        }
        if let Some(dir) = &roots.cwd {
            client = client.with_current_dir(dir).await?;
        }
        if let Some(dir) = &roots.emulroot {
            client = client.with_emulation_root(dir).await?;
        }
        let directory = async |path: PathBuf| match client.metadata(&path).await? {
            dir if dir.is_dir() => Ok(dir),
            _ => Err(Failure::remote(path, Errno::ENOTDIR.into())),
        };
        let start = roots.at.clone().or_else(|| (*entry != Entry::Namei).then(|| ".".into()));
        let (start, emulation_root) = futures::join!(
            OptionFuture::from(start.map(&directory)),
            OptionFuture::from(roots.emulrootset.clone().map(&directory)),
        );
        let start = start.transpose()?;

        let mut how = Lookup::new().with(flags.flags()).op(match self.op {
            Mode::Lookup => Op::Lookup,
            Mode::Create => Op::Create,
            Mode::Delete => Op::Delete,
            Mode::Rename => Op::Rename,
        });
        if let Side::Client = self.walk {
            how = how.walk(Walk::Client);
        }
        if flags.nofollow {
            how = how.no_follow();
        }
        if let Some(dir) = &start {
            how = how.at(dir);
        }
        if let Some(dir) = emulation_root.transpose()? {
            how = how.emulation_root(&dir);
        }
        Ok(Asker { client, how, entry: *entry, start, takes_locks: flags.lockparent || flags.lockleaf })
    }
}

/// Asks about any path in the way that the options chose.
pub(super) struct Asker {
    client: Client,
    how: Lookup,
    entry: Entry,
    start: Option<Node>,
    takes_locks: bool,
}

impl Asker {
    pub(super) fn takes_locks(&self) -> bool {
        self.takes_locks
    }

    pub(super) fn can_batch(&self) -> bool {
        self.entry == Entry::Namei && !self.takes_locks
    }

    pub(super) async fn ask(&self, path: &OsStr) -> Result<Found> {
        let Self { client, how, .. } = self;
        match (self.entry, &self.start) {
            (Entry::Nfsd, Some(start)) => client.lookup_for_nfsd(start, path, how).await,
            (Entry::Component, Some(start)) => client.lookup_component(start, path, how).await,
            (Entry::Relookup, Some(start)) => client.relookup(start, path, how).await,
            _ => client.lookup(path, how).await,
        }
    }

    pub(super) async fn ask_many(&self, paths: impl Iterator<Item = &[u8]>) -> Result<Vec<Result<Found>>> {
        self.client.lookup_many(paths.map(OsStr::from_bytes), &self.how).await
    }

    pub(super) async fn trace(&self, path: &OsStr) -> Trace {
        self.client.trace(path, &self.how).await
    }
}
