//! A thread with its own user, root and mounts, on which the kernel is asked.

use std::{os::fd::OwnedFd, path::PathBuf, sync::mpsc, thread};

use farwalk_client::{Credentials, FileType, Timestamp};
use rustix::{
    fs::{self, Gid, Mode, OFlags, ResolveFlags, Uid},
    io::{Errno, Result},
    mount::{self, MountFlags, MountPropagationFlags},
    process,
    thread::{UnshareFlags, set_thread_groups, set_thread_res_gid, set_thread_res_uid},
};
use tempfile::TempDir;
use tokio::sync::oneshot;

use super::{
    Backing, Form,
    step::{SLOTS, Stat},
};

/// Whether the sysctl `fs.protected_WHAT` is on.
pub(super) fn protects(what: &str) -> bool {
    std::fs::read_to_string(format!("/proc/sys/fs/protected_{what}")).map_or(true, |value| value.trim() != "0")
}

type Job = Box<dyn FnOnce(&mut Local) + Send>;

pub(super) struct Kernel {
    jobs: mpsc::Sender<Job>,
    _folder: TempDir,
}

impl Kernel {
    pub(super) fn start(backing: Backing, form: Form) -> Self {
        let (folder, (jobs, queue)) = (tempfile::tempdir().unwrap(), mpsc::channel::<Job>());
        let top = folder.path().join("top");
        thread::spawn(move || {
            let mut local = Local::new(backing, form, top);
            queue.into_iter().for_each(|job| job(&mut local));
        });
        Self { jobs, _folder: folder }
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        user: &Credentials,
        job: impl FnOnce(&mut Local) -> T + Send + 'static,
    ) -> T {
        let (user, (answer, answered)) = (user.clone(), oneshot::channel());
        let job = move |local: &mut Local| {
            local.act_as(user);
            let _ = answer.send(job(local));
        };
        self.jobs.send(Box::new(job)).unwrap();
        answered.await.expect("the kernel's thread has panicked")
    }
}

/// The local tree. Every path is resolved under its top, so that no link or `..` leads out.
pub(super) struct Local {
    pub(super) backing: Backing,
    pub(super) form: Form,
    /// The directories of a union's base. They are held so that their numbers are not reused.
    pub(super) fixed: Vec<OwnedFd>,
    pub(super) user: Credentials,
    pub(super) files: [Option<OwnedFd>; SLOTS],
    top: PathBuf,
    root: OwnedFd,
    /// Set only while the thread is chrooted to `root`.
    start: Option<OwnedFd>,
    machine_root: OwnedFd,
}

impl Local {
    fn new(backing: Backing, form: Form, top: PathBuf) -> Self {
        if form == Form::Root {
            #[allow(unsafe_code, reason = "there is no safe way to give one thread its own mounts")]
            // SAFETY: the hazard of unshare is a private table of descriptors, which is not asked for.
            unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWNS | UnshareFlags::FS) }
                .expect("this form needs root, with CAP_SYS_ADMIN");
            mount::mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC).unwrap();
            process::umask(Mode::empty());
        }
        std::fs::create_dir(&top).unwrap();
        let open = |path: &std::path::Path| fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).unwrap();
        let (root, machine_root, user) = (open(&top), open("/".as_ref()), form.users().remove(0));
        Self { backing, form, fixed: Vec::new(), user, files: Default::default(), top, root, start: None, machine_root }
    }

    /// The saved user stays root, which is the way back.
    pub(super) fn act_as(&mut self, user: Credentials) {
        if self.form == Form::Root && self.user != user {
            let (uid, gid) = (Uid::from_raw(user.uid()), Gid::from_raw(user.gid()));
            set_thread_res_uid(Uid::ROOT, Uid::ROOT, Uid::ROOT).unwrap();
            set_thread_groups(&user.groups().iter().copied().map(Gid::from_raw).collect::<Vec<_>>()).unwrap();
            set_thread_res_gid(gid, gid, gid).unwrap();
            set_thread_res_uid(uid, uid, Uid::ROOT).unwrap();
        }
        self.user = user;
    }

    /// Moves the root, and the start of relative paths. Both are plain paths from the top.
    pub(super) fn set_view(&mut self, root: &str, start: Option<&str>) -> Result<()> {
        let chroot = |dir| process::fchdir(dir).and_then(|()| process::chroot(".")).unwrap();
        if self.start.take().is_some() {
            chroot(&self.machine_root);
        }
        let open = |path: &str| fs::open(self.on_machine(path), OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
        (self.root, self.start) = (open(root)?, start.map(open).transpose()?);
        if self.start.is_some() {
            chroot(&self.root);
        }
        Ok(())
    }

    pub(super) fn mount_tmpfs(&self, at: &str) {
        assert_eq!(self.form, Form::Root, "an export with several mounts needs the root form");
        mount::mount("tmpfs", self.on_machine(at), "tmpfs", MountFlags::empty(), None).unwrap();
    }

    pub(super) fn make_read_only(&self, at: &str) {
        mount::mount_remount(self.on_machine(at), MountFlags::RDONLY, "").unwrap();
    }

    fn on_machine(&self, plain_path: &str) -> PathBuf {
        self.top.join(plain_path.trim_start_matches('/'))
    }

    pub(super) fn open_with(&self, path: &str, flags: OFlags, mode: Mode, resolve: ResolveFlags) -> Result<OwnedFd> {
        let (dir, confined) =
            self.start.as_ref().map_or((&self.root, ResolveFlags::IN_ROOT), |start| (start, ResolveFlags::empty()));
        loop {
            match fs::openat2(dir, path, flags | OFlags::CLOEXEC, mode, resolve | confined) {
                // Something on this machine was renamed during a `..`.
                Err(Errno::AGAIN) => {}
                opened => return opened,
            }
        }
    }

    pub(super) fn open(&self, path: &str, flags: OFlags) -> Result<OwnedFd> {
        self.open_with(path, flags, Mode::empty(), ResolveFlags::empty())
    }

    /// The searchable directory of the last component, and that component with its slashes. Calls
    /// that make or remove a name never follow it, and refuse `..`, so they stay under the top.
    pub(super) fn parent<'p>(&self, path: &'p str) -> Result<(OwnedFd, &'p str)> {
        let (dir, last) = path.split_at(path.trim_end_matches('/').rfind('/').map_or(0, |slash| slash + 1));
        let last = if last.starts_with('/') { "." } else { last };
        Ok((self.open(&format!("{dir}."), OFlags::PATH)?, last))
    }
}

#[allow(clippy::useless_conversion, clippy::unnecessary_cast, reason = "the types vary with the architecture")]
pub(super) fn stat(file: &OwnedFd) -> Result<Stat> {
    let stat = fs::fstat(file)?;
    Ok(Stat {
        kind: FileType::from_code(stat.st_mode >> 12).unwrap(),
        mode: stat.st_mode & 0o7777,
        owner: (stat.st_uid, stat.st_gid),
        nlink: stat.st_nlink.into(),
        size: stat.st_size as u64,
        mtime: Timestamp::new(stat.st_mtime, stat.st_mtime_nsec as u32),
    })
}

pub(super) fn errno(error: Errno) -> farwalk_client::Errno {
    farwalk_client::Errno::from_code(error.raw_os_error())
}
