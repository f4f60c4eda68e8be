//! pjdfstest on each kind of file system, and fsx.

use farwalk_integration::{MountProcess, ServerProcess, fsx, pjdfstest};

/// `source` is what the configuration mounts at the root. It may name the host directory `top`.
fn passes_pjdfstest(source: &str) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("top")).unwrap();
    std::fs::write(folder.path().join("farwalk.toml"), format!("export.e.mounts = [{{ at = '/', {source} }}]"))
        .unwrap();
    let server = ServerProcess::in_folder(folder, ["--config", "farwalk.toml", "--data", "data"]);
    pjdfstest(MountProcess::with_options(server.command(), &["--suid", "--dev"]).path());
}

#[test]
#[ignore = "needs root, FUSE and pjdfstest"]
fn a_volume_passes_pjdfstest() {
    passes_pjdfstest("volume = 'v'");
}

#[test]
#[ignore = "needs root, FUSE and pjdfstest"]
fn a_host_directory_passes_pjdfstest() {
    passes_pjdfstest("host = 'top'");
}

#[test]
#[ignore = "needs root, FUSE and pjdfstest"]
fn a_union_passes_pjdfstest() {
    passes_pjdfstest("volume = 'v', over = { host = 'top' }");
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
