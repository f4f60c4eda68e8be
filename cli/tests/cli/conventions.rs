//! What holds for every command: options, exit statuses, names, terminals and pipes.

use farwalk_integration::free_address;
use serde_json::json;

use crate::shell::Shell;

#[test]
fn global_options_work_before_the_command_after_it_and_as_variables() {
    let shell = Shell::new();
    shell.ok("farwalk mkdir -m 777 /d");
    shell.ok("farwalk --as 7:8 touch /d/a; farwalk touch /d/b --as 7:8; FARWALK_AS=7:8 farwalk touch /d/c");
    for script in ["farwalk --json ls /d", "farwalk ls /d --json", "FARWALK_JSON=1 farwalk ls /d"] {
        let owners: Vec<_> = shell.json(script).iter().map(|entry| json!([entry["uid"], entry["gid"]])).collect();
        assert_eq!(owners, vec![json!([7, 8]); 3]);
    }
    assert_eq!(shell.ok("FARWALK_JSON=0 farwalk ls /"), "d\n");
}

#[test]
fn the_exit_status_says_what_kind_of_thing_went_wrong() {
    let shell = Shell::new();
    let ran = shell.run("echo hi | farwalk put - /a; farwalk cat /no/such /a");
    assert_eq!((ran.status, &*ran.stdout), (1, "hi\n"));
    assert_eq!(ran.stderr, "farwalk: /no/such: at 'no': No such file or directory\n");
    for usage in
        ["", "nonsense", "ls --nonsense", "put a", "--as root ls", "--server a:b ls", "chmod 9 /a", "mknod /n c"]
    {
        assert!(!shell.fails(2, &format!("farwalk {usage}")).is_empty());
    }
    assert!(shell.fails(3, "echo wrong > token; farwalk --token-file token ls").contains("access refused"));
}

#[test]
fn an_unreachable_server_gets_one_line_that_says_what_to_do() {
    let (shell, address) = (Shell::new(), free_address());
    shell.ok("touch a b");
    for command in [
        "ls / /",
        "--json lookup /a /b",
        "lookup --stdin <<< /",
        "put a b /",
        "get /a /b .",
        "mv a b c",
        "mkdir -p a/b",
    ] {
        let complaint = shell.fails(3, &format!("farwalk --server {address} {command}"));
        assert_eq!(complaint.lines().count(), 1, "{complaint}");
        assert!(complaint.contains(&address.to_string()) && complaint.contains("farwalk serve"), "{complaint}");
    }
}

#[test]
fn a_port_in_use_and_a_folder_in_use_each_get_one_line_that_says_what_to_do() {
    let shell = Shell::new();
    let port = shell.fails(1, "farwalk serve --data other --listen $FARWALK_SERVER");
    assert!(port.lines().count() == 1 && port.contains("--listen"), "{port}");
    let folder = shell.fails(1, "farwalk serve --data ../data --listen 127.0.0.1:0");
    assert!(folder.lines().count() == 1 && folder.contains("another server") && folder.contains("--data"), "{folder}");
}

#[test]
fn a_bad_configuration_is_wrong_usage() {
    let complaint = Shell::new().fails(2, "echo 'lisen = 1' > bad.toml; farwalk serve --config bad.toml");
    assert!(complaint.contains("bad.toml") && complaint.contains("lisen"), "{complaint}");
}

#[test]
fn names_that_are_not_text_survive_every_form_of_output() {
    let shell = Shell::new();
    shell.ok(r"mkdir t; echo x > t/$'R\xe9sa'; ln -s $'\xff' t/$'two\nlines'; farwalk put -a t t");
    shell.ok("cmp <(farwalk ls t) <(ls t); cmp <(farwalk find t -print0) <(find t -print0 | sort -z)");
    let entries = shell.json("farwalk --json ls t");
    assert_eq!(entries[0]["name_base64"], "UulzYQ==");
    assert_eq!(json!([entries[1]["name"], entries[1]["target_base64"]]), json!(["two\nlines", "/w=="]));
    let found = shell.json("farwalk find t -print0 | farwalk --json lookup -0 --nofollow");
    assert!(found.len() == 3 && found.iter().all(|found| found["found"] == true), "{found:?}");
    assert_eq!(shell.fails(1, r"farwalk stat $'\e[2J\n'").lines().count(), 1);
}

#[test]
fn a_terminal_gets_no_control_character_from_a_name_and_no_color_if_so_asked() {
    let shell = Shell::new();
    shell.ok(r"farwalk mkdir $'/a\e[2J'; farwalk ln -s $'b\e[2J' /link");
    let on_terminal = |command: &str| shell.ok(&format!("TERM=xterm script -qec '{command}' /dev/null"));
    for command in ["ls", "ls -l", "find", "du", "stat /link", "readlink /link", "lookup --nofollow --trace /link"] {
        let shown = on_terminal(&format!("NO_COLOR=1 farwalk {command}"));
        assert!(shown.contains(r"\x1b[2J") && !shown.contains('\x1b'), "{command}: {shown:?}");
    }
    assert!(on_terminal("farwalk ls").contains("\x1b[1;34m"));
    shell.ok("echo hello > file");
    assert!(on_terminal("farwalk put file /file").contains(" of "));
    assert_eq!(on_terminal("farwalk put -q file /file"), "");
}

#[test]
fn a_closed_pipe_ends_a_command_quietly_and_a_full_disk_does_not() {
    let shell = Shell::new();
    shell.ok("head -c 3M /dev/zero | farwalk put - /big");
    for command in ["cat /big", "ls", "find", "lookup --stdin <<< /", "completions bash", "backup"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = shell.command(&format!("farwalk {command}")).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), &*String::from_utf8_lossy(&output.stderr)), (Some(141), ""), "{command}");
        assert!(shell.fails(1, &format!("farwalk {command} > /dev/full")).contains("No space left"));
    }
}

#[test]
fn every_command_has_help_with_examples_and_is_completed() {
    let shell = Shell::new();
    let (help, completions) = (shell.ok("farwalk --help"), shell.ok("farwalk completions bash | tee c; bash -n c"));
    let listed = help.split("Commands:\n").nth(1).unwrap().lines().take_while(|line| !line.is_empty());
    let commands: Vec<_> =
        listed.filter_map(|line| line[2..].split(' ').next().filter(|name| !name.is_empty())).collect();
    assert!(commands.len() > 30, "{commands:?}");
    for command in commands.into_iter().filter(|command| *command != "help") {
        assert!(shell.ok(&format!("farwalk {command} --help")).contains("Examples:"), "{command}");
        assert!(completions.contains(&format!("farwalk,{command})")), "{command}");
    }
    assert_eq!(shell.ok("farwalk --version"), format!("farwalk {}\n", env!("CARGO_PKG_VERSION")));
}
