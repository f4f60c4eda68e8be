//! Fetching ahead serves traversals, and leaves other access alone.

use farwalk_client::Client;
use farwalk_integration::TestServer;
use futures::future::try_join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::requests;

/// A server with `files` small files in each of `dirs`.
async fn server_with(dirs: impl Iterator<Item = String>, files: usize) -> TestServer {
    let server = TestServer::with_config("lease_ms = 60000").await;
    let writer = server.uncached_client().await;
    let fill = async |dir: String| {
        writer.create_dir_all(&dir).await?;
        try_join_all((0..files).map(|file| writer.write(format!("{dir}/{file}"), format!("{dir}/{file}")))).await
    };
    try_join_all(dirs.map(fill)).await.unwrap();
    server
}

/// Lists every directory and reads every file, one call at a time.
async fn traverse(client: &Client) {
    let mut dirs = vec![String::new()];
    while let Some(dir) = dirs.pop() {
        let mut entries = client.read_dir(format!("{dir}/")).await.unwrap();
        while let Some(entry) = entries.next_entry().await.unwrap() {
            let path = format!("{dir}/{}", entry.file_name().display());
            if client.metadata(&path).await.unwrap().is_dir() {
                dirs.push(path);
            } else {
                assert_eq!(client.read(&path).await.unwrap(), path);
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_miss_in_a_small_directory_brings_its_whole_listing() {
    let server = server_with(["/dir".into()].into_iter(), 50).await;
    let client = server.client().await;
    client.metadata("/dir").await.unwrap();
    let look = async {
        for name in 0..100 {
            assert_eq!(client.try_exists(format!("/dir/{name}")).await, Ok(name < 50));
        }
    };
    assert_eq!(requests(&server, look).await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_traversal_takes_far_fewer_requests_than_it_has_files_and_none_the_second_time() {
    let server = server_with((0..25).map(|dir| format!("/{}/{}", dir / 5, dir % 5)), 20).await;
    let client = server.client().await;
    // A slow machine may let a traversal lapse, which then takes three requests to be noticed again.
    let cold = requests(&server, traverse(&client)).await;
    assert!(cold <= 500 / 5, "{cold}");
    assert_eq!(requests(&server, traverse(&client)).await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn random_access_switches_fetching_ahead_off() {
    const DIRS: usize = 1000;
    const FILES: usize = 4;
    let server = server_with((0..DIRS).map(|dir| format!("/{dir}")), FILES).await;
    let (client, mut random) = (server.client().await, StdRng::seed_from_u64(1));
    let mut leases_for = async |dirs: std::ops::Range<usize>| {
        let before = server.monitor().leases();
        for dir in dirs {
            client.metadata(format!("/{dir}")).await.unwrap();
            client.metadata(format!("/{dir}/{}", random.random_range(0..FILES))).await.unwrap();
        }
        server.monitor().leases() - before
    };
    // What is asked for takes two leases in each directory, and a whole listing takes five.
    assert!(leases_for(0..100).await > 400);
    leases_for(100..DIRS - 100).await;
    let late = leases_for(DIRS - 100..DIRS).await;
    assert!(late < 250, "{late}");
}
