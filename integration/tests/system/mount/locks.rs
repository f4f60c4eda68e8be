//! `flock` and `fcntl` between mounts.

use std::{fs::File, thread, time::Duration};

use farwalk_client::FileLock;
use farwalk_integration::MountProcess;
use rustix::{
    fs::{FlockOperation::*, fcntl_lock, flock},
    io::Errno,
};

use super::{Pair, wait_until};

fn open(mount: &MountProcess) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(mount.join("f")).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and FUSE"]
async fn flock_excludes_other_mounts_and_the_library_but_not_fcntl() {
    let Pair { a, b, server } = &Pair::start();
    let (theirs, mine) = (open(b), File::open(a.join("f")).unwrap());
    flock(&mine, LockExclusive).unwrap();
    assert_eq!(flock(&theirs, NonBlockingLockShared), Err(Errno::AGAIN));
    assert_eq!(fcntl_lock(&theirs, NonBlockingLockExclusive), Ok(()));
    let library = server.builder().connect().await.unwrap().open("/f").await.unwrap();
    assert!(library.try_lock(FileLock::shared()).await.is_err());
    drop(mine);
    wait_until("the close has dropped the lock", || flock(&theirs, NonBlockingLockShared).is_ok());
    library.try_lock(FileLock::shared()).await.unwrap();
}

#[test]
#[ignore = "needs root, FUSE and python3"]
fn fcntl_locks_cover_ranges_and_end_with_any_close() {
    Pair::start().shell(
        r#"python3 - $B <<'END'
import fcntl, os, struct, sys
mine, theirs = os.open("f", os.O_RDWR | os.O_CREAT), os.open(sys.argv[1] + "/f", os.O_RDWR)
def in_the_way(start):
    asked = struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, start, 1, 0)
    kind, _, start, length, _ = struct.unpack("hhqqi4x", fcntl.fcntl(theirs, fcntl.F_GETLK, asked))
    return None if kind == fcntl.F_UNLCK else (start, length)
fcntl.lockf(mine, fcntl.LOCK_EX); os.write(mine, b"guarded"); fcntl.lockf(mine, fcntl.LOCK_UN, 10, 5)
assert [in_the_way(at) for at in (0, 7, 99)] == [(0, 5), None, (15, 0)]
assert os.read(theirs, 9) == b"guarded"
os.close(os.open("f", os.O_RDONLY))
assert in_the_way(0) is None
END"#,
    );
}

#[test]
#[ignore = "needs root and FUSE"]
fn a_wait_for_a_lock_outlasts_the_time_out_and_ends_at_a_signal() {
    let Pair { a, server, .. } = &Pair::start();
    let (impatient, held) = (MountProcess::with_options(server.command(), &["--timeout", "1"]), open(a));
    flock(&held, LockExclusive).unwrap();
    assert_eq!(impatient.shell("flock --timeout 0.2 f true || echo $?; timeout 0.2 flock f true || echo $?"), "1\n124");
    thread::scope(|scope| {
        let waiter = scope.spawn(|| flock(open(&impatient), LockExclusive));
        // The server answers a wait after ten seconds, and must be asked again.
        thread::sleep(Duration::from_secs(11));
        assert!(!waiter.is_finished());
        flock(&held, Unlock).unwrap();
        assert_eq!(waiter.join().unwrap(), Ok(()));
    });
}

#[test]
#[ignore = "needs root and FUSE"]
fn two_holders_of_a_shared_flock_can_both_upgrade() {
    Pair::start().shell(
        r#"exec 3> $A/f 4< $B/f; flock -s 3; flock -s 4
        (flock -w 30 3 && flock -u 3) & flock -w 30 4; flock -u 4; wait $!"#,
    );
}
