//! Watching a directory.

use std::time::Duration;

use farwalk_client::{Client, Credentials, Errno, Event, FileType, Mode, NewNode, Watch};
use farwalk_integration::{Relay, TestServer};
use futures::{StreamExt, TryStreamExt, stream};

async fn next(watch: &mut Watch) -> Event {
    tokio::time::timeout(Duration::from_secs(60), watch.next_event()).await.unwrap().unwrap()
}

/// All events so far. It makes `marker`, under the watched directory, to know where they end.
async fn events(watch: &mut Watch, client: &Client, marker: &str) -> Vec<Event> {
    client.make(marker, NewNode::file("").replace()).await.unwrap();
    let mut events = Vec::new();
    loop {
        match next(watch).await {
            Event::Created(path) if path.ends_with("marker") => return events,
            event => events.push(event),
        }
    }
}

fn renamed(from: &str, to: &str) -> Event {
    Event::Renamed { from: from.into(), to: to.into() }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_change_under_the_directory_is_reported_in_order_and_no_other() {
    let server = TestServer::start().await;
    let (watcher, client) = (server.client().await, server.client().await);
    client.create_dir_all("/top/sub").await.unwrap();
    let mut watch = watcher.watch("/top").await.unwrap();
    client.write("/outside", "").await.unwrap();
    client.write("/top/sub/file", "made").await.unwrap();
    client.append("/top/sub/file", "more").await.unwrap();
    client.set_permissions("/top/sub", Mode::new(0o700)).await.unwrap();
    client.create_dir("/top/sub").await.unwrap_err();
    client.remove_file("/top/sub/file").await.unwrap();
    let expected = [
        Event::Created("sub/file".into()),
        Event::Modified("sub/file".into()),
        Event::Attributes("sub".into()),
        Event::Removed("sub/file".into()),
    ];
    assert_eq!(events(&mut watch, &client, "/top/marker").await, expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn renames_are_seen_from_the_watched_directory_wherever_it_moves() {
    let server = TestServer::start().await;
    let client = server.client().await;
    client.create_dir_all("/top/a").await.and(client.create_dir("/away").await).unwrap();
    client.write("/away/file", "").await.unwrap();
    let mut watch = client.watch("/top").await.unwrap();
    client.rename("/top/a", "/top/b").await.unwrap();
    client.rename("/away", "/top/c").await.unwrap();
    client.exchange("/top/b", "/top/c").await.unwrap();
    client.append("/top/b/file", "inside").await.unwrap();
    client.rename("/top/b", "/away").await.unwrap();
    client.append("/away/file", "outside").await.unwrap();
    let expected = [
        renamed("a", "b"),
        Event::Created("c".into()),
        renamed("b", "c"),
        renamed("c", "b"),
        Event::Modified("b/file".into()),
        Event::Removed("b".into()),
    ];
    assert_eq!(events(&mut watch, &client, "/top/marker").await, expected);

    client.rename("/top", "/away/top").await.unwrap();
    client.remove_dir("/away/top/c").await.unwrap();
    assert_eq!(events(&mut watch, &client, "/away/top/marker").await, [renamed("", ""), Event::Removed("c".into())]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watcher_hears_only_of_what_it_could_list() {
    let server = TestServer::start().await;
    let root = server.client().await;
    for (dir, mode) in [("/top", 0o755), ("/top/unlisted", 0o711), ("/top/unlisted/open", 0o755)] {
        root.make(dir, NewNode::new(FileType::Dir).mode(Mode::new(mode))).await.unwrap();
    }
    let user = root.as_user(Credentials::new(1000, 1000));
    assert_eq!(user.watch("/top/unlisted").await.err().unwrap().errno(), Errno::EACCES);
    let mut watch = user.watch("/top").await.unwrap();
    root.write("/top/unlisted/secret", "").await.unwrap();
    root.write("/top/unlisted/open/secret", "").await.unwrap();
    root.rename("/top/unlisted/secret", "/top/shown").await.unwrap();
    root.set_permissions("/top", Mode::new(0o700)).await.unwrap();
    root.write("/top/secret", "").await.unwrap();
    root.set_permissions("/top", Mode::new(0o755)).await.unwrap();
    let expected = [Event::Created("shown".into()), Event::Attributes("".into()), Event::Attributes("".into())];
    assert_eq!(events(&mut watch, &root, "/top/marker").await, expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn changes_in_a_mount_below_are_reported_whichever_export_makes_them() {
    let config = r#"
        export.both.mounts = [{ at = "/", volume = "upper" }, { at = "/mnt", volume = "lower" }]
        export.lower.mounts = [{ at = "/", volume = "lower" }]
    "#;
    let server = TestServer::with_config(config).await;
    let both = server.builder().export("both").connect().await.unwrap();
    let lower = server.builder().export("lower").connect().await.unwrap();
    let (mut above, mut inside) = (both.watch("/").await.unwrap(), lower.watch("/").await.unwrap());
    assert_eq!(both.try_exists("/mnt/dir").await, Ok(false));
    lower.create_dir("/dir").await.unwrap();
    assert_eq!(both.try_exists("/mnt/dir").await, Ok(true));
    both.write("/file", "").await.unwrap();
    assert_eq!(events(&mut above, &both, "/marker").await, ["mnt/dir", "file"].map(|path| Event::Created(path.into())));
    assert_eq!(events(&mut inside, &lower, "/marker").await, [Event::Created("dir".into())]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watcher_that_falls_behind_is_told_and_holds_nobody_up() {
    let server = TestServer::start().await;
    let (client, long) = (server.uncached_client().await, "x".repeat(250));
    // Long paths fill the connection's window, and each link of a file is an event of its own.
    let dir = client.create_dir_all(format!("/{long}/{long}/{long}/{long}")).await.unwrap();
    let name = |link: usize| farwalk_client::Target::at(&dir, format!("{link:0250}"));
    let file = client.make(name(0), NewNode::file("")).await.unwrap();
    futures::future::try_join_all((1..100).map(|link| client.hard_link(&file, name(link)))).await.unwrap();
    let mut watch = client.watch("/").await.unwrap();
    let appends = stream::iter(0..260).map(|_| client.append(&file, "x"));
    appends.buffer_unordered(16).map_ok(drop).try_collect::<()>().await.unwrap();

    while next(&mut watch).await != Event::Dropped {}
    assert!(events(&mut watch, &client, "/marker").await.len() < 26_000);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_says_that_it_was_disconnected_and_goes_on() {
    let mut server = TestServer::start().await;
    let (relay, client) = (Relay::to(server.address()), server.uncached_client().await);
    let watcher = server.bare_builder().server(relay.address().to_string()).connect().await.unwrap();
    let mut watch = watcher.watch("/").await.unwrap();
    for restarts in [false, true] {
        if restarts {
            server.restart().await
        } else {
            relay.cut()
        }
        client.write(format!("/missed-{restarts}"), "").await.unwrap();
        assert_eq!(next(&mut watch).await, Event::Dropped);
        client.remove_file(format!("/missed-{restarts}")).await.unwrap();
        assert_eq!(next(&mut watch).await, Event::Removed(format!("missed-{restarts}").into()));
    }
}
