//! A PostgreSQL server of a test's own.

use std::{
    fs::{self, File},
    net::SocketAddr,
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use crate::free_address;

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

/// PostgreSQL on loopback, with its data in a temporary folder. It is stopped when it is dropped.
pub struct PostgresServer {
    address: SocketAddr,
    child: Option<Child>,
    folder: TempDir,
}

/// A program of the newest PostgreSQL that Debian's packages have installed, or else from `PATH`.
fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    versions
        .map(|version| version.path().join("bin").join(name))
        .filter(|path| path.exists())
        .max()
        .unwrap_or(name.into())
}

fn succeeded(output: std::io::Result<Output>) -> String {
    let output = output.expect("PostgreSQL is not installed; run .ci/install");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim_end().into()
}

impl PostgresServer {
    /// The password of the user `farwalk`, who may do anything.
    pub const PASSWORD: &str = "database-secret";

    /// Makes a cluster with the default settings, and starts it.
    pub fn start() -> Self {
        let mut server = Self { address: free_address(), child: None, folder: tempfile::tempdir().unwrap() };
        server.add_file(".", None);
        server.add_file("password", Some(Self::PASSWORD.as_bytes()));
        let options = ["--pgdata=data", "--username=farwalk", "--pwfile=password", "--auth=scram-sha-256", "--no-sync"];
        succeeded(server.command("initdb").args(options).args(["--encoding=UTF8", "--locale=C"]).output());
        server.resume();
        server
    }

    fn add_file(&self, name: &str, contents: Option<&[u8]>) -> PathBuf {
        let path = self.folder.path().join(name);
        if let Some(contents) = contents {
            fs::write(&path, contents).unwrap();
            fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
        }
        if geteuid().is_root() {
            chown(&path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        path
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(program(name));
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(self.folder.path()).stdin(Stdio::null());
        command
    }

    /// Starts the server after it was stopped, on the same port, and waits until it answers.
    pub fn resume(&mut self) {
        let log = File::options().create(true).append(true).open(self.folder.path().join("log")).unwrap();
        let (mut command, port) = (self.command("postgres"), self.address.port().to_string());
        command.args(["-D", "data", "-h", "127.0.0.1", "-p", &port, "-k", ""]);
        self.child = Some(command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
        let started = Instant::now();
        while !self.command("pg_isready").args(["-q", "-h", "127.0.0.1", "-p", &port]).status().unwrap().success() {
            let exit = self.child.as_mut().unwrap().try_wait().unwrap();
            assert!(exit.is_none() && started.elapsed() < Duration::from_secs(120), "no database: {}", self.log());
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// Stops the server at once, so that it must recover from its log.
    pub fn crash(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = kill_process(Pid::from_child(&child), Signal::QUIT);
            let _ = child.wait();
        }
    }

    /// Restarts the server so that it offers TLS with this certificate.
    pub fn use_tls(&mut self, certificate: &Path, key: &Path) {
        self.add_file("data/server.crt", Some(&fs::read(certificate).unwrap()));
        self.add_file("data/server.key", Some(&fs::read(key).unwrap()));
        self.sql("postgres", "ALTER SYSTEM SET ssl = on");
        self.crash();
        self.resume();
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Makes an empty database, and returns its URL.
    pub fn create_database(&self, name: &str) -> String {
        self.sql("postgres", &format!("CREATE DATABASE {name}"));
        self.url(name)
    }

    /// The URL of a database.
    pub fn url(&self, database: &str) -> String {
        Self::url_at(self.address, database)
    }

    /// The URL of a database, through a relay.
    pub fn url_at(address: SocketAddr, database: &str) -> String {
        format!("postgres://farwalk:{}@{address}/{database}", Self::PASSWORD)
    }

    /// `psql` for a database, which prints bare values.
    pub fn psql(&self, database: &str) -> Command {
        let mut command = Command::new(program("psql"));
        command.args(["-XqAt", "--set=ON_ERROR_STOP=1", &self.url(database)]);
        command
    }

    /// Runs a statement, and returns its rows as lines.
    pub fn sql(&self, database: &str, statement: &str) -> String {
        succeeded(self.psql(database).args(["-c", statement]).output())
    }

    /// All that it has logged.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join("log")).unwrap()).into()
    }
}

impl Drop for PostgresServer {
    fn drop(&mut self) {
        self.crash();
    }
}
