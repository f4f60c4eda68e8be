//! A shell in a scratch folder, in which `farwalk` is a client of a server of its own.

use std::{
    io::{BufRead, BufReader, Read},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use farwalk_integration::{ServerProcess, binary};
use serde_json::Value;

/// Prints all that `cp -a` keeps of the tree in the working directory, but for contents.
pub(crate) const METADATA: &str =
    "find . -printf '%p %y %m %U:%G %T@ %l ' \\( -type d -o -printf '%s %n' \\) -printf '\\n' | sort";

pub(crate) struct Shell {
    pub(crate) server: ServerProcess,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Ran {
    pub(crate) status: i32,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Shell {
    pub(crate) fn new() -> Self {
        Self::of(ServerProcess::start())
    }

    pub(crate) fn with_config(toml: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("farwalk.toml"), toml).unwrap();
        Self::of(ServerProcess::in_folder(folder, ["--config", "farwalk.toml", "--data", "data"]))
    }

    fn of(server: ServerProcess) -> Self {
        std::fs::create_dir(server.folder().join("work")).unwrap();
        Self { server }
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.server.folder().join("work").join(name)
    }

    pub(crate) fn command(&self, script: &str) -> Command {
        let (mut bash, farwalk) = (Command::new("timeout"), self.server.command());
        let path = format!("{}:{}", binary().parent().unwrap().display(), std::env::var("PATH").unwrap());
        bash.args(["600", "bash", "-euo", "pipefail", "-c", &format!("umask 022\n{script}")]).env_clear();
        bash.envs(farwalk.get_envs().filter_map(|(name, value)| Some((name, value?))));
        bash.env("PATH", path).env("TZ", "UTC").current_dir(self.path("")).stdin(Stdio::null());
        bash
    }

    pub(crate) fn run(&self, script: &str) -> Ran {
        let output = self.command(script).output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into());
        Ran { status: output.status.code().unwrap_or(-1), stdout, stderr }
    }

    /// The output of a script that must succeed without a complaint.
    #[track_caller]
    pub(crate) fn ok(&self, script: &str) -> String {
        let ran = self.run(script);
        assert!(ran.status == 0 && ran.stderr.is_empty(), "{script}\n{}\n{}\n{}", ran.status, ran.stdout, ran.stderr);
        ran.stdout
    }

    /// The complaint of a script that must fail with `status`.
    #[track_caller]
    pub(crate) fn fails(&self, status: i32, script: &str) -> String {
        let ran = self.run(script);
        assert_eq!(ran.status, status, "{script}\n{ran:#?}");
        ran.stderr
    }

    /// The objects that a script prints, whatever its status.
    #[track_caller]
    pub(crate) fn json(&self, script: &str) -> Vec<Value> {
        let ran = self.run(script);
        assert!(!ran.stdout.is_empty(), "{script}\n{ran:#?}");
        ran.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Starts a script with pipes for its input and both its outputs.
    pub(crate) fn spawn(&self, script: &str) -> Child {
        self.command(script).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    #[track_caller]
    pub(crate) fn assert_same_trees(&self, one: &str, other: &str) {
        self.ok(&format!("diff <(cd {one}; {METADATA}) <(cd {other}; {METADATA})"));
        let sums = "find . -type f -size -1024M -print0 | sort -z | xargs -0r cksum";
        self.ok(&format!("diff <(cd {one}; {sums}) <(cd {other}; {sums})"));
    }
}

/// The lines of a pipe, as they come.
pub(crate) fn lines(pipe: &mut Option<impl Read + 'static>) -> impl FnMut() -> String + 'static {
    let mut lines = BufReader::new(pipe.take().unwrap()).lines();
    move || lines.next().unwrap().unwrap()
}
