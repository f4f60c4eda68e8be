//! Faults that users of other file servers have met. Both clients cache.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::Path, time::Duration};

use farwalk_client::{Client, Credentials, Errno, FileLock, FileType, Mode, NewNode, OpenOptions, SetAttr};
use farwalk_integration::{Relay, TestServer, eventually};
use futures::{StreamExt, TryStreamExt, stream};

use super::{errno, names_in, scale};

async fn two_clients() -> (TestServer, Client, Client) {
    let server = TestServer::start().await;
    let (a, b) = (server.client().await, server.client().await);
    (server, a, b)
}

/// Makes empty files, a thousand to a directory, and returns the directories.
async fn populate(client: &Client, count: usize) -> Vec<String> {
    let dirs: Vec<_> = (0..count / 1000).map(|dir| format!("/{dir}")).collect();
    for dir in &dirs {
        client.create_dir(dir).await.unwrap();
        let writes = stream::iter(0..1000).map(|file| client.write(format!("{dir}/{file:04}"), ""));
        writes.buffer_unordered(256).try_collect::<()>().await.unwrap();
    }
    dirs
}

#[tokio::test(flavor = "multi_thread")]
async fn an_absence_that_another_client_has_ended_does_not_stop_mkdir() {
    let (_server, a, b) = two_clients().await;
    assert_eq!(a.try_exists("/d").await, Ok(false));
    b.create_dir("/d").await.unwrap();
    a.create_dir_all("/d/e").await.unwrap();
    assert!(b.metadata("/d/e").await.unwrap().is_dir());
}

#[tokio::test(flavor = "multi_thread")]
async fn of_two_crossed_renames_one_fails_and_everything_is_still_reachable() {
    let (mut server, a, b) = two_clients().await;
    for round in 0..30 {
        let top = a.create_dir(format!("/{round}")).await.unwrap();
        let (a, b) = (a.with_current_dir(&top).await.unwrap(), b.with_current_dir(&top).await.unwrap());
        a.create_dir_all("a/c").await.and(a.create_dir_all("b/d/e").await).unwrap();
        let (first, second) = tokio::join!(a.rename("a", "b/d/e/a"), b.rename("b/d", "a/c/d"));
        assert!(first.is_ok() != second.is_ok(), "{first:?} {second:?}");
        b.metadata(if first.is_ok() { "b/d/e/a/c" } else { "a/c/d/e" }).await.unwrap();
    }
    server.stop_and_fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn of_create_and_rmdir_exactly_one_wins() {
    let (mut server, a, b) = two_clients().await;
    for round in 0..60 {
        let dir = format!("/{round}");
        [&a, &b][round % 2].create_dir(&dir).await.unwrap();
        let (removed, made) = tokio::join!(a.remove_dir(&dir), b.write(format!("{dir}/f"), "x"));
        let results = (errno(removed), errno(made));
        assert!(matches!(results, (None, Some(Errno::ENOENT)) | (Some(Errno::ENOTEMPTY), None)), "{results:?}");
    }
    server.stop_and_fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_listing_gives_each_name_once_while_those_it_gave_are_deleted() {
    let (_server, a, b) = two_clients().await;
    let names: Vec<_> = (0..2200).map(|name| format!("{name:04}")).collect();
    futures::future::try_join_all(names.iter().map(|name| b.write(name, ""))).await.unwrap();
    let (mut pages, mut seen) = (a.read_dir("/").await.unwrap().into_stream().try_chunks(1000), Vec::new());
    while let Some(page) = pages.try_next().await.unwrap() {
        futures::future::try_join_all(page.iter().map(|entry| b.remove_file(entry.file_name()))).await.unwrap();
        seen.extend(page.iter().map(|entry| entry.file_name().to_str().unwrap().to_owned()));
    }
    assert_eq!(seen, names);
    assert_eq!(names_in(&a, "/").await, [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn hard_links_show_one_file_at_once_and_a_rename_between_them_keeps_both() {
    let (_server, a, b) = two_clients().await;
    a.write("/a", "old").await.unwrap();
    assert_eq!(b.metadata("/a").await.unwrap().nlink, 1);
    a.hard_link("/a", "/b").await.unwrap();
    assert_eq!(b.read("/b").await.unwrap(), "old");
    a.write("/a", "newer").await.unwrap();
    a.rename("/a", "/b").await.unwrap();
    for client in [&a, &b] {
        let (first, second) = (client.metadata("/a").await.unwrap(), client.metadata("/b").await.unwrap());
        assert_eq!((first.attr(), second.nlink), (second.attr(), 2));
        assert_eq!(client.read("/b").await.unwrap(), "newer");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn names_keep_their_bytes() {
    let (mut server, a, b) = two_clients().await;
    let names = [&b"R\xe9sa"[..], b"two\nlines"].map(OsStr::from_bytes);
    for name in names {
        a.write(name, name.as_bytes()).await.unwrap();
    }
    server.restart().await;
    let listed: Vec<_> = b.read_dir("/").await.unwrap().into_stream().try_collect().await.unwrap();
    assert_eq!(listed.iter().map(|entry| entry.file_name()).collect::<Vec<_>>(), names);
    for name in names {
        assert_eq!(b.read(Path::new("/").join(name)).await.unwrap(), name.as_bytes());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_group_id_directory_hands_on_its_group_and_keeps_its_bit() {
    let (_server, root, b) = two_clients().await;
    let shared = SetAttr::new().gid(50).mode(Mode::new(0o2775));
    root.make("/shared", NewNode::new(FileType::Dir).attributes(shared)).await.unwrap();
    let member = b.as_user(Credentials::new(1000, 1000).with_groups([50]));
    let file = member.make("/shared/file", NewNode::file("")).await.unwrap();
    let dir = member.create_dir("/shared/dir").await.unwrap();
    assert_eq!((file.gid, dir.gid), (50, 50));
    assert_eq!((file.mode, dir.mode), (Mode::new(0o644), Mode::new(0o2755)));
    root.set_attributes("/shared", &SetAttr::new().uid(7)).await.unwrap();
    assert_eq!(member.metadata("/shared").await.unwrap().mode, Mode::new(0o2775));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_twenty_first_group_counts() {
    let (_server, root, b) = two_clients().await;
    let readers = SetAttr::new().gid(121).mode(Mode::new(0o040));
    root.make("/file", NewNode::file("text").attributes(readers)).await.unwrap();
    let in_groups = |last| b.as_user(Credentials::new(1000, 1000).with_groups(101..=last));
    // The first answers are the server's, and the second the cache's.
    for _ in 0..2 {
        assert_eq!(errno(in_groups(120).read("/file").await), Some(Errno::EACCES));
        assert_eq!(in_groups(121).read("/file").await.unwrap(), "text");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_open_file_outlives_its_name_and_its_space_returns_at_close() {
    let (_server, a, b) = two_clients().await;
    for remover in [&a, &b] {
        a.write("/file", vec![1; 100_000]).await.unwrap();
        // It is opened under a lease, which the server hears of only later.
        a.metadata("/file").await.unwrap();
        let file = OpenOptions::new().read().write().open(&a, "/file").await.unwrap();
        remover.remove_file("/file").await.unwrap();
        file.write_at(0, b"still here").await.unwrap();
        file.set_len(70_000).await.unwrap();
        let node = file.metadata().await.unwrap();
        assert_eq!((node.nlink, node.size), (0, 70_000));
        assert_eq!(file.read_at(0, 10).await.unwrap(), "still here");
        assert_eq!(b.fs_stats("/").await.unwrap().used_bytes, 70_000);
        file.close().await.unwrap();
        eventually("the space is back", async || b.fs_stats("/").await.unwrap().used_bytes == 0).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_appended_line_is_there_and_whole() {
    let (_server, a, b) = two_clients().await;
    let lines = |who: &'static str| (0..100).map(move |line| format!("{who} {line} {}\n", who.repeat(line)));
    let append = async |client, who| {
        let log = OpenOptions::new().append().create().open(client, "/log").await.unwrap();
        for (index, line) in lines(who).enumerate() {
            log.write_at(0, line.as_bytes()).await.unwrap();
            if index % 3 == 0 {
                log.sync_all().await.unwrap();
            }
        }
        log.close().await.unwrap();
    };
    tokio::join!(append(&a, "a"), append(&b, "b"));
    let log = String::from_utf8(a.read("/log").await.unwrap().into()).unwrap();
    for who in ["a", "b"] {
        assert!(log.split_inclusive('\n').filter(|line| line.starts_with(who)).eq(lines(who)));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn holes_take_no_space_even_in_a_file_of_sixteen_tebibytes() {
    let (mut server, a, b) = two_clients().await;
    let file = a.create("/sparse").await.unwrap();
    file.set_len(16 << 40).await.unwrap();
    file.write_at(1 << 40, b"x").await.unwrap();
    file.punch_hole(1 << 20..1 << 39).await.unwrap();
    let seen = b.open("/sparse").await.unwrap();
    assert_eq!((seen.node().size, seen.node().allocated), (16 << 40, 1));
    assert_eq!((seen.next_data(0).await, seen.next_hole(1 << 40).await), (Ok(Some(1 << 40)), Ok(Some((1 << 40) + 1))));
    assert_eq!(seen.read_at((1 << 40) - 1, 3).await.unwrap(), &b"\0x\0"[..]);
    server.stop_and_fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handle_an_open_file_and_a_working_directory_outlive_a_restart() {
    let (mut server, a, b) = two_clients().await;
    let dir = a.create_dir("/dir").await.unwrap();
    let inside = a.with_current_dir("/dir").await.unwrap();
    // Only the open file has the right to write.
    let file = OpenOptions::new().write().create().mode(Mode::new(0o444)).open(&inside, "file").await.unwrap();
    file.write_at(0, b"before ").await.unwrap();
    server.restart().await;
    b.rename("/dir", "/moved").await.unwrap();
    file.write_at(7, b"after").await.and(file.close().await).unwrap();
    assert_eq!(inside.read("file").await.unwrap(), "before after");
    assert_eq!(b.metadata(dir.handle()).await.unwrap().ino, dir.ino);
}

#[tokio::test(flavor = "multi_thread")]
async fn reconnecting_costs_no_work_for_each_cached_file() {
    let (server, count) = (TestServer::with_config("lease_ms = 60000").await, scale("FARWALK_TEST_VNODES", 2000));
    let (relay, writer) = (Relay::to(server.address()), server.uncached_client().await);
    let holder = server.bare_builder().server(relay.address().to_string()).connect().await.unwrap();
    for dir in populate(&writer, count).await {
        names_in(&holder, &dir).await;
    }
    assert!(server.monitor().leases() >= count);
    let calls = server.monitor().calls();
    relay.cut();
    // The old leases are given up, not waited out.
    tokio::time::timeout(Duration::from_secs(30), writer.write("/0/0000", "new")).await.unwrap().unwrap();
    assert_eq!(holder.read("/0/0000").await.unwrap(), "new");
    assert!(server.monitor().calls() - calls <= 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wait_for_a_lock_outlasts_any_time_out() {
    let server = TestServer::start().await;
    let waiter = server.builder().timeout(Duration::from_millis(200)).connect().await.unwrap();
    let held = server.client().await.create("/lock").await.unwrap();
    held.lock(FileLock::exclusive()).await.unwrap();
    let wanted = waiter.open("/lock").await.unwrap();
    let mut waiting = std::pin::pin!(wanted.lock(FileLock::exclusive()));
    // That is longer than two terms, and than the server lets one request wait.
    tokio::time::timeout(Duration::from_secs(11), &mut waiting).await.unwrap_err();
    held.close().await.unwrap();
    waiting.await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_servers_caches_keep_to_their_limit_in_a_larger_tree() {
    let server = TestServer::with_config("cache_mib = 1").await;
    let client = server.uncached_client().await;
    for dir in populate(&client, 4000).await {
        let found = client.lookup_many((0..1000).map(|file| format!("{dir}/{file:04}")), &Default::default()).await;
        assert!(found.unwrap().iter().all(Result::is_ok));
    }
    let stats = server.monitor().store().stats();
    assert!(stats.cached_bytes <= 1 << 20 && stats.cached_vnodes < 4000, "{stats:?}");
}
