//! `farwalk lookup`.

use std::io::Write;

use serde_json::{Value, json};

use crate::shell::{Shell, lines};

const MOUNTS: &str = r#"
[export.main]
mounts = [{ at = "/", volume = "root" }, { at = "/mnt", volume = "other" }]
"#;

#[test]
fn json_has_the_three_documented_shapes_in_the_order_asked() {
    let shell = Shell::new();
    shell.ok("echo hi | farwalk --as 0:0 put - /f; farwalk --as 0:0 touch -d @1.000000002 /f");
    let ran = shell.run("farwalk --json lookup --op create /no/such /f /new");
    let ino = shell.ok("farwalk stat -c %i /f");
    let found = format!(
        r#"{{"path":"/f","found":true,"type":"file","ino":{},"size":3,"mode":420,"uid":0,"gid":0,"nlink":1,"mtime_ns":1000000002}}"#,
        ino.trim()
    );
    let expected = [r#"{"path":"/no/such","error":"ENOENT","at":"no"}"#, &found, r#"{"path":"/new","found":false}"#];
    assert_eq!((ran.status, Vec::from_iter(ran.stdout.lines()), &*ran.stderr), (1, expected.into(), ""));
}

#[test]
fn every_mode_flag_root_and_entry_point_has_an_option_in_both_walks() {
    let shell = Shell::with_config(MOUNTS);
    shell.ok("farwalk mkdir -p /jail/etc /emul/etc /etc /mnt/in; farwalk touch /etc/f /emul/etc/f /jail/etc/f
        farwalk ln -s /etc/f /link; farwalk whiteout make /gone");
    let same_as = |path: &str| json!({ "ino": shell.json(&format!("farwalk --json stat {path}"))[0]["ino"] });
    let error = |errno: &str| json!({ "error": errno });
    let cases = [
        ("/link", same_as("/etc/f")),
        ("--nofollow /link", same_as("/link")),
        ("--nofollow --follow --nocache /link", same_as("/etc/f")),
        ("--neverfollow /link", error("EINVAL")),
        ("''", error("ENOENT")),
        ("--op create /new/", error("ENOENT")),
        ("--op create --createdir /new/", json!({"found": false})),
        ("--op rename --rdonly /new", error("EROFS")),
        ("--op delete /mnt", error("EBUSY")),
        ("--op delete --as 4242:4242 /etc/f", error("EACCES")),
        ("--wantparent /link", json!({"name": "f"})),
        ("--lockparent --lockleaf /etc/f", json!({"name": "f"})),
        ("--nocrossmount /mnt/in", error("ENOENT")),
        ("--root /jail /../etc/f", same_as("/jail/etc/f")),
        ("--root /jail --nochroot /etc/f", same_as("/etc/f")),
        ("--root /jail --cwd /etc f", same_as("/jail/etc/f")),
        ("--cwd /jail --at /emul etc/f", same_as("/emul/etc/f")),
        ("--emulroot /emul /etc/f", same_as("/etc/f")),
        ("--emulroot /emul --tryemulroot /etc/f", same_as("/emul/etc/f")),
        ("--emulroot /emul --emulrootset /jail /etc/f", same_as("/jail/etc/f")),
        ("/gone", json!({"error": "ENOENT", "whiteout": true})),
        ("--dowhiteout /gone", json!({"type": "whiteout"})),
        ("--entry nfsd --at /jail //etc/f", same_as("/jail/etc/f")),
        ("--entry component link", same_as("/link")),
        ("--entry component etc/f", error("EINVAL")),
        ("--entry relookup --at /etc f", same_as("/etc/f")),
        ("--entry relookup --at /etc ..", error("EINVAL")),
    ];
    for ((arguments, expected), walk) in cases.iter().flat_map(|case| [(case, "server"), (case, "client")]) {
        let answer = &shell.json(&format!("farwalk --json lookup --walk {walk} {arguments}"))[0];
        let is_as_expected = expected.as_object().unwrap().iter().all(|(key, value)| answer[key] == *value);
        assert!(is_as_expected, "--walk {walk} {arguments}: {answer}, not {expected}");
    }
}

#[test]
fn a_trace_is_what_namei_draws() {
    let shell = Shell::new();
    shell.ok("mkdir -p t/a/b; cd t; touch a/f; ln -s b/../f a/near; ln -s a/near far; ln -s a/no/x dangling; farwalk put -a . /");
    for (path, walk) in
        ["a/b/../f", "far", "dangling"].into_iter().flat_map(|path| [(path, "server"), (path, "client")])
    {
        // namei draws a failure at the depth of the path that it was given.
        let drawn = |command: String| shell.run(&format!("cd t; {command} | sed '/No such/s/^ *//'")).stdout;
        assert_eq!(drawn(format!("farwalk lookup --walk {walk} --trace {path}")), drawn(format!("namei -l {path}")));
    }
}

#[test]
fn a_trace_ends_with_the_place_and_the_reason_of_a_failure() {
    let shell = Shell::new();
    shell.ok("farwalk mkdir -m 700 /shut; farwalk touch /f; farwalk ln -s loop /loop");
    for (path, ending) in [
        ("/shut/x", "shut - Permission denied"),
        ("/f/x", "f - Not a directory"),
        ("/loop", "loop - Too many levels of symbolic links"),
    ] {
        let ran = shell.run(&format!("farwalk --as 4242:4242 lookup --trace {path}"));
        assert_eq!((ran.status, ran.stdout.lines().last().unwrap().trim()), (1, ending));
    }
    assert_eq!(shell.json("farwalk --json lookup --trace /f")[0]["steps"][1]["name"], "f");
}

#[test]
fn a_long_list_is_answered_in_order() {
    let shell = Shell::new();
    let answers = shell.json("farwalk touch /{0..9}; seq -f /%.0f 0 39999 | farwalk --json lookup --stdin");
    assert_eq!(answers.len(), 40_000);
    for (number, answer) in answers.iter().enumerate() {
        assert!(answer["path"] == format!("/{number}") && (answer["found"] == true) == (number < 10), "{answer}");
    }
}

#[test]
fn each_line_is_answered_before_the_next_is_typed() {
    let shell = Shell::new();
    for options in ["", "--trace", "--walk client"] {
        let mut lookup = shell.spawn(&format!("farwalk --json lookup --stdin {options}"));
        let mut answer = lines(&mut lookup.stdout);
        for path in ["/", "/.", "/.."] {
            lookup.stdin.as_mut().unwrap().write_all(format!("{path}\n").as_bytes()).unwrap();
            assert_eq!(serde_json::from_str::<Value>(&answer()).unwrap()["path"], path);
        }
        drop(lookup.stdin.take());
        assert!(lookup.wait().unwrap().success());
    }
}

#[test]
fn a_list_from_windows_is_read_and_one_with_nuls_is_taken_exactly() {
    let shell = Shell::new();
    let clean = shell.ok("farwalk touch /é /b; printf '/é\\n/b\\n' | farwalk --json lookup --stdin");
    assert_eq!(shell.ok(r"printf '/é\r\n/b\r\n' | iconv -f UTF-8 -t UTF-16 | farwalk --json lookup --stdin"), clean);
    assert_eq!(shell.json(r"printf '/b\r\n\0' | farwalk --json lookup --stdin -0")[0]["at"], "b\r\n");
}
