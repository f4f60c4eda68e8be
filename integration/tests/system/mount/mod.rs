//! The real binary's mounts, used as programs use them.

mod coherence;
mod conformance;
mod lifecycle;
mod locks;
mod pitfalls;
mod programs;
mod round_trips;

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Command, Stdio},
    time::{Duration, Instant},
};

use farwalk_integration::{MountProcess, Relay, ServerProcess};

/// Two mounts of one new volume.
struct Pair {
    a: MountProcess,
    b: MountProcess,
    server: ServerProcess,
}

impl Pair {
    fn start() -> Self {
        let server = ServerProcess::start();
        Self { a: MountProcess::start(server.command()), b: MountProcess::start(server.command()), server }
    }

    /// Runs a script in which `$A` and `$B` are the mounts.
    fn shell(&self, script: &str) -> String {
        self.a.shell(&format!("A={} B={}\n{script}", self.a.path().display(), self.b.path().display()))
    }
}

/// A Python process in a mount's root, to hold files with unsent data. This process cannot: every
/// program that any test starts would inherit them, and flush them as it closed them.
struct Holder {
    child: Child,
    answers: BufReader<ChildStdout>,
}

impl Holder {
    fn start(mount: &MountProcess) -> Self {
        let program = "import fcntl, os, sys\nos.chdir(sys.argv[1])\nfor line in sys.stdin: exec(line); print('done', flush=True)";
        let mut python = Command::new("python3");
        python.args(["-I", "-c", program]).arg(mount.path()).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = python.spawn().unwrap();
        let mut holder = Self { answers: BufReader::new(child.stdout.take().unwrap()), child };
        holder.run("pass");
        holder
    }

    /// Runs one line, and panics if it fails.
    fn run(&mut self, line: &str) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
        assert_eq!((&mut self.answers).lines().next().and_then(Result::ok).as_deref(), Some("done"), "{line}");
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A client command that reaches `server` through `relay`.
fn through(relay: &Relay, server: &ServerProcess) -> Command {
    let mut command = server.command();
    command.env("FARWALK_SERVER", relay.address().to_string());
    command
}

fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(60), "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
