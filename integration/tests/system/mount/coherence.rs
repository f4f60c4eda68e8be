//! No mount gives an old answer once a change has returned on another.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use farwalk_integration::{MountProcess, Relay, ServerProcess};
use rustix::process::Signal;

use super::{Holder, Pair, through, wait_until};

#[test]
#[ignore = "needs root, FUSE and attr"]
fn every_kind_of_change_shows_at_once() {
    let pair = Pair::start();
    let cases = [
        ("cat new", "echo x > new"),
        ("cat f", "rm f"),
        ("cat f", "echo longer >> f"),
        ("cat f", "touch -r f time; echo b 1<> f; touch -r time f"),
        ("cat f", "echo other > g; mv g f"),
        ("stat -c %a f", "chmod 600 f"),
        ("stat -c %h f", "ln f g"),
        ("ls", "mkdir more"),
        ("ls -ln", "chown 5 f"),
        ("readlink l", "ln -sfn elsewhere l"),
        ("cat d/g", "mv d e"),
        ("cat l/g", "mv d e; mkdir d; echo 2 > d/g"),
        ("getfattr -d f", "setfattr -n user.a -v 1 f"),
        ("setpriv --reuid 9 cat d/g", "chmod 700 d"),
    ];
    for (case, (look, change)) in cases.into_iter().enumerate() {
        pair.shell(&format!(
            r#"mkdir -p {case}/d; cd {case}; echo a > f; echo 1 > d/g; ln -s d l
            look() {{ (cd $1/{case}; {look}) 2>&1 || true; }}
            before=$(look $B); test "$(look $B)" = "$before"
            {change}
            after=$(look $B); test "$after" != "$before"; test "$after" = "$(look $A)" # {look}"#
        ));
    }
}

#[test]
#[ignore = "needs root, FUSE and python3"]
fn an_open_file_a_mapping_and_an_open_directory_follow_changes() {
    Pair::start().shell(
        r#"echo aaaa > f; mkdir d; python3 - $B <<'END'
import mmap, os, sys, time
file, dir = os.open(sys.argv[1] + "/f", os.O_RDONLY), os.open(sys.argv[1] + "/d", os.O_RDONLY)
pages = mmap.mmap(file, 4, prot=mmap.PROT_READ)
assert (os.pread(file, 4, 0), pages[:], os.listdir(dir)) == (b"aaaa", b"aaaa", [])
with open("f", "r+") as changed:
    changed.write("bb")
os.mkdir("d/e")
deadline = time.monotonic() + 60
while pages[:] != b"bbaa":
    assert time.monotonic() < deadline
assert (os.pread(file, 4, 0), os.listdir(dir)) == (b"bbaa", ["e"])
END"#,
    );
}

#[test]
#[ignore = "needs root and FUSE"]
fn a_working_directory_keeps_its_path_when_its_parent_changes() {
    assert!(Pair::start().shell("mkdir d; cd d; mkdir $B/sibling; ls $A > /dev/null; env pwd -P").ends_with("/mnt/d"));
}

#[test]
#[ignore = "needs root, FUSE and python3"]
fn attributes_that_are_held_back_show_to_whoever_asks() {
    let Pair { a, b, .. } = &Pair::start();
    let mut holder = Holder::start(a);
    holder.run("file = open('f', 'wb', 0); file.write(b'data'); os.fchmod(file.fileno(), 0o640)");
    assert_eq!(b.shell("stat -c '%a %s' f; chmod 604 f"), "640 4");
    holder.run("assert os.stat(file.fileno()).st_mode & 0o777 == 0o604; file.close()");
    assert_eq!(b.shell("stat -c %a f"), "604");
}

#[test]
#[ignore = "needs root, FUSE and python3"]
fn data_shows_soon_even_if_its_file_stays_open() {
    let Pair { a, b, .. } = &Pair::start();
    let mut holder = Holder::start(a);
    holder.run("log = open('log', 'wb', 0); log.write(b'line')");
    wait_until("the line shows", || fs::read(b.join("log")).unwrap() == b"line");
}

#[test]
#[ignore = "needs root and FUSE"]
fn a_file_that_is_replaced_all_the_time_can_always_be_read() {
    let Pair { a, b, .. } = &Pair::start();
    let version = AtomicU64::new(0);
    fs::write(a.join("f"), "0").unwrap();
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for next in 1..=150 {
                fs::write(a.join("new"), next.to_string()).unwrap();
                fs::rename(a.join("new"), a.join("f")).unwrap();
                version.store(next, SeqCst);
            }
        });
        while !writer.is_finished() {
            let at_least = version.load(SeqCst);
            assert!(fs::read_to_string(b.join("f")).unwrap().parse::<u64>().unwrap() >= at_least);
        }
    });
}

#[test]
#[ignore = "needs root and FUSE"]
fn a_mount_that_was_cut_off_or_stopped_does_not_answer_from_its_kernel() {
    let server = ServerProcess::start();
    let relay = Relay::to(server.address());
    let (a, cut_off) = (MountProcess::start(server.command()), MountProcess::start(through(&relay, &server)));
    let stopped = MountProcess::start(server.command());
    fs::write(a.join("f"), "old").unwrap();
    let files = [&cut_off, &stopped].map(|mount| File::open(mount.join("f")).unwrap());
    let read = |file: &File| {
        let mut data = [0; 3];
        file.read_exact_at(&mut data, 0).map(|()| data).unwrap()
    };
    assert_eq!(files.each_ref().map(read), [*b"old"; 2]);
    relay.pause();
    stopped.signal(Signal::STOP);
    fs::write(a.join("f"), "new").unwrap();
    thread::scope(|scope| {
        let readers = files.each_ref().map(|file| scope.spawn(|| read(file)));
        thread::sleep(Duration::from_millis(300));
        relay.restore();
        stopped.signal(Signal::CONT);
        assert_eq!(readers.map(|reader| reader.join().unwrap()), [*b"new"; 2]);
    });
}

/// The term is far longer than any call takes on a loaded machine, so a wait for one stands out.
#[test]
#[ignore = "needs root and FUSE"]
fn two_mounts_change_and_read_one_directory_for_a_minute() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("farwalk.toml"), "data = 'data'\nlease_ms = 30000").unwrap();
    let server = ServerProcess::in_folder(folder, ["--config", "farwalk.toml"]);
    let mounts = [(); 2].map(|()| MountProcess::start(server.command()));
    let (started, made, gone) = (Instant::now(), [const { AtomicU64::new(0) }; 4], [const { AtomicU64::new(0) }; 4]);
    let name = |worker: usize, number: u64| format!("{worker}-{number}");
    let work = |worker: usize| {
        let (mount, other) = (&mounts[worker % 2], (worker + 1) % 4);
        for number in (1..).take_while(|_| started.elapsed() < Duration::from_secs(60)) {
            // A directory that changes without a pause is not leased, and then nothing is recalled.
            let into_cycle = started.elapsed().as_millis() as u64 % 1600;
            thread::sleep(Duration::from_millis(if into_cycle > 400 { 1600 - into_cycle } else { 0 }));
            let round = Instant::now();
            let (there, away) = (made[other].load(SeqCst), gone[other].load(SeqCst));
            let listed: Vec<_> = fs::read_dir(mount.path()).unwrap().map(|entry| entry.unwrap().file_name()).collect();
            let shows =
                |number| [listed.contains(&name(other, number).into()), mount.join(name(other, number)).exists()];
            assert_eq!(shows(away), [false; 2], "{}", name(other, away));
            let (shown, may_be_gone) = (shows(there), there == 0 || made[other].load(SeqCst) > there);
            assert!(shown == [true; 2] || may_be_gone, "{}: {shown:?}", name(other, there));
            // This puts the absence of the next name in the kernel.
            let _ = mount.join(name(other, there + 1)).exists();

            fs::write(mount.join(format!("{worker}.new")), "data").unwrap();
            fs::rename(mount.join(format!("{worker}.new")), mount.join(name(worker, number))).unwrap();
            made[worker].store(number, SeqCst);
            if number > 1 {
                fs::remove_file(mount.join(name(worker, number - 1))).unwrap();
                gone[worker].store(number - 1, SeqCst);
            }
            assert!(round.elapsed() < Duration::from_secs(20), "a lease was waited out");
        }
    };
    thread::scope(|scope| (0..4).for_each(|worker| drop(scope.spawn(move || work(worker)))));
    assert!(made.iter().all(|rounds| rounds.load(SeqCst) >= 10), "{made:?}");
    assert_eq!(mounts[0].shell("ls"), mounts[1].shell("ls"));
}

#[test]
#[ignore = "needs root, FUSE and python3"]
fn the_size_counts_an_unsent_append_after_another_clients() {
    let Pair { a, b, .. } = &Pair::start();
    let mut writer = super::Holder::start(a);
    writer.run("log = os.open('log', os.O_WRONLY | os.O_CREAT | os.O_APPEND)");
    b.shell("echo theirs >> log");
    writer.run("os.write(log, b'mine'); assert os.fstat(log).st_size == 11");
}

#[test]
#[ignore = "needs root, FUSE and python3"]
fn a_mode_that_is_set_through_a_reader_does_not_outlast_a_later_one() {
    let pair = Pair::start();
    super::Holder::start(&pair.a).run("f = os.open('f', os.O_CREAT); os.fchmod(f, 0o666); os.close(f)");
    assert_eq!(pair.shell("chmod 600 f; stat -c %a f $B/f"), "600\n600");
}
