//! Stores and backups of every released format still open, whole. `formats/make` wrote them.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::Path, process::Command};

use farwalk_client::{FileType, Timestamp};
use farwalk_integration::TestServer;

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/formats");
const CONFIG: &str = include_str!("../../formats/farwalk.toml");

fn output(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    output.stdout
}

async fn assert_whole(server: &TestServer) {
    let numbers: String = (1..=20_000).map(|number| format!("{number}\n")).collect();
    for (export, is_edited) in [("plain", false), ("layered", true)] {
        let client = server.builder().export(export).connect().await.unwrap();
        let small = client.metadata("/link").await.unwrap();
        assert_eq!((small.mode.bits(), small.uid, small.gid, small.nlink), (0o4751, 12, 34, 2));
        assert_eq!(small.mtime, Timestamp::new(1_000_000_000, 123_456_789));
        assert_eq!(client.read("/hard").await.unwrap(), "inline");
        assert_eq!(client.read(OsStr::from_bytes(b"R\xe9sa")).await.unwrap(), "bytes");
        assert_eq!(client.metadata("/fifo").await.unwrap().kind, FileType::Fifo);
        assert!(client.read("/blob").await.unwrap() == numbers);
        assert_eq!(client.get_xattr("/blob", "user.colour").await.unwrap(), "green");
        assert_eq!(client.open("/sparse").await.unwrap().read_at((1 << 40) - 1, 9).await.unwrap(), "\0end");

        assert_eq!(client.metadata("/blob").await.unwrap().mode.bits() == 0o600, is_edited);
        assert_eq!(client.try_exists("/dir/gone").await.unwrap(), !is_edited);
        assert_eq!(client.read("/dir/new").await.ok(), is_edited.then(|| "added".into()));
        client.close().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_of_version_1_opens_with_what_was_in_its_log() {
    let folder = tempfile::tempdir().unwrap();
    output(Command::new("tar").arg("-xzf").arg(Path::new(SAMPLES).join("v1/store.tar.gz")).current_dir(&folder));
    let mut server = TestServer::in_folder(folder, CONFIG).await;
    assert_whole(&server).await;
    let layered = server.builder().export("layered").connect().await.unwrap();
    assert!(layered.metadata("/logged").await.unwrap().is_dir());
    server.stop_and_fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_of_version_1_restores() {
    let folder = tempfile::tempdir().unwrap();
    let backup = output(Command::new("gzip").arg("-dc").arg(Path::new(SAMPLES).join("v1/backup.gz")));
    let config = farwalk_server::Config::default().data(folder.path().join("data"));
    assert_eq!(farwalk_server::restore(&config, &backup[..]).await.unwrap(), ["base", "edits"]);
    let mut server = TestServer::in_folder(folder, CONFIG).await;
    assert_whole(&server).await;
    server.stop_and_fsck().await;
}
