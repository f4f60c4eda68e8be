//! A data folder on a small tmpfs that really fills.

use std::{ffi::CString, io::Write, path::PathBuf};

use farwalk_client::{Client, Errno, Result};
use farwalk_integration::{TestServer, eventually};
use futures::future::{join_all, try_join_all};
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};

const MEBIBYTES: usize = 32;

/// Unmounts when it is dropped.
struct Tmpfs(PathBuf);

impl Drop for Tmpfs {
    fn drop(&mut self) {
        let _ = unmount(&self.0, UnmountFlags::DETACH);
    }
}

impl Tmpfs {
    /// Takes every free block, as another process might, and returns the file that has them.
    fn fill(&self) -> PathBuf {
        let path = self.0.join("filler");
        let mut filler = std::fs::File::options().create(true).append(true).open(&path).unwrap();
        let error = std::iter::repeat_with(|| filler.write_all(&[1; 4096])).find_map(|written| written.err());
        assert_eq!(error.unwrap().kind(), std::io::ErrorKind::StorageFull);
        path
    }
}

/// A server on a tmpfs that has two files, `/kept` and `/small`.
async fn start() -> (TestServer, Tmpfs, Client) {
    let folder = tempfile::tempdir().unwrap();
    let (data, options) = (folder.path().join("data"), CString::new(format!("size={MEBIBYTES}m")).unwrap());
    std::fs::create_dir(&data).unwrap();
    mount("tmpfs", &data, "tmpfs", MountFlags::empty(), &*options).unwrap();
    let (disk, server) = (Tmpfs(data), TestServer::in_folder(folder, "").await);
    let client = server.uncached_client().await;
    client.write("/kept", vec![7; 1 << 20]).await.and(client.write("/small", "small").await).unwrap();
    (server, disk, client)
}

async fn assert_reads_go_on(server: &TestServer) {
    let newcomer = server.client().await;
    assert!(newcomer.read("/kept").await.unwrap() == vec![7; 1 << 20]);
    assert_eq!(newcomer.open("/small").await.unwrap().read_at(0, 9).await.unwrap(), "small");
    newcomer.read_dir("/").await.unwrap();
    newcomer.close().await;
}

async fn until_writing_resumes(client: &Client, bytes: usize) {
    eventually("writing resumes", async || match client.write("/again", vec![1; bytes]).await {
        Err(error) if error.errno() == Errno::ENOSPC => false,
        written => written.map(|()| true).unwrap(),
    })
    .await;
}

fn assert_no_space<T>(result: Result<T>) {
    assert_eq!(result.err().map(|error| error.errno()), Some(Errno::ENOSPC));
}

/// Makes files of `size` until the disk is full, and returns the paths that were acknowledged.
async fn fill_with_files(client: &Client, size: usize) -> Vec<String> {
    let mut made = Vec::new();
    for round in 0.. {
        let paths: Vec<_> = (0..100).map(|file| format!("/{round:03}-{file}")).collect();
        let results = join_all(paths.iter().map(|path| client.write(path, vec![2; size]))).await;
        if results.iter().all(Result::is_err) {
            break;
        }
        for (path, result) in paths.into_iter().zip(results) {
            assert_eq!(client.try_exists(&path).await, Ok(result.is_ok()));
            if result.is_ok() { made.push(path) } else { assert_no_space(result) }
        }
    }
    assert!(made.len() * size > (MEBIBYTES << 20) / 4, "only {} files fit", made.len());
    made
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, to mount a tmpfs"]
async fn a_large_file_meets_enospc_and_deleting_it_lets_writing_resume() {
    let (mut server, _disk, client) = start().await;
    for _ in 0..2 {
        let file = client.create("/large").await.unwrap();
        let written = file.write_at(0, &vec![1; (2 * MEBIBYTES) << 20]).await;
        assert_no_space(written.and(file.close().await));
        assert_reads_go_on(&server).await;
        client.remove_file("/large").await.unwrap();
        until_writing_resumes(&client, 12 << 20).await;
        client.remove_file("/again").await.unwrap();
        until_writing_resumes(&client, 1).await;
    }
    server.stop_and_fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, to mount a tmpfs"]
async fn a_disk_that_small_files_have_filled_takes_large_ones_once_they_are_deleted() {
    let (mut server, _disk, client) = start().await;
    let made = fill_with_files(&client, 7000).await;
    assert_reads_go_on(&server).await;
    try_join_all(made.iter().map(|path| client.remove_file(path))).await.unwrap();
    until_writing_resumes(&client, 12 << 20).await;
    server.stop_and_fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, to mount a tmpfs"]
async fn room_that_deleting_a_few_small_files_made_is_found_after_a_restart() {
    let (mut server, _disk, client) = start().await;
    let made = fill_with_files(&client, 7000).await;
    try_join_all(made[..made.len() / 5].iter().map(|path| client.remove_file(path))).await.unwrap();
    server.restart().await;
    until_writing_resumes(&client, 500_000).await;
    server.stop_and_fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, to mount a tmpfs"]
async fn reads_and_deletes_go_on_when_another_process_has_filled_the_disk() {
    let (mut server, disk, client) = start().await;
    let paths: Vec<_> = (0..300).map(|file| format!("/{file}")).collect();
    try_join_all(paths.iter().map(|path| client.write(path, [3; 3000]))).await.unwrap();
    let filler = disk.fill();
    assert_no_space(client.write("/large", vec![1; 4 << 20]).await);
    assert_reads_go_on(&server).await;
    try_join_all(paths.iter().map(|path| client.remove_file(path))).await.unwrap();

    std::fs::remove_file(filler).unwrap();
    until_writing_resumes(&client, 12 << 20).await;
    server.stop_and_fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, to mount a tmpfs"]
async fn a_server_starts_on_a_full_disk() {
    let (mut server, disk, client) = start().await;
    client.write("/large", vec![1; 12 << 20]).await.unwrap();
    // By the last round, whatever the server keeps in reserve has been taken too.
    for _ in 0..3 {
        server.stop().await;
        disk.fill();
        server.resume().await;
        assert_reads_go_on(&server).await;
    }
    client.remove_file("/large").await.unwrap();
    until_writing_resumes(&client, 1 << 20).await;
    server.stop_and_fsck().await;
}
