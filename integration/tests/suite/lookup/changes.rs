//! What the modes, hints, whiteouts and mounts mean for the changes that follow a lookup.

use farwalk_client::{
    Access, Errno::*, FileType, Flags, Lookup, Mode, Op, OpenOptions, ScanOptions, Target, Walk, XattrMode,
};
use futures::TryStreamExt;

use super::fixture::{self, ALICE, connect, connect_cached, errno};

#[tokio::test(flavor = "multi_thread")]
async fn a_hint_makes_a_change_a_compare_and_set() {
    let server = fixture::start().await;
    let (rival, cached) = (connect(&server, "main").await, connect_cached(&server, "main").await);
    for (client, walk) in [(&rival, Walk::Server), (&rival, Walk::Client), (&cached, Walk::Server)] {
        let look = async |op, path| client.lookup(path, &Lookup::new().op(op).walk(walk)).await.unwrap();

        let free = look(Op::Create, "/dir/name").await;
        rival.write("/dir/name", "first").await.unwrap();
        assert_eq!(errno(client.write(&free, "second").await), ESTALE);
        assert_eq!(errno(client.create_dir(&free).await), ESTALE);
        assert_eq!(errno(client.rename("/file", &free).await), ESTALE);

        let (first, replaceable) = (look(Op::Delete, "/dir/name").await, look(Op::Rename, "/dir/name").await);
        rival.remove_file("/dir/name").await.unwrap();
        assert_eq!(errno(client.remove_file(&first).await), ESTALE);
        rival.write("/dir/name", "third").await.unwrap();
        assert_eq!(errno(client.remove_file(&first).await), ESTALE);
        assert_eq!(errno(client.rename(&first, "/elsewhere").await), ESTALE);
        assert_eq!(errno(client.rename("/file", &replaceable).await), ESTALE);
        assert_eq!(errno(client.remove_file(Target::from("/dir/name").expecting(first.hint().unwrap())).await), ESTALE);
        assert_eq!(client.read("/dir/name").await.unwrap(), "third");

        client.remove_file(&look(Op::Delete, "/dir/name").await).await.unwrap();
        client.write(&free, "fourth").await.unwrap();
        client.rename(&look(Op::Delete, "/dir/name").await, &look(Op::Rename, "/moved").await).await.unwrap();
        assert_eq!(client.read("/moved").await.unwrap(), "fourth");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_made_in_a_directory_that_has_been_removed() {
    let server = fixture::start().await;
    let client = connect(&server, "main").await;
    let (open, closed) = (client.open("/dir/sub").await.unwrap(), client.create_dir("/closed").await.unwrap());
    client.remove_dir("/dir/sub").await.unwrap();
    client.remove_dir("/closed").await.unwrap();
    for walk in [Walk::Server, Walk::Client] {
        for op in [Op::Create, Op::Rename] {
            assert_eq!(errno(client.lookup("new", &Lookup::new().op(op).at(open.node()).walk(walk)).await), ENOENT);
        }
    }
    assert_eq!(errno(client.create_dir(Target::at(open.node(), "new")).await), ENOENT);
    assert_eq!(errno(client.rename("/file", Target::at(open.node(), "new")).await), ENOENT);
    assert_eq!(client.metadata(Target::at(open.node(), ".")).await.unwrap().nlink, 0);
    // With nothing to keep it, the directory is gone, and its handle is dead.
    assert_eq!(errno(client.create_dir(Target::at(&closed, "new")).await), ESTALE);
}

#[tokio::test(flavor = "multi_thread")]
async fn whiteouts_are_made_listed_replaced_and_removed() {
    let mut server = fixture::start().await;
    let (client, other) = (connect_cached(&server, "main").await, connect(&server, "main").await);
    let is_whiteout = async || client.metadata("/dir/sub/w").await.is_err_and(|error| error.is_whiteout());
    let listed = async |options: ScanOptions| {
        let entries = client.scan("/dir/sub", &options).await.unwrap().into_stream();
        entries.map_ok(|entry| entry.node().kind).try_collect::<Vec<_>>().await.unwrap()
    };
    assert!(!is_whiteout().await);
    assert_eq!(errno(other.as_user(ALICE).make_whiteout("/dir/sub/w").await), EACCES);
    assert_eq!(errno(other.make_whiteout("/dir/file").await), EEXIST);
    assert_eq!(errno(other.remove_whiteout("/dir/file").await), EINVAL);
    other.make_whiteout("/dir/sub/w").await.unwrap();
    assert!(is_whiteout().await);
    assert!(client.read_dir("/dir/sub").await.unwrap().next_entry().await.unwrap().is_none());
    assert_eq!(listed(ScanOptions::new()).await, [FileType::Dir]);
    assert_eq!(listed(ScanOptions::new().whiteouts()).await, [FileType::Dir, FileType::Whiteout]);

    assert_eq!(errno(other.remove_file("/dir/sub/w").await), ENOENT);
    other.remove_whiteout("/dir/sub/w").await.unwrap();
    assert!(!is_whiteout().await);

    client.make_whiteout("/dir/sub/w").await.unwrap();
    client.write("/dir/sub/w", "over it").await.unwrap();
    client.remove_file("/dir/sub/w").await.unwrap();
    assert!(!is_whiteout().await);

    client.make_whiteout("/dir/sub/w").await.unwrap();
    client.remove_dir("/dir/sub").await.unwrap();
    server.stop_and_fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn names_do_not_move_between_mounts_and_mount_points_stay() {
    let server = fixture::start().await;
    let client = connect(&server, "main").await;
    assert_eq!(errno(client.rename("/file", "/mnt/new").await), EXDEV);
    assert_eq!(errno(client.rename_no_replace("/file", "/mnt/file").await), EXDEV);
    assert_eq!(errno(client.exchange("/mnt/file", "/file").await), EXDEV);
    assert_eq!(errno(client.hard_link("/ro/file", "/new").await), EXDEV);
    assert_eq!(errno(client.remove_dir("/mnt").await), EBUSY);
    assert_eq!(errno(client.rename("/mnt", "/new").await), EBUSY);
    assert_eq!(errno(client.rename("/dir", "/mnt").await), EBUSY);
    assert_eq!(errno(client.create_dir("/mnt").await), EEXIST);
    client.rename("/mnt/file", "/mnt/dir/file").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_only_mount_refuses_every_change() {
    let server = fixture::start().await;
    for client in [connect(&server, "main").await, connect_cached(&server, "main").await] {
        assert_eq!(client.read("/ro/file").await.unwrap(), "frozen");
        let refusals = [
            errno(client.write("/ro/file", "").await),
            errno(client.append("/ro/new", "x").await),
            errno(client.create_dir("/ro/new").await),
            errno(client.hard_link("/ro/file", "/ro/new").await),
            errno(client.make_whiteout("/ro/new").await),
            errno(client.remove_file("/ro/file").await),
            errno(client.rename("/ro/file", "/ro/new").await),
            errno(client.set_permissions("/ro/file", Mode::new(0)).await),
            errno(client.set_xattr("/ro/file", "user.a", "", XattrMode::Any).await),
            errno(client.access("/ro/file", Access::WRITE).await),
            errno(OpenOptions::new().write().open(&client, "/ro/file").await),
            errno(OpenOptions::new().write().unnamed().open(&client, "/ro").await),
            errno(client.lookup("/ro/file", &Lookup::new().with(Flags::LOCK_PARENT)).await),
        ];
        assert_eq!(refusals, [EROFS; 13]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_link_target_is_not_empty_and_has_at_most_4095_bytes() {
    let server = fixture::start().await;
    let client = connect(&server, "main").await;
    assert_eq!(client.read_link("/long").await.unwrap().as_os_str().len(), 4095);
    assert_eq!(errno(client.symlink("n".repeat(4096), "/new").await), ENAMETOOLONG);
    assert_eq!(errno(client.symlink("", "/new").await), ENOENT);
    assert_eq!(errno(client.symlink("a\0b", "/new").await), EINVAL);
}
