//! Faults that users of other file servers have met, through two mounts.

use std::{
    collections::BTreeSet,
    ffi::OsStr,
    fs::{self, File},
    io::Write,
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, MetadataExt},
    },
    path::Path,
    thread,
};

use farwalk_integration::{MountProcess, Relay, ServerProcess, shell};
use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};

use super::{Holder, Pair, through, wait_until};

#[test]
#[ignore = "needs root and FUSE"]
fn a_directory_that_was_absent_can_be_built_on() {
    Pair::start().shell("test ! -e $A/d; mkdir $B/d; mkdir -p $A/d/e; test -d $B/d/e");
}

#[test]
#[ignore = "needs root and FUSE"]
fn of_two_crossed_renames_one_fails() {
    let Pair { a, b, .. } = &Pair::start();
    for round in 0..15 {
        a.shell(&format!("mkdir -p {round}/a/c {round}/b/d/e"));
        let rename = |mount: &MountProcess, from, to| {
            fs::rename(mount.join(format!("{round}/{from}")), mount.join(format!("{round}/{to}")))
        };
        let (first, second) = thread::scope(|scope| {
            let first = scope.spawn(|| rename(a, "a", "b/d/e/a"));
            (rename(b, "b/d", "a/c/d"), first.join().unwrap())
        });
        assert!(first.is_ok() != second.is_ok(), "{first:?} and {second:?}");
        assert_eq!(b.shell(&format!("find {round} | wc -l")), "6");
    }
}

#[test]
#[ignore = "needs root and FUSE"]
fn of_a_create_and_an_rmdir_exactly_one_wins() {
    let Pair { a, b, .. } = &Pair::start();
    for dir in (0..30).map(|round| round.to_string()) {
        fs::create_dir(a.join(&dir)).unwrap();
        let (created, removed) = thread::scope(|scope| {
            let removed = scope.spawn(|| fs::remove_dir(a.join(&dir)));
            (File::create(b.join(&dir).join("f")), removed.join().unwrap())
        });
        assert!(created.is_ok() != removed.is_ok(), "{created:?} and {removed:?}");
        assert_eq!(a.join(&dir).join("f").exists(), created.is_ok());
    }
}

#[test]
#[ignore = "needs root and FUSE"]
fn a_listing_gives_each_name_once_while_its_entries_are_removed() {
    let Pair { a, b, .. } = &Pair::start();
    for (dir, remover) in [("own", a), ("other", b)] {
        // Long names make many pages. The first listing puts them in the kernel's cache.
        a.shell(&format!(
            "mkdir {dir}; cd {dir}; : > ../{dir}.0; for n in $(seq -f %0200g 400); do ln ../{dir}.0 $n; done; ls"
        ));
        let mut seen = BTreeSet::new();
        for name in fs::read_dir(a.join(dir)).unwrap().map(|entry| entry.unwrap().file_name()) {
            fs::remove_file(remover.join(dir).join(&name)).unwrap();
            assert!(seen.insert(name));
        }
        assert_eq!(seen.len(), 400);
        fs::remove_dir(a.join(dir)).unwrap();
    }
}

#[test]
#[ignore = "needs root and FUSE"]
fn hard_links_are_one_file_and_a_rename_between_them_keeps_both() {
    let pair = Pair::start();
    pair.shell("echo old > a; cat $B/a; ln a b; echo new >> a");
    fs::rename(pair.a.join("a"), pair.a.join("b")).unwrap();
    assert_eq!(pair.shell("stat -c '%i %h %s' $A/a $A/b $B/a $B/b | uniq | cut -d' ' -f2-; cat $B/b"), "2 8\nold\nnew");
}

#[test]
#[ignore = "needs root and FUSE"]
fn names_keep_their_bytes() {
    let Pair { a, b, .. } = &Pair::start();
    let names = [&b"R\xe9sa"[..], b"two\nlines", &[b'x'; 255]].map(|name| OsStr::from_bytes(name).to_owned());
    names.iter().for_each(|name| fs::write(a.join(name), name.as_bytes()).unwrap());
    let listed: BTreeSet<_> = fs::read_dir(b.path()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    assert_eq!(listed, names.clone().into());
    names.iter().for_each(|name| assert_eq!(fs::read(b.join(name)).unwrap(), name.as_bytes()));
}

#[test]
#[ignore = "needs root and FUSE"]
fn a_set_group_id_directory_passes_its_group_on() {
    let script =
        "mkdir d; chgrp 77 d; chmod 2775 d; cd $B/d; : > f; mkdir e; chown 5 .; stat -c '%g %a' $A/d $A/d/f $A/d/e";
    assert_eq!(Pair::start().shell(script), "77 2775\n77 644\n77 2755");
}

#[test]
#[ignore = "needs root and FUSE"]
fn the_twenty_first_group_counts() {
    let printed = Pair::start().shell(
        r#"mkdir -m 770 d; echo secret > d/f; chmod 660 d/f; chgrp 1021 d d/f
        member() { setpriv --reuid 500 --regid 500 --groups "$(seq -s, 1001 $1)" "${@:2}"; }
        member 1021 ls $B/d; member 1021 cat $B/d/f; member 1021 touch $B/d/new
        member 1020 cat $B/d/f 2> /dev/null || echo refused"#,
    );
    assert_eq!(printed, "f\nsecret\nrefused");
}

#[test]
#[ignore = "needs root and FUSE"]
fn an_open_file_outlives_its_name_and_its_space_returns_at_close() {
    let Pair { a, b, .. } = &Pair::start();
    let used =
        |path: &Path| rustix::fs::statvfs(path).map(|stats| (stats.f_blocks - stats.f_bfree) * stats.f_frsize).unwrap();
    for remover in [a, b] {
        fs::write(a.join("f"), "old").unwrap();
        let file = File::options().read(true).write(true).open(a.join("f")).unwrap();
        fs::remove_file(remover.join("f")).unwrap();
        file.write_all_at(&vec![7; 3 << 20], 3).unwrap();
        file.set_len(2 << 20).unwrap();
        let (mut start, attributes) = ([0; 4], file.metadata().unwrap());
        file.read_exact_at(&mut start, 0).unwrap();
        assert_eq!((attributes.nlink(), attributes.len(), &start), (0, 2 << 20, b"old\x07"));
        assert!(used(b.path()) >= 2 << 20);
        drop(file);
        wait_until("the space returns", || used(b.path()) < 1 << 20);
    }
}

#[test]
#[ignore = "needs root and FUSE"]
fn lines_that_two_mounts_append_stay_whole() {
    let Pair { a, b, .. } = &Pair::start();
    let line = |writer: &str, number: usize| format!("{writer} {number} {}\n", "x".repeat(number * 37));
    thread::scope(|scope| {
        for (writer, mount) in [("a", a), ("b", b)] {
            scope.spawn(move || {
                for batch in 0..30 {
                    let mut log = File::options().append(true).create(true).open(mount.join("log")).unwrap();
                    (batch * 5..batch * 5 + 5)
                        .for_each(|number| log.write_all(line(writer, number).as_bytes()).unwrap());
                }
            });
        }
    });
    let log = fs::read_to_string(a.join("log")).unwrap();
    for writer in ["a", "b"] {
        let own: String = log.split_inclusive('\n').filter(|line| line.starts_with(writer)).collect();
        assert!(own == (0..150).map(|number| line(writer, number)).collect::<String>());
    }
    assert_eq!(log.lines().count(), 300);
}

#[test]
#[ignore = "needs root and FUSE"]
fn holes_take_no_space_and_copies_keep_them() {
    let Pair { a, b, .. } = &Pair::start();
    let file = File::create(a.join("f")).unwrap();
    file.set_len(1 << 40).unwrap();
    file.write_all_at(b"x", 1 << 39).unwrap();
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 1 << 20, 1 << 30).unwrap();
    drop(file);
    b.shell("cp f copy");
    for path in [b.join("f"), a.join("copy")] {
        let file = File::open(path).unwrap();
        assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(1 << 39));
        assert!(file.metadata().is_ok_and(|file| file.len() == 1 << 40 && file.blocks() <= 256));
    }
}

#[test]
#[ignore = "needs root, FUSE and python3"]
fn a_listing_does_not_wait_for_data_that_is_on_its_way() {
    let server = ServerProcess::start();
    let relay = Relay::to(server.address());
    let mount = MountProcess::start(through(&relay, &server));
    let mut holder = Holder::start(&mount);
    // With the link paused, anything that waited for the data would not return. A starved machine
    // may let the lease run out first, so there are several tries.
    wait_until("a listing is given while no data moves", || {
        holder.run("file = open('large', 'wb', 0)");
        mount.shell("ls -l");
        relay.pause();
        holder.run("file.write(bytes(10 << 20))");
        let listed = shell(server.folder(), &format!("timeout 3 ls -l {} || true", mount.path().display()));
        relay.restore();
        holder.run("file.close()");
        listed.contains(" 10485760 ")
    });
}

#[test]
#[ignore = "needs root and FUSE"]
fn a_full_disk_is_reported_and_deleting_makes_room() {
    struct SmallDisk(tempfile::TempDir);
    impl Drop for SmallDisk {
        fn drop(&mut self) {
            let _ = rustix::mount::unmount(self.0.path(), rustix::mount::UnmountFlags::DETACH);
        }
    }
    let disk = SmallDisk(tempfile::tempdir().unwrap());
    shell(disk.0.path(), r#"mount -t tmpfs -o size=96m tmpfs "$PWD""#);
    let server = ServerProcess::in_folder(tempfile::tempdir_in(disk.0.path()).unwrap(), ["--data", "data"]);
    let mount = MountProcess::start(server.command());
    let complaint = mount.shell("! dd if=/dev/urandom of=large bs=1M count=128 conv=fsync 2>&1");
    assert!(complaint.contains("No space left on device"), "{complaint}");
    super::Holder::start(&mount).run(concat!(
        "import ctypes; f = os.open('large', os.O_WRONLY | os.O_APPEND); os.write(f, bytes(4 << 20)); ",
        "os.system('true'); assert ctypes.CDLL(None).fsync(f) == -1, 'a child took the failure'",
    ));
    fs::remove_file(mount.join("large")).unwrap();
    wait_until("there is room", || {
        mount.shell("dd if=/dev/urandom of=next bs=1M count=4 2>&1 && echo done || true").ends_with("done")
    });
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and FUSE"]
async fn the_kernel_is_made_to_forget_what_exceeds_the_cache() {
    let server = ServerProcess::start();
    let client = server.builder().cache_bytes(0).connect().await.unwrap();
    for dir in 0..20 {
        client.create_dir(format!("/{dir}")).await.unwrap();
        futures::future::try_join_all((0..250).map(|file| client.write(format!("/{dir}/{file}"), ""))).await.unwrap();
    }
    let mut command = server.command();
    command.env("FARWALK_LOG", "farwalk_client=debug");
    let mount = MountProcess::with_options(command, &["--cache-mib", "1"]);
    assert_eq!(mount.shell("find . -type f -size 0 | wc -l"), "5000");
    wait_until("the mount has few inodes", || {
        let log = mount.log();
        let count =
            log.rsplit_once("inodes=").and_then(|(_, rest)| rest.split_whitespace().next()?.parse::<u32>().ok());
        count.is_some_and(|count| count <= 1024)
    });
    assert_eq!(mount.shell("find . -type f -size 0 | wc -l"), "5000");
}
