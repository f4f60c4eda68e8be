//! The same command lines, given to farwalk and to the local tools, do the same.

use crate::shell::Shell;

const TREE: &str = "
    mkdir -p t/d/e t/empty t/sticky; cd t
    seq 1000 > a; echo b > b; echo hidden > .hidden; seq 50000 > d/big; : > d/e/Z.txt; ln a d/again
    ln -s a link; ln -s d dirlink; ln -s nowhere dangling; ln -s ../../b d/e/up; mkfifo pipe
    chmod 4755 b; chmod 1777 sticky
    touch -h -d '2001-02-03 04:05:06.789' * .hidden d/* d/e/*; touch -d '3 days ago 1 hour ago' b
    farwalk put -a . /";

const SHAPE: &str = "find . -mindepth 1 -printf '%p %y %m %l ' \\( -type d -o -printf '%s %n' \\) -printf '\\n' | sort";

/// Runs each line on both sides, and compares whether it worked and then the trees.
fn assert_same_changes(lines: &str) -> Shell {
    let shell = Shell::new();
    shell.ok(TREE);
    for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (setting, command) = line.split_once("; ").unwrap_or((":", line));
        let local = shell.run(&format!("{setting}; cd t; {command}"));
        let remote = shell.run(&format!("{setting}; farwalk {command}"));
        assert_eq!(remote.status, local.status, "{line}\n{remote:?}\n{local:?}");
        let copy = shell.ok(&format!("rm -rf copy; farwalk get -a / copy; cd copy; {SHAPE}"));
        assert_eq!(copy, shell.ok(&format!("cd t; {SHAPE}")), "after {line}");
    }
    shell
}

fn assert_same_output(lines: &str) {
    let shell = Shell::new();
    shell.ok(TREE);
    for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
        assert_eq!(shell.ok(&format!("farwalk {line}")), shell.ok(&format!("cd t; {line}")), "{line}");
    }
}

#[test]
fn directories_are_made_and_removed_alike() {
    assert_same_changes(
        "mkdir x x/y x/y/z
        mkdir x
        mkdir no/such
        mkdir -p x/y p/q/r/s/ dirlink/new p/./u/../v
        mkdir -p a
        mkdir -p a/b/c
        mkdir -p dangling
        umask 077; mkdir -p -m 2750 m/n
        mkdir -m u=rwx,go=x sym
        umask 027; mkfifo f1 f2
        mkfifo -m 604 f3 a
        mknod f4 p
        rmdir x/y/z x/y
        rmdir d a empty
        rmdir --ignore-fail-on-non-empty d
        rmdir -p m/n
        rm d
        rm -d x
        rm a nothing b
        rm -f nothing link/x
        rm -r dirlink p/q p
        rm -r .
        rm -rf d",
    );
}

#[test]
fn files_are_moved_and_linked_alike() {
    assert_same_changes(
        "mv a c
        mv c b empty
        mv empty/b dirlink
        mv -n empty/c d/big
        mv d/e d/big
        mv d d/e
        mv -T sticky empty
        mv -t empty link pipe
        mv empty/ full/
        mv .hidden full/c nothing
        mv -T d/e sticky
        ln d/big big
        ln d/b big
        ln -f d/b big
        ln d dd
        ln dangling full/c d
        ln -s x/y d
        ln -s full dirlink
        ln -sfn full dirlink
        ln -sfT big dangling
        ln -sf big big
        touch d/same full/same
        mv d/same full/same sticky",
    );
}

#[test]
fn modes_and_sizes_change_alike() {
    assert_same_changes(
        "chmod 640 a
        chmod u+x,g=u,o+X a
        chmod go-rwx,+t link
        umask 027; chmod +rwx .hidden
        chmod -x .hidden
        chmod =rw,u+s b
        chmod g+s d
        chmod 750 d
        chmod 00755 d
        chmod u=rwX,go=X,g+r-x b d/big d/e
        chmod -R u=rwX,go= d
        chmod -R a+rX dirlink
        chmod 600 dangling
        truncate -s 10 a
        truncate -s +1K a new
        truncate -s -5 a
        truncate -s %4096 a
        truncate -s /1KB a
        truncate -s '<100' a b
        truncate -s '>1M' dangling
        truncate -c -s 1 absent
        truncate -r d/big -s +1 a
        truncate -s 0 d
        umask 077; touch one two
        touch -c absent
        touch no/such",
    );
}

#[test]
fn times_and_groups_change_alike() {
    let shell = assert_same_changes(
        "touch -d '2020-01-02 03:04:05.000000006' a new
        touch -m -t 199912312359.58 b
        touch -a -d @1.5 b
        touch -h -r b link
        touch -d 2010-10-10T10:10:10+02:00 dirlink
        chown -R :$(id -g) d
        chown $(id -un): a",
    );
    let stat = "stat -c '%n %y %u:%g' a new b link d; FW stat -c %x b new";
    assert_eq!(
        shell.ok(&format!("FW {stat}").replace("FW", "farwalk")),
        shell.ok(&format!("cd t; {}", stat.replace("FW", "")))
    );
}

#[test]
fn listings_are_alike() {
    assert_same_output(
        "ls .
        ls -a d
        ls -AF .
        ls -r d a empty b
        ls -R .
        ls -Ra d
        ls dirlink
        ls -d dirlink d
        ls -l a b link dirlink pipe
        ls -nh --full-time d/big d/again
        ls -t a b d/big
        ls -S a b d/big
        stat -c '%n %a %A %f %F %h %s %u %U %g %G %y %Y %-6s|%04a %%' a b link pipe d/e/Z.txt
        stat -L -c '%F %s' link
        readlink link d/e/up
        readlink -n link
        cat a link d/big",
    );
}

#[test]
fn searches_and_sums_are_alike() {
    assert_same_output(
        "find . | sort
        find d/ dirlink | sort
        find . -name '*.txt'
        find . -iname 'z.*' -type f
        find . -name '[^a-d.]*' -maxdepth 1 | sort
        find . -path './d/*' -mindepth 3 | sort
        find . -type l,p | sort
        find . -type f -size +3k | sort
        find . -type f -size -3c | sort
        find . -mtime 3
        find . -mmin +60 -type f -user $(id -u) | sort
        du -b a
        du -cb a d/again d/big
        du -h --apparent-size d/big
        du -a d | cut -f2 | sort
        du -d 1 . | cut -f2 | sort",
    );
}

#[test]
fn canonical_paths_are_alike() {
    let shell = Shell::new();
    shell.ok(TREE);
    let paths = "link dirlink/e/up dirlink/../d/./e dangling d/new";
    let local = shell.ok(&format!("cd t; readlink -f {paths} | sed \"s|^$(pwd -P)||\""));
    assert_eq!(shell.ok(&format!("farwalk --as 9:9 readlink -f {paths}")), local);
    shell.fails(1, "farwalk readlink -e dangling");
    shell.fails(1, "farwalk readlink -f no/such");
    shell.fails(1, "farwalk readlink a");
}

#[test]
fn a_recursive_chmod_can_shut_a_tree_and_open_it_again() {
    let shell = Shell::new();
    shell.ok("export FARWALK_AS=0:0; farwalk mkdir -p /t/a/b; farwalk touch /t/a/b/f; farwalk chown -R 7:7 /t");
    let modes = "farwalk --as 0:0 stat -c %a /t /t/a /t/a/b /t/a/b/f";
    assert_eq!(shell.ok(&format!("farwalk --as 7:7 chmod -R 0 /t; {modes}")), "0\n0\n0\n0\n");
    assert!(shell.fails(1, "farwalk --as 8:8 chmod -R 777 /t").contains("/t: Operation not permitted"));
    assert_eq!(shell.ok(&format!("farwalk --as 7:7 chmod -R u=rwX /t; {modes}")), "700\n700\n700\n600\n");
}

#[test]
fn extended_attributes_whiteouts_and_devices_have_commands() {
    let shell = Shell::new();
    shell.ok(r"farwalk touch /f; farwalk xattr set /f user.a one; printf '\0\xff' | farwalk xattr set /f user.b -");
    shell.ok(r"cmp <(farwalk xattr get /f user.b) <(printf '\0\xff')");
    assert_eq!(shell.ok("farwalk xattr list -l /f"), "user.a=one\nuser.b=\\x00\\xff\n");
    assert_eq!(shell.json("farwalk --json xattr list /f")[1]["value_base64"], "AP8=");
    shell.fails(1, "farwalk xattr set --create /f user.a two");
    assert_eq!(shell.ok("farwalk xattr remove /f user.a; farwalk xattr list /f"), "user.b\n");

    assert_eq!(shell.ok("farwalk whiteout make /gone; farwalk ls; farwalk whiteout list"), "f\n/gone\n");
    assert_eq!(shell.ok("farwalk ls -WF; farwalk find -type w"), "f\ngone%\n/gone\n");
    assert_eq!(shell.ok("farwalk whiteout remove /gone; farwalk whiteout list"), "");

    assert_eq!(
        shell.ok("farwalk --as 0:0 mknod -m 666 /null c 1 3; farwalk stat -c '%A %t %T' /null"),
        "crw-rw-rw- 1 3\n"
    );
    shell.ok("farwalk mv --exchange /f /null; test $(farwalk stat -c %A /f) = crw-rw-rw-");
    assert!(shell.json("farwalk --json df")[0]["total_bytes"].as_u64() > Some(0));
}

#[test]
fn no_link_replaces_its_own_target() {
    assert_same_changes("mv link a\n ln -sf d/big d\n ln -sf d/big d/big\n mv link b");
}

#[test]
fn find_knows_named_classes() {
    assert_same_output("find d -name '[[:upper:]]*'");
}

#[test]
fn a_directory_that_is_listed_in_parts_has_each_name_once_and_in_order() {
    Shell::with_config("export.e.mounts = [{ at = '/', host = '.' }]")
        .ok("seq -w 17000 | xargs touch; farwalk ls /work | diff - <(seq -w 17000)
        farwalk ls -r /work | diff - <(seq -w 17000 -1 1)");
}
