//! The library's file operations, end to end.

use farwalk_client::{Errno, Event, FileLock, OpenOptions, ScanOptions};
use farwalk_integration::{TestServer, eventually};
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index % 251) as u8).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn files_of_every_size_survive_a_restart() {
    let mut server = TestServer::start().await;
    let (writer, sizes) = (server.client().await, [0, 1, 65_536, 65_537, 1 << 20, (9 << 20) + 5]);
    writer.create_dir_all("/a/b").await.unwrap();
    for size in sizes {
        writer.write(format!("/a/b/{size}"), pattern(size)).await.unwrap();
    }
    server.restart().await;
    for client in [writer, server.uncached_client().await] {
        for size in sizes {
            assert!(client.read(format!("/a/b/{size}")).await.unwrap() == pattern(size), "{size}");
        }
    }
    server.stop_and_fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_reads_writes_and_seeks_through_tokios_traits() {
    let server = TestServer::start().await;
    for client in [server.client().await, server.uncached_client().await] {
        let (mut expected, mut read) = (pattern(6 << 20), Vec::new());
        let mut file = OpenOptions::new().read().write().create().truncate().open(&client, "/f").await.unwrap();
        for piece in expected.chunks(100_000) {
            file.write_all(piece).await.unwrap();
        }
        file.seek(std::io::SeekFrom::End(-3)).await.unwrap();
        file.write_all(b"the end").await.unwrap();
        expected.splice((6 << 20) - 3.., *b"the end");
        file.rewind().await.unwrap();
        file.read_to_end(&mut read).await.unwrap();
        assert!(read == expected);
        file.close().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_warm_client_sends_nothing_and_still_sees_every_change() {
    let server = TestServer::start().await;
    let (reader, writer) = (server.client().await, server.client().await);
    writer.create_dir_all("/a/b").await.unwrap();
    writer.write("/a/b/f", "old").await.unwrap();
    writer.symlink("b/f", "/a/link").await.unwrap();
    let look = async || (reader.read("/a/link").await.unwrap(), reader.try_exists("/a/new").await.unwrap());
    assert_eq!(look().await, ("old".into(), false));
    let calls = server.monitor().calls();
    assert_eq!(look().await, ("old".into(), false));
    assert_eq!(server.monitor().calls(), calls);

    writer.write("/a/b/f", "new").await.unwrap();
    writer.write("/a/new", "").await.unwrap();
    assert_eq!(look().await, ("new".into(), true));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_locked_file_without_a_name_outlives_a_restart() {
    let mut server = TestServer::start().await;
    let (holder, other) = (server.client().await, server.uncached_client().await);
    holder.write("/f", "kept").await.unwrap();
    let (file, rival) = (holder.open("/f").await.unwrap(), other.open("/f").await.unwrap());
    file.lock(FileLock::exclusive()).await.unwrap();
    other.remove_file("/f").await.unwrap();
    server.restart().await;

    assert_eq!(file.read_at(0, 10).await.unwrap(), "kept");
    assert_eq!(rival.try_lock(FileLock::shared()).await.unwrap_err().errno(), Errno::EAGAIN);
    file.close().await.unwrap();
    rival.try_lock(FileLock::shared()).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tree_is_scanned_watched_and_removed() {
    let mut server = TestServer::start().await;
    let client = server.client().await;
    for dir in 0..5 {
        client.create_dir_all(format!("/t/{dir}/sub")).await.unwrap();
        let writes = (0..1000).map(|file| client.write(format!("/t/{dir}/sub/{file}"), "x"));
        futures::future::try_join_all(writes).await.unwrap();
    }
    let (mut scan, mut count) = (client.scan("/t", &ScanOptions::new()).await.unwrap(), 0);
    while scan.next_entry().await.unwrap().is_some() {
        count += 1;
    }
    assert_eq!(count, 1 + 5 * 1002);

    let mut watch = client.watch("/t").await.unwrap();
    client.rename("/t/0", "/t/1/moved").await.unwrap();
    assert_eq!(watch.next_event().await.unwrap(), Event::Renamed { from: "0".into(), to: "1/moved".into() });
    drop(watch);
    client.remove_dir_all("/t").await.unwrap();
    eventually("only the root is left", async || client.fs_stats("/").await.unwrap().files == 1).await;
    server.stop_and_fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_is_no_longer_polled_holds_up_no_other() {
    let server = TestServer::start().await;
    let relay = farwalk_integration::Relay::to(server.address());
    let client = server.bare_builder().server(relay.address().to_string()).connect().await.unwrap();
    let mut file = client.create("/file").await.unwrap();
    file.write_all(b"data").await.unwrap();
    relay.pause();
    assert!(futures::poll!(std::pin::pin!(file.flush())).is_pending());
    relay.restore();
    tokio::time::timeout(std::time::Duration::from_secs(60), file.close()).await.unwrap().unwrap();
    assert_eq!(client.read("/file").await.unwrap(), "data");
}
