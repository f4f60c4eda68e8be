//! pjdfstest and fsx, on a volume.

use farwalk_integration::{MountProcess, ServerProcess, fsx, pjdfstest};

#[test]
#[ignore = "needs root, FUSE and pjdfstest"]
fn a_volume_passes_pjdfstest() {
    let server = ServerProcess::start();
    pjdfstest(MountProcess::with_options(server.command(), &["--suid", "--dev"]).path());
}

#[test]
#[ignore = "needs root, FUSE and fsx"]
fn a_volume_passes_100_000_operations_of_fsx() {
    // What is checked is the mount, so the store need not wait for a disk at each operation.
    let server = ServerProcess::in_folder(tempfile::tempdir_in("/dev/shm").unwrap(), ["--data", "data"]);
    let mount = MountProcess::start(server.command());
    fsx(mount.path(), 100_000);
    let fresh = MountProcess::start(server.command());
    assert!(std::fs::read(mount.join("fsx")).unwrap() == std::fs::read(fresh.join("fsx")).unwrap());
}
