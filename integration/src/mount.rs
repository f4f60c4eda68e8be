//! A mount that is a process of its own.

use std::{
    fs::File,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus},
    sync::mpsc,
    time::{Duration, Instant},
};

use rustix::{
    mount::{UnmountFlags, unmount},
    process::{Pid, Signal, kill_process},
};
use tempfile::TempDir;

/// A mount is broken off after this long, so that a call which hangs fails its test.
const LIFETIME: Duration = Duration::from_secs(900);

/// `farwalk mount --allow-other` on a temporary directory. It needs root, and is unmounted when it
/// is dropped.
pub struct MountProcess {
    child: Child,
    path: PathBuf,
    _alive: mpsc::Sender<()>,
    folder: TempDir,
}

impl MountProcess {
    /// Mounts with `farwalk`, a command that has been told its server.
    pub fn start(farwalk: Command) -> Self {
        Self::with_options(farwalk, &[])
    }

    /// As [`start`](Self::start), with further options.
    pub fn with_options(mut farwalk: Command, options: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o755)).unwrap();
        let (path, log) = (folder.path().join("mnt"), File::create(folder.path().join("log")).unwrap());
        std::fs::create_dir(&path).unwrap();
        let child = farwalk.args(["mount", "--allow-other"]).args(options).arg(&path).stderr(log).spawn().unwrap();
        let ((_alive, dropped), watched) = (mpsc::channel(), path.clone());
        std::thread::spawn(move || {
            if dropped.recv_timeout(LIFETIME) == Err(mpsc::RecvTimeoutError::Timeout) {
                break_off(&watched);
            }
        });
        let (mut mount, started) = (Self { child, path, _alive, folder }, Instant::now());
        while !mount.log().contains("mounted on") {
            let exit = mount.child.try_wait().unwrap();
            assert!(exit.is_none() && started.elapsed() < Duration::from_secs(60), "no mount: {}", mount.log());
            std::thread::sleep(Duration::from_millis(5));
        }
        mount
    }

    /// Where it is mounted.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A path in it.
    pub fn join(&self, path: impl AsRef<Path>) -> PathBuf {
        self.path.join(path)
    }

    /// Its line of `/proc/mounts`, if it is mounted.
    pub fn table_entry(&self) -> Option<String> {
        let table = std::fs::read_to_string("/proc/mounts").unwrap();
        table.lines().find(|line| line.split(' ').nth(1) == self.path.to_str()).map(String::from)
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits until it exits, and panics if it does not within a minute.
    pub fn wait(&mut self) -> ExitStatus {
        let started = Instant::now();
        loop {
            match self.child.try_wait().unwrap() {
                Some(status) => return status,
                None => assert!(started.elapsed() < Duration::from_secs(60), "the mount goes on: {}", self.log()),
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.folder.path().join("log")).unwrap()).into()
    }

    /// Runs a bash script in the mount's root. See [`shell`].
    pub fn shell(&self, script: &str) -> String {
        shell(&self.path, script)
    }
}

fn break_off(path: &Path) {
    let _ = unmount(path, UnmountFlags::FORCE | UnmountFlags::DETACH);
}

impl Drop for MountProcess {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the log of {}:\n{}", self.path.display(), self.log());
        }
        break_off(&self.path);
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Runs a bash script in `dir`, and returns its output. It panics if any of its commands fails.
pub fn shell(dir: &Path, script: &str) -> String {
    let prelude = r#"trap 'echo "failed: $BASH_COMMAND" >&2' ERR; cd "$0"; umask 022; export LC_ALL=C"#;
    let mut bash = Command::new("bash");
    let output = bash.args(["-Eeuo", "pipefail", "-c", &format!("{prelude}\n{script}")]).arg(dir).output().unwrap();
    let (printed, complaints) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{}\n{printed}\n{complaints}", output.status);
    printed.trim_end().into()
}
