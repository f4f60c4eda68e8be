//! The commands that keep running: `serve`, `watch` and `lock`.

use std::process::Stdio;

use farwalk_integration::farwalk;
use rustix::process::{Pid, Signal, kill_process};

use crate::shell::{Shell, lines};

#[test]
fn a_server_says_which_port_it_chose_and_stops_cleanly_on_either_signal() {
    let home = tempfile::tempdir().unwrap();
    for (name, signal) in [("/first", Signal::INT), ("/second", Signal::TERM)] {
        let token = home.path().join("elsewhere");
        let mut serve = farwalk(home.path());
        serve.args(["serve", "--listen", "127.0.0.1:0", "--token-file"]).arg(&token).env("FARWALK_LOG", "off");
        let mut server = serve.stderr(Stdio::piped()).spawn().unwrap();
        let line = lines(&mut server.stderr)();
        let mut client = farwalk(home.path());
        client.args(["--server", line.trim_start_matches("farwalk: listening on "), "--token-file"]).arg(&token);
        let made = client.args(["mkdir", name, &format!("/first{name}")]).status().unwrap();
        kill_process(Pid::from_child(&server), signal).unwrap();
        assert!(server.wait().unwrap().success() && made.success(), "{line}");
    }
}

#[test]
fn a_watch_prints_each_change_as_it_happens() {
    let shell = Shell::new();
    let mut watch = shell.spawn("farwalk mkdir /d; farwalk watch -n 3 /d");
    let mut event = lines(&mut watch.stdout);
    assert_eq!(lines(&mut watch.stderr)(), "farwalk: watching /d");
    for (change, line) in
        [("mkdir /d/a", "created /d/a"), ("mv /d/a /d/b", "renamed /d/a -> /d/b"), ("rmdir /d/b", "removed /d/b")]
    {
        shell.ok(&format!("farwalk {change}"));
        assert_eq!(event(), line);
    }
    assert!(watch.wait().unwrap().success());
}

#[test]
fn a_lock_keeps_others_out_until_its_command_ends() {
    let shell = Shell::new();
    let mut holder = shell.spawn("farwalk lock -s /l -- sh -c 'echo held; cat; exit 7'");
    assert_eq!(lines(&mut holder.stdout)(), "held");
    assert!(shell.fails(1, "farwalk lock -n /l -- true").contains("locked by another"));
    shell.fails(9, "farwalk lock -w 0.1 -E 9 /l -- true");
    shell.ok("farwalk lock -n -s /l -- true; farwalk lock -n --range 0:10 /l -- true; farwalk lock / -- true");
    drop(holder.stdin.take());
    assert_eq!(holder.wait().unwrap().code(), Some(7));
    shell.fails(127, "farwalk lock -n /l -- ./no-such-program");
}

#[test]
fn updates_under_a_lock_are_not_lost() {
    let shell = Shell::new();
    let add = "farwalk lock /l -- sh -c 'expr $(farwalk cat /n) + 1 | farwalk put - /n'";
    assert_eq!(
        shell.ok(&format!("echo 0 | farwalk put - /n; for _ in {{1..8}}; do {add} & done; wait; farwalk cat /n")),
        "8\n"
    );
}

#[test]
fn a_locking_command_passes_a_signal_on_and_waits() {
    let script = "farwalk lock /l -- bash -c 'trap \"exit 5\" TERM; kill $PPID; while sleep 0.05; do :; done'";
    Shell::new().fails(5, script);
}
