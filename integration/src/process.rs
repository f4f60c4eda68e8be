//! The real binary, and a server that is a process of its own.

use std::{
    ffi::OsString,
    fs::File,
    net::{SocketAddr, TcpListener},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use farwalk_client::{Builder, Client, Credentials};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

/// The path of the binary: `$FARWALK`, or the one that was built with the running test.
pub fn binary() -> PathBuf {
    let beside_test = || std::env::current_exe().unwrap().parent().unwrap().with_file_name("farwalk");
    let binary = std::env::var_os("FARWALK").map_or_else(beside_test, PathBuf::from);
    assert!(binary.exists(), "{} is missing; run `cargo build` first", binary.display());
    binary
}

/// A command that runs the binary with `home` in place of the user's own folders and settings.
pub fn farwalk(home: &Path) -> Command {
    in_home(Command::new(binary()), home)
}

fn in_home(mut command: Command, home: &Path) -> Command {
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"FARWALK_")) {
        command.env_remove(name);
    }
    command.env("XDG_CONFIG_HOME", home).env("XDG_DATA_HOME", home).stdin(Stdio::null());
    command
}

/// An address on loopback that nothing listens on.
pub fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

/// `farwalk serve` on loopback, with its data, token and log in a temporary folder. It is killed
/// when it is dropped.
pub struct ServerProcess {
    address: SocketAddr,
    /// The program that runs `serve`, and its arguments before that word.
    program: Vec<OsString>,
    arguments: Vec<OsString>,
    child: Option<Child>,
    folder: TempDir,
}

impl ServerProcess {
    /// A server with one empty volume, whose data is in `data` under its folder.
    pub fn start() -> Self {
        Self::in_folder(tempfile::tempdir().unwrap(), ["--data", "data"])
    }

    /// A server that runs in `folder`, with these arguments besides `--listen`.
    pub fn in_folder(folder: TempDir, arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        Self::under(&[], folder, arguments)
    }

    /// As [`in_folder`](Self::in_folder), started by a `wrapper` such as `prlimit`.
    pub fn under(wrapper: &[&str], folder: TempDir, arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        let program = wrapper.iter().map(OsString::from).chain([binary().into()]).collect();
        let arguments = arguments.into_iter().map(Into::into).collect();
        let mut server = Self { address: free_address(), program, arguments, child: None, folder };
        server.resume();
        server
    }

    /// Starts the server after it was stopped, on the same port, and waits until it listens.
    pub fn resume(&mut self) {
        let log = File::options().create(true).append(true).open(self.folder().join("log")).unwrap();
        let earlier_starts = self.log().matches("listening on").count();
        let mut command = in_home(Command::new(&self.program[0]), self.folder());
        command.args(&self.program[1..]);
        command.current_dir(self.folder()).args(["serve", "--listen", &self.address.to_string()]).args(&self.arguments);
        self.child = Some(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
        let started = Instant::now();
        while self.log().matches("listening on").count() == earlier_starts {
            let exit = self.child.as_mut().unwrap().try_wait().unwrap();
            assert!(exit.is_none() && started.elapsed() < Duration::from_secs(60), "no server: {}", self.log());
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// Sends the server a signal.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), signal).unwrap();
    }

    /// Stops the server with SIGTERM, and panics unless it exits with status 0.
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        let status = self.child.take().unwrap().wait().unwrap();
        assert!(status.success(), "{status}: {}", self.log());
    }

    /// Stops the server with SIGKILL.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.child.as_ref().unwrap().id()
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The folder that it runs in, which is also its home.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The file that holds its token.
    pub fn token_file(&self) -> PathBuf {
        self.folder().join("farwalk/token")
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.folder().join("log")).unwrap()).into()
    }

    /// A command that runs the binary as a client of this server.
    pub fn command(&self) -> Command {
        let mut command = farwalk(self.folder());
        command.env("FARWALK_SERVER", self.address.to_string());
        command
    }

    /// The settings of a client that acts as root and has no server yet.
    pub fn bare_builder(&self) -> Builder {
        Client::builder().token_file(self.token_file()).user(Credentials::ROOT)
    }

    /// The settings of a client of this server that acts as root.
    pub fn builder(&self) -> Builder {
        self.bare_builder().server(self.address.to_string())
    }
}

impl Drop for ServerProcess {
    fn drop(&mut self) {
        self.kill();
    }
}
