//! Everyday programs. What one mount makes is checked through the other.

use super::Pair;

#[test]
#[ignore = "needs root, FUSE and git"]
fn git_clones_commits_collects_and_checks() {
    let log = Pair::start().shell(
        r#"export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_NAME=t GIT_{AUTHOR,COMMITTER}_EMAIL=t@localhost
        git init -q -b main origin; cd origin
        for dir in a b c/d; do mkdir -p $dir; for n in $(seq 15); do seq $((n * 300)) > $dir/$n; done; done
        ln -s a/1 link; git add .; git commit -qm first
        git clone -q --no-hardlinks $B/origin $B/clone; cd $B/clone
        echo more >> a/1; git mv b e; git commit -qam second; git gc -q --aggressive --prune=now
        cd $A/clone; git fsck --strict --full; test -z "$(git status --porcelain)"
        cd $A/origin; git pull -q --ff-only ../clone main; diff -r -x .git $B/origin $B/clone; git log --format=%s"#,
    );
    assert_eq!(log, "second\nfirst");
}

#[test]
#[ignore = "needs root, FUSE, rsync and attr"]
fn rsync_keeps_links_owners_times_and_extended_attributes() {
    let source = tempfile::tempdir().unwrap();
    let differences = Pair::start().shell(&format!(
        r#"cd {}; mkdir -p d/e; seq 900000 > d/large; echo x > d/e/small; : > empty; mkfifo pipe; mknod null c 1 3
        ln d/large hard; ln -s d/e soft; chown -h 12:34 d/e/small soft; chmod 4751 d/e/small; chmod 2750 d
        setfattr -n user.colour -v blue d/large d; touch -d '1969-07-20 20:17:40.123456789' d/e/small
        rsync -aHX ./ $A/copy
        rsync -aHX --checksum --delete --dry-run --itemize-changes ./ $B/copy
        test $B/copy/hard -ef $B/copy/d/large; test "$(getfattr --only-values -n user.colour $B/copy/hard)" = blue"#,
        source.path().display()
    ));
    assert_eq!(differences, "");
}

#[test]
#[ignore = "needs root, FUSE and sqlite3"]
fn sqlite_is_written_from_two_mounts() {
    let result = Pair::start().shell(
        r#"sqlite3 $A/db 'create table count(n); insert into count values(0); create table log(n unique, pad)'
        step='begin immediate; update count set n = n + 1; insert into log select n, randomblob(3000) from count; commit;'
        write() { for _ in $(seq 60); do echo "$step"; done | sqlite3 -bail -cmd '.timeout 120000' $1/db; }
        write $A & first=$!; write $B; wait $first
        sqlite3 $B/db 'pragma integrity_check; select n from count; select count(*) from log'"#,
    );
    assert_eq!(result, "ok\n120\n120");
}

#[test]
#[ignore = "needs root, FUSE, gcc and make"]
fn a_c_program_is_built_rebuilt_and_run() {
    let printed = Pair::start().shell(
        r#"echo '#define N 1' > n.h
        for f in one two three; do printf '#include "n.h"\nint %s(void) { return N; }\n' $f > $f.c; done
        printf '#include <stdio.h>\nint one(), two(), three();\nint main() { printf("%%d\\n", one() + two() + three()); }' > main.c
        printf 'main: main.o libn.a\nlibn.a: one.o two.o three.o\n\tar rcs $@ $^\none.o two.o three.o: n.h\n' > Makefile
        make -s -j4; $B/main; make -sq -C $B
        echo '#define N 2' > $B/n.h; make -s -j4; $B/main; $A/main"#,
    );
    assert_eq!(printed, "3\n6\n6");
}

#[test]
#[ignore = "needs root, FUSE and python3-venv"]
fn a_python_environment_is_made_and_used() {
    let printed = Pair::start().shell("/usr/bin/python3 -m venv --copies env; $B/env/bin/python -m pip --version");
    assert!(printed.contains("/mnt/env/lib/python3"), "{printed}");
}

#[test]
#[ignore = "needs root, FUSE and python3"]
fn descriptors_of_one_file_see_each_others_writes() {
    Pair::start().shell(
        r#"python3 - $B <<'END'
import fcntl, mmap, os, sys
one, two = os.open("f", os.O_RDWR | os.O_CREAT), os.open("f", os.O_RDWR | os.O_APPEND)
os.write(one, b"aaaa"); os.write(two, b"bb"); os.pwrite(one, b"c", 5)
assert os.stat("f").st_size == 6 and os.pread(two, 9, 0) == b"aaaabc"
with mmap.mmap(two, 6) as pages:
    pages[0:1] = b"d"
fcntl.fcntl(two, fcntl.F_SETFL, 0); os.pwrite(two, b"e", 1); os.close(two); os.close(one)
assert open(sys.argv[1] + "/f", "rb").read() == b"deaabc"

writer = os.open("f", os.O_WRONLY)
with open("f", "rb") as reader, mmap.mmap(reader.fileno(), 6, prot=mmap.PROT_READ) as pages:
    assert pages[:] == b"deaabc"
    os.pwrite(writer, b"f", 2)
    assert pages[:] == b"defabc"

unnamed = os.open(".", os.O_TMPFILE | os.O_WRONLY, 0o640); os.write(unnamed, b"whole")
os.link(str(unnamed), "named", src_dir_fd=os.open("/proc/self/fd", os.O_RDONLY))
assert open(sys.argv[1] + "/named").read() == "whole"
END"#,
    );
}
