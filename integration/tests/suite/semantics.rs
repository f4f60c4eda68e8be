//! What docs/semantics.md promises and a local file system cannot be asked to confirm.

use std::{collections::BTreeSet, pin::pin, time::Duration};

use farwalk_client::{
    Client, Credentials, Errno, File, FileLock, FileType, Mode, NewNode, OpenOptions, Result, SetAttr, Timestamp,
    XattrMode,
};
use farwalk_integration::{TestServer, eventually};
use futures::future::try_join_all;

const TIB: u64 = 1 << 40;

async fn open(client: &Client, path: &str) -> File {
    OpenOptions::new().read().write().create().open(client, path).await.unwrap()
}

fn errno<T>(result: Result<T>) -> Option<Errno> {
    result.err().map(|error| error.errno())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sparse_file_reaches_past_16_tib_and_stores_only_its_data() {
    let mut server = TestServer::start().await;
    let (client, largest) = (server.client().await, i64::MAX as u64);
    let file = open(&client, "/sparse").await;
    file.set_len(32 * TIB).await.unwrap();
    file.write_at(16 * TIB - 2, b"across").await.unwrap();
    file.punch_hole(TIB..2 * TIB).await.unwrap();
    file.allocate(0..33 * TIB).await.unwrap();
    server.restart().await;

    let attr = file.metadata().await.unwrap();
    assert_eq!((attr.size, attr.allocated), (33 * TIB, 6));
    assert_eq!(file.read_at(16 * TIB - 3, 8).await.unwrap(), "\0across\0");
    assert_eq!(file.next_data(0).await.unwrap(), Some(16 * TIB - 2));
    assert_eq!(file.next_hole(16 * TIB).await.unwrap(), Some(16 * TIB + 4));
    assert_eq!(file.next_hole(5).await.unwrap(), Some(5));
    assert_eq!(file.next_data(16 * TIB + 4).await.unwrap(), None);
    assert_eq!(file.next_hole(33 * TIB).await.unwrap(), None);

    file.write_at(largest - 3, b"end").await.unwrap();
    assert_eq!(file.read_at(largest - 4, 100).await.unwrap(), "\0end");
    assert_eq!(errno(file.write_at(largest, b"x").await), Some(Errno::EFBIG));
    assert_eq!(errno(client.append("/sparse", "x").await), Some(Errno::EFBIG));
    assert_eq!(errno(file.set_len(largest + 1).await), Some(Errno::EFBIG));

    file.set_len(16 * TIB).await.unwrap();
    file.set_len(17 * TIB).await.unwrap();
    assert_eq!(file.read_at(16 * TIB - 2, 4).await.unwrap(), "ac\0\0");
    file.punch_hole(0..largest).await.unwrap();
    assert_eq!(file.metadata().await.unwrap().allocated, 0);
    file.close().await.unwrap();
    server.stop_and_fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_change_moves_ctime_and_no_read_moves_any_time() {
    let server = TestServer::start().await;
    let (client, long_ago) = (server.client().await, Timestamp::new(-5, 999_999_999));
    client.make("/f", NewNode::file("data").attributes(SetAttr::new().atime(long_ago))).await.unwrap();
    let file = open(&client, "/f").await;
    let mut before = file.metadata().await.unwrap();
    let mut moved = async |result: Result<()>| {
        result.unwrap();
        let after = file.metadata().await.unwrap();
        assert_eq!(after.atime, long_ago);
        let before = std::mem::replace(&mut before, after.clone());
        (after.ctime > before.ctime, after.mtime > before.mtime)
    };
    let (nothing, ctime, both) = ((false, false), (true, false), (true, true));
    assert_eq!(moved(client.read("/f").await.map(drop)).await, nothing);
    assert_eq!(moved(client.append("/f", "").await.map(drop)).await, nothing);
    assert_eq!(moved(client.rename("/f", "/f").await).await, nothing);
    assert_eq!(moved(client.append("/f", "more").await.map(drop)).await, both);
    assert_eq!(moved(file.set_len(8).await).await, both);
    assert_eq!(moved(file.punch_hole(0..1).await).await, both);
    assert_eq!(moved(client.set_permissions("/f", Mode::new(0o644)).await).await, ctime);
    assert_eq!(moved(client.set_xattr("/f", "user.a", "", XattrMode::Any).await).await, ctime);
    assert_eq!(moved(client.hard_link("/f", "/g").await.map(drop)).await, ctime);
    assert_eq!(moved(client.rename("/g", "/h").await).await, ctime);
    assert_eq!(moved(client.remove_file("/h").await).await, ctime);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handle_keeps_its_owners_access_and_gives_others_none() {
    let server = TestServer::start().await;
    let root = server.uncached_client().await;
    let (owner, other) = (root.as_user(Credentials::new(1001, 1001)), root.as_user(Credentials::new(1002, 1002)));
    let node =
        root.make("/f", NewNode::file("").mode(Mode::new(0)).attributes(SetAttr::new().uid(1001))).await.unwrap();
    assert_eq!(errno(owner.write("/f", "by path").await), Some(Errno::EACCES));
    owner.write(&node, "by handle").await.unwrap();
    assert_eq!(owner.read(&node).await.unwrap(), "by handle");
    assert_eq!(errno(other.read(&node).await), Some(Errno::EACCES));
    assert_eq!(errno(other.write(&node, "").await), Some(Errno::EACCES));
}

#[tokio::test(flavor = "multi_thread")]
async fn only_root_makes_devices_and_no_special_file_opens() {
    let server = TestServer::start().await;
    let root = server.client().await;
    root.set_permissions("/", Mode::new(0o777)).await.unwrap();
    let (user, device) = (root.as_user(Credentials::new(1001, 1001)), NewNode::new(FileType::CharDevice).device(0x103));
    assert_eq!(errno(user.make("/device", device.clone()).await), Some(Errno::EPERM));
    assert_eq!(root.make("/device", device).await.unwrap().rdev, 0x103);
    user.make("/pipe", NewNode::new(FileType::Fifo)).await.unwrap();
    user.make("/socket", NewNode::new(FileType::Socket)).await.unwrap();
    for path in ["/device", "/pipe", "/socket"] {
        assert_eq!(errno(root.open(path).await), Some(Errno::EINVAL));
        assert_eq!(errno(root.write(path, "x").await), Some(Errno::EINVAL));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn extended_attributes_have_limits() {
    let server = TestServer::start().await;
    let client = server.client().await;
    let set = async |name: &str, length| errno(client.set_xattr("/", name, vec![7; length], XattrMode::Any).await);
    assert_eq!(set(&format!("user.{}", "n".repeat(250)), 0).await, None);
    assert_eq!(set(&format!("user.{}", "n".repeat(251)), 0).await, Some(Errno::ERANGE));
    assert_eq!(set("system.posix_acl_access", 0).await, Some(Errno::ENOTSUP));
    assert_eq!(set("user.large", 65_537).await, Some(Errno::E2BIG));
    for index in 0..15 {
        assert_eq!(set(&format!("user.{index}"), 65_536).await, None);
    }
    assert_eq!(set("user.one-too-many", 65_536).await, Some(Errno::ENOSPC));
    assert_eq!(client.get_xattr("/", "user.14").await.unwrap(), vec![7; 65_536]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_listing_gives_each_lasting_name_once_while_the_directory_changes() {
    let server = TestServer::start().await;
    let (reader, changer) = (server.client().await, server.uncached_client().await);
    let lasting: BTreeSet<_> = (0..2200).map(|index| format!("{index:04}")).collect();
    try_join_all(lasting.iter().map(|name| changer.write(name, ""))).await.unwrap();
    let (mut listing, mut seen) = (reader.read_dir("/").await.unwrap(), Vec::new());
    while let Some(entry) = listing.next_entry().await.unwrap() {
        seen.push(entry.file_name().to_str().unwrap().to_owned());
        if seen.len() % 1024 == 0 {
            try_join_all(seen[seen.len() - 1024..].iter().map(|name| changer.remove_file(name))).await.unwrap();
            changer.write(format!("0000-early-{}", seen.len()), "").await.unwrap();
        }
    }
    assert!(seen.iter().eq(&lasting));
}

#[tokio::test(flavor = "multi_thread")]
async fn byte_range_locks_split_merge_and_conflict_as_fcntls_do() {
    let server = TestServer::start().await;
    let (one, two) = (server.client().await, server.uncached_client().await);
    let (mine, theirs, my_other) = (open(&one, "/f").await, open(&two, "/f").await, open(&one, "/f").await);
    let (shared, exclusive) = (FileLock::shared(), FileLock::exclusive());
    let in_the_way = async |lock| theirs.conflicting_lock(lock).await.unwrap().map(|held| held.bytes());

    mine.try_lock(exclusive.range(10..20)).await.unwrap();
    mine.try_lock(exclusive.range(20..30)).await.unwrap();
    assert_eq!(in_the_way(shared.range(29..)).await, Some(10..=29));
    assert_eq!(in_the_way(exclusive.range(30..)).await, None);
    assert_eq!(errno(my_other.try_lock(shared.range(10..11)).await), Some(Errno::EAGAIN));

    mine.unlock(exclusive.range(14..16)).await.unwrap();
    mine.try_lock(shared.range(25..)).await.unwrap();
    assert_eq!(in_the_way(exclusive.range(14..16)).await, None);
    assert_eq!(in_the_way(shared.range(14..)).await, Some(16..=24));
    assert_eq!(in_the_way(exclusive.range(16 * TIB..)).await, Some(25..=u64::MAX));
    theirs.try_lock(shared.range(25..26)).await.unwrap();
    assert_eq!(errno(mine.try_lock(exclusive.range(25..)).await), Some(Errno::EAGAIN));
    assert_eq!(in_the_way(exclusive.range(26..)).await, Some(25..=u64::MAX), "a refusal changes nothing");

    // They are advisory, and unseen by whole-file locks.
    two.write("/f", "straight through the locked bytes").await.unwrap();
    theirs.try_lock(exclusive).await.unwrap();
    my_other.close().await.unwrap();
    assert_eq!(in_the_way(shared.range(..14)).await, Some(10..=13), "only its own file's close ends a lock");
    mine.close().await.unwrap();
    theirs.try_lock(exclusive.range(..)).await.unwrap();

    let reader = one.open("/f").await.unwrap();
    assert_eq!(errno(reader.try_lock(exclusive.range(..)).await), Some(Errno::EBADF));
    assert_eq!(errno(reader.try_lock(shared.range(5..5)).await), Some(Errno::EINVAL));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_whole_file_lock_is_waited_for_and_hands_over_what_was_written() {
    let server = TestServer::start().await;
    let (one, two) = (server.client().await, server.client().await);
    let (mine, theirs) = (open(&one, "/f").await, open(&two, "/f").await);
    mine.lock(FileLock::shared()).await.unwrap();
    theirs.lock(FileLock::shared()).await.unwrap();
    assert_eq!(errno(mine.try_lock(FileLock::exclusive()).await), Some(Errno::EAGAIN));
    assert_eq!(theirs.read_at(0, 100).await.unwrap(), "");
    theirs.unlock(FileLock::shared()).await.unwrap();
    mine.lock(FileLock::exclusive()).await.unwrap();

    let mut waiting = pin!(theirs.lock(FileLock::exclusive()));
    assert!(tokio::time::timeout(Duration::from_millis(200), &mut waiting).await.is_err());
    mine.write_at(0, b"never flushed").await.unwrap();
    mine.unlock(FileLock::exclusive()).await.unwrap();
    waiting.await.unwrap();
    assert_eq!(theirs.read_at(0, 100).await.unwrap(), "never flushed");

    two.close().await;
    eventually("the lock ends with its session", async || mine.try_lock(FileLock::exclusive()).await.is_ok()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_users_write_takes_a_programs_capabilities_away() {
    let mut server = TestServer::start().await;
    let root = server.client().await;
    root.make("/program", NewNode::file("old").mode(Mode::new(0o777))).await.unwrap();
    root.set_xattr("/program", "security.capability", "all", XattrMode::Any).await.unwrap();
    root.as_user(Credentials::new(7, 7)).write("/program", "new").await.unwrap();
    assert_eq!(errno(root.get_xattr("/program", "security.capability").await), Some(Errno::ENODATA));
    server.stop_and_fsck().await;
}
