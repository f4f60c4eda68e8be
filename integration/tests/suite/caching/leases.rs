//! What a lease gives, and where it ends.

use std::time::{Duration, Instant};

use farwalk_client::{Access, Client, Credentials, Errno, FileType, Mode, NewNode, SetAttr};
use farwalk_integration::{Relay, TestServer, eventually};
use futures::{FutureExt, future::try_join_all};

use super::requests;

/// A client behind a relay, with `/file` in its cache.
async fn holder_of_a_file(server: &TestServer) -> (Relay, Client) {
    server.uncached_client().await.write("/file", "old").await.unwrap();
    let relay = Relay::to(server.address());
    let holder = server.bare_builder().server(relay.address().to_string()).connect().await.unwrap();
    eventually("it is cached", async || holder.read("/file").await.is_ok() && is_cached(&holder)).await;
    (relay, holder)
}

fn is_cached(client: &Client) -> bool {
    client.read("/file").now_or_never().is_some()
}

/// Returns how long a write took. By then the holder must have stopped trusting its cache.
async fn write_past(server: &TestServer, holder: &Client) -> Duration {
    let (writer, started) = (server.uncached_client().await, Instant::now());
    writer.write("/file", "new").await.unwrap();
    assert!(!is_cached(holder));
    started.elapsed()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_holder_delays_a_writer_by_one_term_and_stops_trusting_its_cache_first() {
    let mut server = TestServer::with_config("lease_ms = 3000").await;
    for restarts in [false, true] {
        let (relay, holder) = holder_of_a_file(&server).await;
        relay.pause();
        if restarts {
            server.restart().await;
        }
        // The second term is slack for a loaded machine.
        assert!(write_past(&server, &holder).await < Duration::from_secs(6));
        relay.restore();
        assert_eq!(holder.read("/file").await.unwrap(), "new");
        holder.close().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_waits_for_the_term_that_the_last_server_gave() {
    let mut server = TestServer::with_config("lease_ms = 1000").await;
    let (relay, holder) = holder_of_a_file(&server).await;
    let config = server.folder().join("farwalk.toml");
    std::fs::write(&config, "lease_ms = 4000").unwrap();
    server.restart().await;
    holder.fs_stats("/").await.unwrap();
    eventually("it is cached", async || holder.read("/file").await.is_ok() && is_cached(&holder)).await;

    relay.pause();
    std::fs::write(&config, "lease_ms = 100").unwrap();
    server.restart().await;
    write_past(&server, &holder).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn holders_that_answer_or_have_left_are_not_waited_out() {
    let mut server = TestServer::with_config("lease_ms = 60000").await;
    let (_relay, holder) = holder_of_a_file(&server).await;
    let (_other_relay, leaver) = holder_of_a_file(&server).await;
    leaver.close().await;
    holder.read("/file").await.unwrap();
    assert!(write_past(&server, &holder).await < Duration::from_secs(30));
    holder.read("/file").await.unwrap();
    server.restart().await;
    assert!(write_past(&server, &holder).await < Duration::from_secs(30));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hit_checks_the_permissions_of_whoever_asks() {
    let server = TestServer::with_config("lease_ms = 60000").await;
    let (root, shared) = (server.uncached_client().await, server.client().await);
    let owned = |new: NewNode, mode| new.attributes(SetAttr::new().uid(1000).mode(Mode::new(mode)));
    for (dir, mode) in [("/private", 0o700), ("/unlisted", 0o711)] {
        root.make(dir, owned(NewNode::new(FileType::Dir), mode)).await.unwrap();
        root.make(format!("{dir}/secret"), owned(NewNode::file("secret"), 0o600)).await.unwrap();
        root.make(format!("{dir}/public"), owned(NewNode::file("public"), 0o644)).await.unwrap();
    }
    let ask = async |client: &Client| {
        [
            client.read("/private/public").await.err(),
            client.metadata("/private/absent").await.err(),
            client.read_dir("/private").await.err(),
            client.read_dir("/unlisted").await.err(),
            client.read("/unlisted/secret").await.err(),
            client.open("/unlisted/secret").await.err(),
            client.access("/unlisted/public", Access::WRITE).await.err(),
            client.read("/unlisted/public").await.err(),
        ]
        .map(|error| error.map(|error| error.errno()))
    };
    let [owner, stranger] = [1000, 2000].map(|id| shared.as_user(Credentials::new(id, id)));
    let (allowed, refused) = (None, Some(Errno::EACCES));
    assert_eq!(ask(&owner).await, [allowed, Some(Errno::ENOENT), allowed, allowed, allowed, allowed, allowed, allowed]);
    assert_eq!(requests(&server, ask(&owner)).await, 0);
    assert_eq!(ask(&stranger).await, [refused, refused, refused, refused, refused, refused, refused, allowed]);

    root.set_permissions("/unlisted", Mode::new(0o700)).await.unwrap();
    assert_eq!(ask(&stranger).await, [refused; 8]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partly_warm_walk_is_one_request_that_warms_every_step() {
    let server = TestServer::with_config("lease_ms = 60000").await;
    let (writer, reader) = (server.uncached_client().await, server.client().await);
    writer.create_dir_all("/a/b/c/d").await.unwrap();
    writer.symlink("c/d", "/a/b/link").await.unwrap();
    reader.metadata("/a").await.unwrap();
    assert_eq!(requests(&server, reader.metadata("/a/b/link/absent")).await, 1);
    for path in ["/a/b", "/a/b/c", "/a/b/link", "/a/b/c/d/absent"] {
        assert_eq!(requests(&server, reader.metadata(path)).await, 0, "{path}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_that_changes_constantly_is_not_leased_until_it_has_cooled() {
    let server = TestServer::with_config("lease_ms = 60000").await;
    let ((_relay, holder), writer) = (holder_of_a_file(&server).await, server.uncached_client().await);
    let mut step = 0;
    eventually("it is no longer leased", async || {
        step += 1;
        writer.write("/file", step.to_string()).await.unwrap();
        assert_eq!(holder.read("/file").await.unwrap(), step.to_string());
        !is_cached(&holder)
    })
    .await;
    assert!(step > 1, "one change does not make a file hot");
    eventually("it is leased again", async || holder.read("/file").await.is_ok() && is_cached(&holder)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_cache_keeps_to_its_size_and_leases_end_with_their_holder() {
    let server = TestServer::with_config("lease_ms = 2000").await;
    let (writer, relay) = (server.uncached_client().await, Relay::to(server.address()));
    let paths: Vec<_> = (0..200).map(|file| format!("/{file}")).collect();
    try_join_all(paths.iter().map(|path| writer.write(path, [7; 10_000]))).await.unwrap();
    let small = server.bare_builder().server(relay.address().to_string()).cache_bytes(500_000).connect().await.unwrap();
    for path in &paths {
        assert_eq!(small.read(path).await.unwrap().len(), 10_000);
    }
    relay.pause();
    let cached = paths.iter().filter(|path| small.read(*path).now_or_never().is_some()).count();
    assert!(cached <= 50, "{cached}");

    assert!(server.monitor().leases() > 0);
    relay.refuse();
    eventually("the leases are over", async || server.monitor().leases() == 0).await;
}
