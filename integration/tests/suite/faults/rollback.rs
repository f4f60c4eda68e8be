//! Changes are visible before they are durable. If their commit fails, nothing may rest on them.

use std::sync::Arc;

use bytes::Bytes;
use farwalk_client::{Builder, Client, Credentials, Errno, OpenOptions};
use farwalk_fsstore::{
    Store,
    engine::{Batch, Database, Embedded, Engine, Key, Reader, Row, Span},
};
use farwalk_integration::eventually;
use farwalk_namei::Result;
use farwalk_server::{Config, Monitor, Server};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::{errno, names_in};

#[derive(Clone, Copy, PartialEq)]
enum Commits {
    Work,
    Hang,
    /// The next one fails, and later ones work.
    FailOnce,
}

/// A database, or one of its engines, whose volumes commit as they are told.
struct Steered<T>(T, watch::Sender<Commits>);

#[tonic::async_trait]
impl Database for Steered<Embedded> {
    async fn engine(&self, name: &str) -> Result<Arc<dyn Engine>> {
        let engine = self.0.engine(name).await?;
        Ok(if name.starts_with("volume/") { Arc::new(Steered(engine, self.1.clone())) } else { engine })
    }

    async fn names(&self) -> Result<Vec<String>> {
        self.0.names().await
    }
}

#[tonic::async_trait]
impl Reader for Steered<Arc<dyn Engine>> {
    async fn get(&self, keys: Vec<Key>) -> Result<Vec<Option<Bytes>>> {
        self.0.get(keys).await
    }

    async fn range(&self, span: Span, limit: usize) -> Result<Vec<Row>> {
        self.0.range(span, limit).await
    }
}

#[tonic::async_trait]
impl Engine for Steered<Arc<dyn Engine>> {
    async fn commit(&self, batch: Batch) -> Result<()> {
        self.1.subscribe().wait_for(|commits| *commits != Commits::Hang).await.unwrap();
        Errno::EIO.when(self.1.send_replace(Commits::Work) == Commits::FailOnce)?;
        self.0.commit(batch).await
    }

    async fn snapshot(&self) -> Result<Box<dyn Reader>> {
        self.0.snapshot().await
    }
}

struct SteeredServer {
    commits: watch::Sender<Commits>,
    builder: Builder,
    monitor: Monitor,
    _running: (AbortOnDropHandle<()>, tempfile::TempDir),
}

impl SteeredServer {
    async fn start() -> Self {
        let (folder, commits) = (tempfile::tempdir().unwrap(), watch::Sender::new(Commits::Work));
        let database = Steered(Embedded::open(folder.path().into(), 1 << 20).await.unwrap(), commits.clone());
        let store = Store::new(Arc::new(database), Arc::new(object_store::memory::InMemory::new()), 1 << 20);
        let token = folder.path().join("token");
        let config = Config::default().listen(([127, 0, 0, 1], 0).into()).token_file(&token);
        let server = Server::bind_to_store(config, store).await.unwrap();
        let builder = Client::builder().server(server.local_addr().to_string()).token_file(token);
        let monitor = server.monitor();
        let running = tokio::spawn(async move { server.run_until(std::future::pending()).await.unwrap() });
        let _running = (AbortOnDropHandle::new(running), folder);
        Self { commits, builder: builder.user(Credentials::ROOT), monitor, _running }
    }

    async fn uncached_client(&self) -> Client {
        self.builder.clone().cache_bytes(0).connect().await.unwrap()
    }
}

async fn until_it_exists(client: &Client, path: &str) {
    eventually("the change is visible", async || client.try_exists(path).await.unwrap()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_that_depended_on_a_failed_commit_is_acknowledged_or_stays_visible() {
    let server = SteeredServer::start().await;
    let (author, reader) =
        (server.builder.clone().connect().await.unwrap(), server.builder.clone().connect().await.unwrap());
    let other = server.uncached_client().await;
    other.write("/kept", "old").await.unwrap();
    assert_eq!(author.read("/kept").await.unwrap(), "old");
    server.commits.send_replace(Commits::Hang);

    let dependent = async {
        until_it_exists(&other, "/dir").await;
        other.rename("/kept", "/dir/moved").await
    };
    let look_then_fail = async {
        until_it_exists(&other, "/dir/moved").await;
        server.commits.send_replace(Commits::FailOnce);
    };
    let (first, second, ()) = tokio::join!(author.create_dir("/dir"), dependent, look_then_fail);
    assert_eq!([errno(first), errno(second)], [Some(Errno::EIO); 2]);
    for client in [&author, &reader, &other] {
        assert_eq!(names_in(client, "/").await, ["kept"]);
        assert_eq!(errno(client.metadata("/dir").await), Some(Errno::ENOENT));
    }
    author.create_dir("/dir").await.unwrap();
    assert_eq!(server.monitor.store().check().await.unwrap()[0].1.problems, [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lease_on_a_file_that_was_rolled_back_is_recalled() {
    let server = SteeredServer::start().await;
    let (author, reader) = (server.uncached_client().await, server.builder.clone().connect().await.unwrap());
    server.commits.send_replace(Commits::Hang);
    let look_then_fail = async {
        until_it_exists(&reader, "/ghost").await;
        let ghost = reader.metadata("/ghost").await.unwrap();
        server.commits.send_replace(Commits::FailOnce);
        ghost
    };
    let (written, ghost) = tokio::join!(author.write("/ghost", "boo"), look_then_fail);
    assert_eq!(errno(written), Some(Errno::EIO));
    eventually("the ghost is gone", async || errno(reader.metadata(&ghost).await) == Some(Errno::ESTALE)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_answer_that_rested_on_a_failed_commit_is_worked_out_again() {
    let server = SteeredServer::start().await;
    let (author, other) = (server.uncached_client().await, server.uncached_client().await);
    server.commits.send_replace(Commits::Hang);
    let find_them_made = async {
        until_it_exists(&other, "/dir").await;
        until_it_exists(&other, "/file").await;
        let (calls, options) = (server.monitor.calls(), OpenOptions::new().write().create());
        let fail = async {
            eventually("both have arrived", async || server.monitor.calls() >= calls + 2).await;
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
            server.commits.send_replace(Commits::FailOnce);
        };
        tokio::join!(other.create_dir("/dir"), options.open(&other, "/file"), fail)
    };
    let (first, second, (dir, file, ())) =
        tokio::join!(author.create_dir("/dir"), author.write("/file", "lost"), find_them_made);
    assert_eq!([errno(first), errno(second), errno(dir)], [Some(Errno::EIO), Some(Errno::EIO), None]);
    assert_eq!(file.unwrap().node().ino, author.metadata("/file").await.unwrap().ino);
}

#[tokio::test(flavor = "multi_thread")]
async fn data_that_cannot_be_made_durable_fails_the_close() {
    let server = SteeredServer::start().await;
    let client = server.uncached_client().await;
    let file = client.create("/file").await.unwrap();
    server.commits.send_replace(Commits::Hang);
    file.write_at(0, b"lost").await.unwrap();
    let fail = async {
        eventually("it is visible", async || client.read("/file").await.unwrap() == "lost").await;
        server.commits.send_replace(Commits::FailOnce);
    };
    let error = tokio::join!(file.close(), fail).0.unwrap_err();
    assert_eq!((error.errno(), error.path()), (Errno::EIO, Some("/file".as_ref())));
    assert_eq!(client.read("/file").await.unwrap(), "");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_listing_is_not_held_up_behind_data_that_waits_for_the_disk() {
    let server = SteeredServer::start().await;
    let (client, data) = (server.uncached_client().await, vec![7; 48 << 20]);
    let file = client.create("/large").await.unwrap();
    server.commits.send_replace(Commits::Hang);
    let list = async {
        eventually("data has piled up", async || client.metadata("/large").await.unwrap().size >= 8 << 20).await;
        assert_eq!(names_in(&client, "/").await, ["large"]);
        server.commits.send_replace(Commits::Work);
    };
    tokio::join!(file.write_at(0, &data), list).0.unwrap();
    file.close().await.unwrap();
}
