//! Mounting and unmounting, and losing the server.

use std::{fs, os::unix::fs::PermissionsExt};

use farwalk_integration::{MountProcess, Relay, ServerProcess, binary, shell};
use rustix::{io::Errno, process::Signal};

use super::{Holder, Pair, through, wait_until};

#[test]
#[ignore = "needs root, FUSE and python3"]
fn files_directories_and_locks_outlast_a_restart_and_a_crash() {
    let mut pair = Pair::start();
    pair.shell("mkdir d; echo old > d/seen; cat $B/d/seen");
    let mut holder = Holder::start(&pair.a);
    holder.run("os.chdir('d'); log = open('log', 'wb', 0); fcntl.flock(log, fcntl.LOCK_EX)");
    for stop in [ServerProcess::stop, ServerProcess::kill] {
        holder.run("log.write(b'before ')");
        stop(&mut pair.server);
        pair.server.resume();
        holder.run("log.write(b'after '); seen = open('seen', 'a'); seen.write('+'); seen.close()");
    }
    holder.run("os.fsync(log)");
    assert_eq!(
        pair.b.shell("cat d/log d/seen; flock -n d/log true || echo locked"),
        "before after before after old\n++locked"
    );
}

#[test]
#[ignore = "needs root, FUSE and python3"]
fn a_signal_unmounts_a_busy_mount_and_loses_nothing() {
    let server = ServerProcess::start();
    let witness = MountProcess::start(server.command());
    for signal in [Signal::TERM, Signal::INT, Signal::HUP] {
        let mut mount = MountProcess::start(server.command());
        assert!(mount.table_entry().unwrap().contains(" fuse.farwalk "));
        let mut holder = Holder::start(&mount);
        holder.run(&format!("file = open('f', 'wb', 0); file.write(b'{signal:?}')"));
        mount.signal(signal);
        assert!(mount.wait().success(), "{}", mount.log());
        assert_eq!(mount.table_entry(), None);
        assert_eq!(fs::read_to_string(witness.join("f")).unwrap(), format!("{signal:?}"));
    }
}

#[test]
#[ignore = "needs root and FUSE"]
fn without_a_server_calls_end_and_the_mount_recovers_or_is_unmounted() {
    let server = ServerProcess::start();
    let relay = Relay::to(server.address());
    let mut patient = MountProcess::with_options(through(&relay, &server), &["--timeout", "600"]);
    let mut hasty = MountProcess::with_options(through(&relay, &server), &["--timeout", "1"]);
    relay.refuse();
    let interrupted = format!("timeout 0.3 mkdir {} || echo $?", patient.join("d").display());
    assert_eq!(shell(server.folder(), &interrupted), "124");
    assert_eq!(fs::create_dir(hasty.join("e")).unwrap_err().raw_os_error(), Some(Errno::NOTCONN.raw_os_error()));
    relay.restore();
    wait_until("the mount recovers", || fs::write(hasty.join("f"), "back").is_ok());
    assert_eq!(fs::read(patient.join("f")).unwrap(), b"back");

    relay.refuse();
    shell(server.folder(), &format!("umount {}", hasty.path().display()));
    patient.signal(Signal::TERM);
    for mount in [&mut hasty, &mut patient] {
        assert!(mount.wait().success(), "{}", mount.log());
        assert_eq!(mount.table_entry(), None);
    }
}

#[test]
#[ignore = "needs root and FUSE"]
fn a_read_only_mount_refuses_changes_and_shows_those_of_others() {
    let Pair { a, server, .. } = &Pair::start();
    let mount = MountProcess::with_options(server.command(), &["--read-only"]);
    a.shell("echo 1 > f");
    let refusals = mount.shell("for try in 'touch g' 'rm f' 'chmod 0 f' 'truncate -s 0 f'; do ! $try; done 2>&1");
    assert_eq!(refusals.matches("Read-only file system").count(), 4, "{refusals}");
    a.shell("echo 2 >> f");
    assert_eq!(mount.shell("cat f"), "1\n2");
}

#[test]
#[ignore = "needs root and FUSE"]
fn a_mount_without_a_cache_works() {
    let Pair { a, server, .. } = &Pair::start();
    let mount = MountProcess::with_options(server.command(), &["--cache-mib", "0"]);
    assert_eq!(mount.shell("mkdir d; echo 1 > d/f; chmod 600 d/f; ls d; cat d/f"), "f\n1");
    a.shell("echo 2 > d/f; : > d/g");
    assert_eq!(mount.shell("ls d; cat d/f"), "f\ng\n2");
}

#[test]
#[ignore = "needs root and FUSE"]
fn a_bad_mount_point_or_server_is_named() {
    let mut server = ServerProcess::start();
    let attempt = |server: &ServerProcess, name| {
        let output = server.command().arg("mount").arg(server.folder().join(name)).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    };
    for (name, cause) in [("absent", "absent: No such file"), ("log", "log: Not a directory")] {
        assert!(matches!(attempt(&server, name), (1, said) if said.contains(cause)), "{:?}", attempt(&server, name));
    }
    server.stop();
    assert_eq!(attempt(&server, "data").0, 3);
}

/// Runs a script in a mount namespace of its own, in a folder that has `bin/farwalk`, `token` and `mnt`.
fn in_namespace(server: &ServerProcess, script: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o755)).unwrap();
    let (binary, token, address) = (binary(), server.token_file(), server.address());
    let (binary, token) = (binary.display(), token.display());
    let script = format!(
        "mkdir bin mnt; cp {token} token; : > bin/farwalk; mount --bind {binary} bin/farwalk
        trap 'umount -l mnt 2> /dev/null || true' EXIT; PATH=$PWD/bin:$PATH SERVER={address}\n{script}"
    );
    fs::write(folder.path().join("script"), script).unwrap();
    shell(folder.path(), "timeout 120 unshare --mount bash -euo pipefail script")
}

#[test]
#[ignore = "needs root and fuse3"]
fn a_line_in_fstab_mounts() {
    let server = ServerProcess::start();
    let printed = in_namespace(
        &server,
        r#"echo "$SERVER:/ $PWD/mnt fuse.farwalk allow_other,nosuid,_netdev,token_file=$PWD/token 0 0" > fstab
        mount --rbind bin /usr/local/bin
        mount --fstab fstab --all; mount --fstab fstab --all; echo kept > mnt/f; findmnt -no FSTYPE mnt; umount mnt
        mount --fstab fstab -o ro "$PWD/mnt"; cat mnt/f; test ! -w mnt/f; umount mnt
        ! mount --fstab fstab -o nonsense "$PWD/mnt" 2> complaint; grep -o nonsense complaint | uniq"#,
    );
    assert_eq!(printed, "fuse.farwalk\nkept\nnonsense");
}

#[test]
#[ignore = "needs root and fuse3"]
fn an_ordinary_user_mounts_and_owns_the_files_of_whom_they_act_as() {
    let server = ServerProcess::start();
    let printed = in_namespace(
        &server,
        // Without udev the device is root's alone, so the namespace gets the one that distributions have.
        r#"mkdir dev; mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        chown nobody mnt token; user='setpriv --reuid nobody --regid nogroup --clear-groups'
        $user farwalk --server $SERVER --token-file token --as 0:0 mount mnt 2> log & pid=$!
        until grep -q 'mounted on' log; do kill -0 $pid || { cat log; exit 1; }; sleep 0.02; done
        $user sh -c 'echo mine > mnt/f && flock mnt/f cat mnt/f && stat -c %U mnt/f'; grep -o 'mnt fuse.farwalk' /proc/mounts | uniq
        kill $pid; wait $pid; ! grep "$PWD/mnt" /proc/mounts"#,
    );
    assert_eq!(printed, "mine\nnobody\nmnt fuse.farwalk");
    assert_eq!(MountProcess::start(server.command()).shell("stat -c %u f"), "0");
}
