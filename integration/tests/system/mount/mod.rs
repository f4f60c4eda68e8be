//! The real binary's mounts, used as programs use them.

mod coherence;
mod conformance;
mod lifecycle;
mod locks;
mod pitfalls;
mod programs;
mod round_trips;

use std::{
    process::Command,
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
