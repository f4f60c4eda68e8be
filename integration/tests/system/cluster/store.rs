//! One server on PostgreSQL and S3, and the tools that work on such a store.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Command, Output, Stdio},
    time::Duration,
};

use farwalk_client::Client;
use farwalk_fsstore::BlobsUrl;
use farwalk_integration::{
    PostgresServer, Relay, S3Server, ServerProcess, SharedStore, TestServer, backends, eventually, farwalk,
};
use futures::{StreamExt, TryStreamExt};

fn contents(seed: usize) -> Vec<u8> {
    (0..seed * 70_001).map(|index| (index % 251 + seed) as u8).collect()
}

async fn fill(client: &Client, files: usize) {
    for seed in 0..files {
        client.write(format!("/{seed}"), contents(seed)).await.unwrap();
    }
}

async fn assert_filled(client: &Client, files: usize) {
    for seed in 0..files {
        assert!(client.read(format!("/{seed}")).await.unwrap() == contents(seed), "file {seed}");
    }
}

fn printed(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into()
}

async fn blob_count(store: &SharedStore) -> usize {
    let objects = store.blobs().parse::<BlobsUrl>().unwrap().open().await.unwrap();
    objects.list(None).try_filter(|object| std::future::ready(object.size > 65_536)).count().await
}

/// `farwalk backup | farwalk restore`.
fn copy(from: &ServerProcess, to: &[String]) -> Output {
    let mut backup = from.command().arg("backup").stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let restored =
        farwalk(from.folder()).arg("restore").args(to).stdin(backup.stdout.take().unwrap()).output().unwrap();
    backup.wait().unwrap();
    restored
}

#[tokio::test]
#[ignore = "needs SeaweedFS"]
async fn s3_conforms() {
    let server = S3Server::start().await;
    backends::check_blob_store(server.url("a/prefix").parse::<BlobsUrl>().unwrap().open().await.unwrap()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and SeaweedFS"]
async fn backup_and_restore_move_a_store_from_embedded_to_shared_and_back() {
    let (store, embedded) = (SharedStore::start().await, ServerProcess::start());
    let fsck = || farwalk(embedded.folder()).arg("fsck").args(store.arguments()).output().unwrap();
    assert!(printed(&fsck()).contains("there is no farwalk store"), "{}", printed(&fsck()));
    fill(&embedded.builder().connect().await.unwrap(), 8).await;
    let restored = copy(&embedded, &store.arguments());
    assert!(restored.status.success(), "{}", printed(&restored));

    let mut shared = store.serve();
    let client = shared.builder().connect().await.unwrap();
    assert_filled(&client, 8).await;
    fill(&client, 10).await;
    assert!(printed(&fsck()).starts_with("default: sound, 11 files"), "{}", printed(&fsck()));
    assert!(printed(&copy(&embedded, &store.arguments())).contains("a running server"));

    let folder = tempfile::tempdir().unwrap();
    assert!(copy(&shared, &["--data".into(), folder.path().join("data").display().to_string()]).status.success());
    let back = ServerProcess::in_folder(folder, ["--data", "data"]);
    assert_filled(&back.builder().connect().await.unwrap(), 10).await;

    shared.stop();
    assert!(printed(&copy(&embedded, &store.arguments())).contains("has a volume of this name"));
    store.sql(r"DELETE FROM farwalk_records WHERE key = '\x690000000000000001'");
    assert!(!fsck().status.success() && printed(&fsck()).contains("the root directory is missing"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and SeaweedFS"]
async fn a_backup_on_one_server_keeps_another_from_deleting_blobs() {
    let store = SharedStore::start().await;
    let (owner, other) = (TestServer::with_config(&store.toml()).await, TestServer::with_config(&store.toml()).await);
    let client = owner.uncached_client().await;
    fill(&client, 10).await;
    let (blobs, (writer, mut reader)) = (blob_count(&store).await, tokio::io::duplex(1024));
    let elsewhere = other.monitor().store().clone();
    let backup = tokio::spawn(async move { elsewhere.backup(writer).await });
    let first = [tokio::io::AsyncReadExt::read_u8(&mut reader).await.unwrap()];

    for seed in 0..10 {
        client.remove_file(format!("/{seed}")).await.unwrap();
    }
    // The collector commits once each time that it finds dead blobs.
    let commits = || owner.monitor().store().stats().commits;
    let before = commits();
    eventually("the collector has had several turns", async || commits() > before + 8).await;
    assert_eq!(blob_count(&store).await, blobs);

    let folder = tempfile::tempdir().unwrap();
    let config = farwalk_server::Config::default().data(folder.path().join("data"));
    farwalk_server::restore(&config, tokio::io::AsyncReadExt::chain(&first[..], reader)).await.unwrap();
    backup.await.unwrap().unwrap();
    assert_filled(&TestServer::in_folder(folder, "").await.client().await, 10).await;
    eventually("the dead blobs are gone", async || blob_count(&store).await == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and SeaweedFS"]
async fn warm_lookups_are_answered_while_the_records_cannot_be_read() {
    let store = SharedStore::start().await;
    let server = TestServer::with_config(&store.toml()).await;
    let client = server.uncached_client().await;
    client.create_dir_all("/a/b/c").await.unwrap();
    client.symlink("a/b", "/link").await.unwrap();
    client.metadata("/a/absent").await.unwrap_err();

    let mut psql = store.postgres.psql(SharedStore::NAME).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    writeln!(psql.stdin.as_ref().unwrap(), "BEGIN; LOCK TABLE farwalk_records; SELECT 'locked';").unwrap();
    assert_eq!(BufReader::new(psql.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap(), "locked");
    let warm = async {
        for _ in 0..200 {
            assert!(client.metadata("/link/c").await.unwrap().is_dir());
            assert_eq!(client.metadata("/a/absent").await.unwrap_err().errno(), farwalk_client::Errno::ENOENT);
        }
    };
    let mut cold = std::pin::pin!(client.metadata("/a/never asked for"));
    tokio::select! {
        biased;
        answer = &mut cold => panic!("a cold lookup needed no record: {answer:?}"),
        answered = tokio::time::timeout(Duration::from_secs(60), warm) => answered.unwrap(),
    }
    psql.wait().unwrap();
    assert_eq!(cold.await.unwrap_err().errno(), farwalk_client::Errno::ENOENT);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn concurrent_creates_in_one_directory_share_their_trips_to_the_database() {
    let (postgres, blobs) = (PostgresServer::start(), tempfile::tempdir().unwrap());
    postgres.create_database("files");
    postgres.sql("files", "ALTER DATABASE files SET log_statement = 'all'");
    let link = Relay::delayed(postgres.address(), Duration::from_millis(60));
    let meta = PostgresServer::url_at(link.address(), "files");
    let server =
        TestServer::with_config(&format!("meta = '{meta}'\nblobs = 'file://{}'", blobs.path().display())).await;
    let client = server.uncached_client().await;
    futures::future::try_join_all((0..256).map(|index| client.write(format!("/{index}"), ""))).await.unwrap();
    let log = postgres.log();
    let (gets, batches) =
        (log.matches("WHERE map = $1 AND key = ANY").count(), log.matches("INSERT INTO farwalk_records").count());
    assert!((1..128).contains(&gets) && (1..128).contains(&batches), "{gets} gets and {batches} batches");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and SeaweedFS"]
async fn wrong_settings_are_refused_and_no_secret_is_ever_printed() {
    let (store, folder) = (SharedStore::start().await, tempfile::tempdir().unwrap());
    let (meta, blobs) = (store.meta(), store.blobs());
    let serve = |meta: &str, blobs: &str| {
        let mut command: Command = farwalk(folder.path());
        command.env("FARWALK_LOG", "trace").env("FARWALK_META", meta).env("FARWALK_BLOBS", blobs);
        command.args(["serve", "--listen", "127.0.0.1:0"]);
        command
    };
    let assert_discreet = |text: &str| {
        assert!(!text.contains(PostgresServer::PASSWORD) && !text.contains(S3Server::SECRET), "{text}");
    };

    let mut running = serve(&meta, &blobs).stderr(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(running.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
    let log: Vec<_> = lines.take_while(|line| !line.starts_with("farwalk: listening")).collect();
    running.kill().unwrap();
    running.wait().unwrap();
    assert!(log.iter().any(|line| line.contains("farwalk_records")), "nothing was traced: {log:?}");
    assert_discreet(&log.concat());

    for (meta, blobs, cause) in [
        (meta.replace("secret", "secret2"), blobs.clone(), "password authentication failed"),
        (meta.replace("/store", "/other"), blobs.clone(), "\"other\" does not exist"),
        (meta.replace("postgres:", "mysql:"), blobs.clone(), "must look like postgres://"),
        (meta.clone(), blobs.replace("secret", "secret2"), "403"),
        (meta.clone(), store.s3.url("other"), "keeps its blobs elsewhere"),
    ] {
        let output = serve(&meta, &blobs).output().unwrap();
        assert!(!output.status.success() && printed(&output).contains(cause), "{cause}: {}", printed(&output));
        assert_discreet(&printed(&output));
    }
    assert!(printed(&serve(&meta, "").env_remove("FARWALK_BLOBS").output().unwrap()).contains("needs --blobs"));
    assert_discreet(&printed(&serve(&meta, &blobs).arg("--help").output().unwrap()));
}
