//! How many requests and round trips each call costs.

use std::{pin::pin, time::Duration};

use farwalk_client::{Client, Flags, Lookup, Op, ScanOptions, Walk};
use farwalk_integration::{Relay, TestServer, eventually};
use futures::{TryStreamExt, future::try_join_all};

/// The term is long, so that no lease runs out between two counts.
const CONFIG: &str = r#"
lease_ms = 60000
[export.default]
mounts = [{ at = "/", volume = "root" }, { at = "/d/d/d", volume = "other" }]
"#;

async fn requests<T>(server: &TestServer, call: impl Future<Output = farwalk_client::Result<T>>) -> u64 {
    let before = server.monitor().calls();
    call.await.unwrap();
    server.monitor().calls() - before
}

/// `/d/d/.../d`, 200 deep, with a file at the bottom and 30 links that lead there.
async fn deep_tree() -> TestServer {
    let server = TestServer::with_config(CONFIG).await;
    let client = server.uncached_client().await;
    let bottom = client.create_dir_all("/d".repeat(200)).await.unwrap();
    client.write(farwalk_client::Target::at(&bottom, "file"), "contents").await.unwrap();
    client.symlink("/d".repeat(200), "/0").await.unwrap();
    try_join_all((1..30).map(|link| client.symlink(format!("d/d/../../{}", link - 1), format!("/{link}"))))
        .await
        .unwrap();
    server
}

#[tokio::test(flavor = "multi_thread")]
async fn a_whole_path_is_one_request_at_any_depth_and_through_any_links() {
    let server = deep_tree().await;
    let locking = Lookup::new().op(Op::Rename).with(Flags::LOCK_PARENT);
    for path in ["/d".into(), "/d".repeat(8), "/d".repeat(200), "/0/file".into(), "/d/d/d/../../../29/../d/file".into()]
    {
        for how in [Lookup::new(), Lookup::new().op(Op::Create), locking.clone()] {
            for client in [server.uncached_client().await, server.client().await] {
                let before = server.monitor().calls();
                let found = client.lookup(&path, &how).await.unwrap();
                assert_eq!(server.monitor().calls() - before, 1, "{path} {how:?}");
                found.release().await.unwrap();
                client.close().await;
            }
        }
    }
    let client = server.uncached_client().await;
    assert_eq!(requests(&server, client.lookup_many(["/29/file"; 100], &Lookup::new())).await, 1);
    // One for each name, and one for the root's attributes.
    assert_eq!(requests(&server, client.lookup("/d".repeat(8), &Lookup::new().walk(Walk::Client))).await, 9);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partly_warm_walk_is_one_request_and_fills_the_cache() {
    let server = deep_tree().await;
    let client = server.client().await;
    for path in ["/d".repeat(5), "/d".repeat(100), "/0/file".into(), "/29/file".into()] {
        assert_eq!(requests(&server, client.metadata(&path)).await, 1, "{path}");
        assert_eq!(requests(&server, client.metadata(&path)).await, 0, "{path}");
    }
    for on_the_way in ["/d".repeat(150), "/17".into()] {
        assert_eq!(requests(&server, client.metadata(&on_the_way)).await, 0, "{on_the_way}");
    }
    assert!(requests(&server, client.try_exists("/0/absent")).await <= 1);
    assert_eq!(requests(&server, client.try_exists("/0/absent")).await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_small_file_is_read_or_written_by_path_in_one_request() {
    let server = deep_tree().await;
    for (client, path) in [(server.uncached_client().await, "/29/one"), (server.client().await, "/29/two")] {
        assert_eq!(requests(&server, client.read("/29/file")).await, 1);
        assert_eq!(requests(&server, client.write(path, vec![1; 100_000])).await, 1);
        assert_eq!(requests(&server, client.write(path, "again")).await, 1);
        assert_eq!(requests(&server, client.append(path, " and more")).await, 1);
        assert_eq!(requests(&server, client.read(path)).await, 1);
    }
}

const DIRS: u64 = 20;
const FILES_PER_DIR: u64 = 100;

async fn wide_tree(client: &Client) {
    for dir in 0..DIRS {
        client.create_dir_all(format!("/tree/{dir}")).await.unwrap();
        try_join_all((0..FILES_PER_DIR).map(|file| client.write(format!("/tree/{dir}/{file}"), "x"))).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_request_lists_or_scans_many_entries_with_their_attributes() {
    let server = TestServer::with_config(CONFIG).await;
    let client = server.uncached_client().await;
    wide_tree(&client).await;
    let scanning = async {
        let entries: Vec<_> = client.scan("/tree", &ScanOptions::new()).await?.into_stream().try_collect().await?;
        let sizes = entries.iter().map(|entry| entry.node()).filter(|node| node.is_file()).map(|node| node.size);
        assert_eq!(sizes.sum::<u64>(), DIRS * FILES_PER_DIR);
        Ok(())
    };
    assert_eq!(requests(&server, scanning).await, 1);
    let listing = async {
        let entries: Vec<_> = client.read_dir("/tree/0").await?.into_stream().try_collect().await?;
        assert_eq!(entries.iter().map(|entry| entry.node().unwrap().size).sum::<u64>(), FILES_PER_DIR);
        Ok(())
    };
    assert_eq!(requests(&server, listing).await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn removing_a_tree_does_not_wait_for_each_entry() {
    let server = TestServer::with_config(CONFIG).await;
    let direct = server.uncached_client().await;
    wide_tree(&direct).await;
    // A round trip for each entry would take over three minutes, which is past the patience of `eventually`.
    let relay = Relay::delayed(server.address(), Duration::from_millis(100));
    let far = server.bare_builder().server(relay.address().to_string()).connect().await.unwrap();
    let gone = pin!(eventually("the tree is gone", async || !direct.try_exists("/tree").await.unwrap()));
    tokio::join!(far.remove_dir_all("/tree"), gone).0.unwrap();
}
