//! `put` and `get`.

use std::{io::Write, os::unix::fs::MetadataExt};

use rustix::fs::{XattrFlags, lgetxattr, lsetxattr};

use crate::shell::Shell;

/// An ordinary user's copies are that user's, so the reference is then a copy by `cp -a`.
fn assert_round_trip(tree: &str) {
    let mut shell = Shell::new();
    let is_root = rustix::process::geteuid().is_root();
    shell.ok(&if is_root { format!("ln -s {tree} original") } else { format!("cp -a {tree} original") });
    shell.ok("farwalk put -a original/. /tree");
    shell.server.stop();
    shell.server.resume();
    shell.ok("farwalk get -a /tree copy; diff -r --no-dereference original/ copy");
    shell.assert_same_trees("original", "copy");
}

#[test]
fn usr_include_goes_in_and_comes_out_identical_after_a_restart() {
    assert_round_trip("/usr/include");
}

#[test]
#[ignore = "copies all of /usr/share, of which only root can read every file"]
fn usr_share_goes_in_and_comes_out_identical_after_a_restart() {
    assert_round_trip("/usr/share");
}

#[test]
fn an_archive_keeps_all_that_cp_keeps() {
    let shell = Shell::new();
    shell.ok(r"
        mkdir -p t/a/b t/shut; cd t
        for size in 0 1 262144 262145 1048577 4194303 4194304 9000000; do head -c $size /dev/urandom > a/$size; done
        echo x > $'R\xe9sa'; echo y > $'two\nlines'; echo z > shut/f
        ln a/1 one; ln a/1 a/b/one; ln a/9000000 shut/big; ln -s ../nowhere link; ln -P link link2; mkfifo pipe
        truncate -s 1T huge; echo data | dd of=huge bs=1M seek=500000 conv=notrunc status=none
        truncate -s 200K small; echo end >> small; truncate -s 3M void
        chmod 6755 a/0; chmod 3770 a/b
        touch -h -d '1969-07-20 20:17:40.123456789' link pipe a/b one");
    let carriers = ["a", "shut/f", "a/9000000"];
    for name in carriers {
        lsetxattr(shell.path("t").join(name), "user.note", b"\0\xff", XattrFlags::empty()).unwrap();
    }
    shell.ok("chmod 444 t/shut/f; chmod 555 t/shut; farwalk put -a t /t; farwalk get -a /t copy");
    shell.assert_same_trees("t", "copy");
    for name in carriers {
        let mut value = [0; 8];
        let length = lgetxattr(shell.path("copy").join(name), "user.note", &mut value).unwrap();
        assert_eq!(value[..length], *b"\0\xff", "{name}");
    }
    for name in ["huge", "small", "void"] {
        assert!(shell.path("copy").join(name).metadata().unwrap().blocks() < 64, "{name}");
        assert!(shell.json(&format!("farwalk --json stat /t/{name}"))[0]["allocated"].as_u64() < Some(32 << 10));
    }
    assert_eq!(shell.ok("dd if=copy/huge bs=1 skip=500000M count=5 status=none"), "data\n");
    shell.ok("chmod u+w t/shut copy/shut; farwalk put -a t/. /again; farwalk put -a t/. /again; farwalk get -a /again/. copy");
    shell.assert_same_trees("t", "copy");
}

#[test]
#[ignore = "needs root"]
fn root_keeps_owners_and_devices() {
    let shell = Shell::new();
    shell.ok("mkdir t; cd t; mknod null c 1 3; mknod disk b 259 70000; echo x > f; ln -s f l; chown -hR 12:34 .; chmod 6711 f");
    shell.ok("farwalk put -a t /t; farwalk get -a /t copy");
    shell.assert_same_trees("t", "copy");
    assert_eq!(shell.ok("stat -c '%Hr %Lr' copy/null copy/disk"), "1 3\n259 70000\n");
}

#[test]
fn set_id_bits_are_dropped_with_an_owner_that_cannot_be_kept() {
    let shell = Shell::new();
    shell.ok("touch f; chmod 6755 f; farwalk mkdir -m 777 /d; farwalk --as 4242:4242 put -a f /d");
    assert_eq!(shell.ok("farwalk stat -c '%a %u' /d/f"), "755 4242\n");
}

#[test]
fn sources_go_where_cp_puts_them() {
    let shell = Shell::new();
    let shape = "find . -mindepth 1 -printf '%p %y %m %l\\n' | sort; grep -r '' . | sort";
    shell
        .ok("mkdir -p s/d/e; echo a > s/a; echo b > s/b; echo f > s/d/e/f; ln -s a s/l; chmod 4777 s/a; chmod 600 s/b");
    shell.ok("chmod 750 s/d; farwalk put -a s /s; mkdir by-cp by-get; farwalk mkdir /by-put");
    let lines = [
        "s/a X/new",
        "s/b X/new",
        "s/a s/l X",
        "s/a s/b X/new",
        "s/a X/absent/",
        "s/d X",
        "s/nothing s/b X",
        "-r s/d X/tree",
        "-r s/d X/tree",
        "-r s/d/. X",
        "-rT s/d X/tree",
        "-r s/d/ X/slash/",
        "-r s/d X/new",
        "-T s/a X/tree",
        "-t X/e s/a s/b",
        "-r s/l X/link",
        "s/b X/link",
        "-p s/a X/b",
        "-r s/a X/no/such",
    ];
    for line in lines {
        let cp = shell.run(&format!("cp {}", line.replace('X', "by-cp")));
        let expected = shell.ok(&format!("cd by-cp; {shape}"));
        for verb in ["put", "get"] {
            let ran = shell.run(&format!("farwalk {verb} {}", line.replace('X', &format!("by-{verb}"))));
            assert_eq!(ran.status, cp.status, "{verb} {line}: {ran:?}");
            shell.ok("rm -rf by-put; farwalk get -a by-put .");
            assert_eq!(shell.ok(&format!("cd by-{verb}; {shape}")), expected, "{verb} {line}");
        }
    }
    assert_eq!(shell.ok("farwalk put -n s/b /s/a; farwalk get -n /s/b s/a; farwalk cat /s/a; cat s/a"), "a\na\n");
}

#[test]
fn a_dash_is_standard_input_or_output() {
    let shell = Shell::new();
    shell.ok("head -c 9000000 /dev/urandom > big; cat big | farwalk put - /big; farwalk get /big - | cmp - big");
    assert_eq!(shell.ok("farwalk put <(echo piped) /p; farwalk put - /empty; farwalk get /p /dev/stdout"), "piped\n");
    assert_eq!(shell.ok("farwalk stat -c '%a %s' /big /empty"), "644 9000000\n644 0\n");
    assert!(shell.fails(1, "farwalk put - /").contains("name"));
}

#[test]
fn the_old_file_stays_until_the_new_one_is_whole() {
    let shell = Shell::new();
    shell.ok("echo old | farwalk put - /f");
    let mut put = shell.spawn("farwalk put - /f");
    // A pipe holds little, so most of this has been sent when the write returns.
    put.stdin.as_mut().unwrap().write_all(&vec![b'n'; 24 << 20]).unwrap();
    assert_eq!(shell.ok("farwalk ls; farwalk cat /f"), "f\nold\n");
    drop(put.stdin.take());
    assert!(put.wait().unwrap().success());
    assert_eq!(shell.ok("farwalk stat -c %s /f"), format!("{}\n", 24 << 20));
}

#[test]
fn a_copy_goes_on_past_what_it_may_not_read() {
    let shell = Shell::new();
    shell.ok("mkdir -p t/b; echo 1 > t/a; echo 2 > t/b/f; echo 3 > t/c; chmod 700 t/a t/b; farwalk put -a t /t");
    let complaints = shell.fails(1, "farwalk --as 4242:4242 get -r /t copy");
    assert_eq!(complaints, "farwalk: /t/a: Permission denied\nfarwalk: /t/b: Permission denied\n");
    assert_eq!(shell.ok("find copy -type f"), "copy/c\n");
    assert_eq!(shell.fails(1, "farwalk --as 4242:4242 put -r t /new").lines().count(), 1);
}

#[test]
fn of_two_files_with_one_name_the_first_stays_and_of_two_trees_the_later_wins() {
    let shell = Shell::new();
    shell.ok("mkdir a b out; seq 2000000 > a/x; echo b > b/x; farwalk put -r a b /; farwalk mkdir /in /merged");
    assert!(shell.fails(1, "farwalk put a/x b/x /in").contains("an earlier source"));
    assert!(shell.fails(1, "farwalk get /a/x /b/x out").contains("an earlier source"));
    shell.ok("farwalk cat /in/x | cmp - a/x; cmp out/x a/x");
    assert_eq!(shell.ok("farwalk put -r a/. b/. /merged; farwalk cat /merged/x"), "b\n");
}
