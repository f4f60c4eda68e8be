//! Clients that keep one export busy, and check every answer as they go.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use farwalk_client::{Builder, Client, Errno, File, FileLock, NewNode, Node, OpenOptions};
use farwalk_integration::eventually;
use futures::{FutureExt, TryStreamExt};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

const APPENDERS: u64 = 4;

/// No call may fail, whatever happens to the servers.
pub(super) struct Load {
    writer: Client,
    rival: Client,
    /// The last round that was acknowledged.
    rounds: Arc<AtomicU64>,
    stop: CancellationToken,
    tasks: Vec<JoinHandle<()>>,
    /// Made before any fault.
    dir: Node,
    nameless: File,
    locked: File,
}

/// Every other one is large enough for a blob.
fn version(round: u64) -> Vec<u8> {
    round.to_be_bytes().repeat(if round.is_multiple_of(2) { 1 } else { 10_000 })
}

fn line(appender: u64, round: u64) -> String {
    format!("{appender} {round:08}\n")
}

async fn open(client: &Client, path: &str) -> File {
    OpenOptions::new().read().write().create().open(client, path).await.unwrap()
}

impl Load {
    pub(super) async fn start(builder: Builder) -> Self {
        let connect = async || builder.clone().connect().await.unwrap();
        let (writer, rival, reader) = (connect().await, connect().await, connect().await);
        let dir = writer.create_dir("/dir").await.unwrap();
        writer.write("/current", version(0)).await.unwrap();
        writer.write("/log", "").await.unwrap();
        writer.write("/nameless", version(1)).await.unwrap();
        let (nameless, locked) = (open(&writer, "/nameless").await, open(&writer, "/locked").await);
        rival.remove_file("/nameless").await.unwrap();
        locked.lock(FileLock::exclusive()).await.unwrap();

        let (rounds, stop) = (Arc::<AtomicU64>::default(), CancellationToken::new());
        let tasks = vec![
            tokio::spawn(write(writer.clone(), rival.clone(), rounds.clone(), stop.clone())),
            tokio::spawn(read(reader, rounds.clone(), stop.clone())),
        ];
        Self { writer, rival, rounds, stop, tasks, dir, nameless, locked }
    }

    /// Returns once a whole round has been begun and acknowledged.
    pub(super) async fn until_it_advances(&self) {
        let before = self.rounds.load(SeqCst);
        eventually("the load advances", async || {
            assert!(!self.tasks.iter().any(JoinHandle::is_finished), "a client has failed");
            self.rounds.load(SeqCst) >= before + 2
        })
        .await;
    }

    /// Checks what was opened before the faults, and says whether the lock was kept.
    pub(super) async fn check_what_is_held(&mut self) -> bool {
        assert_eq!(self.writer.metadata(&self.dir).await.unwrap().ino, self.dir.ino);
        assert!(self.nameless.read_at(0, 1 << 20).await.unwrap() == version(1));
        assert_eq!(self.nameless.metadata().await.unwrap().nlink, 0);

        let contender = open(&self.rival, "/locked").await;
        match contender.try_lock(FileLock::exclusive()).await {
            Err(error) if error.errno() == Errno::EAGAIN => return true,
            taken => taken.unwrap(),
        }
        eventually("the lock is reported as lost", async || self.locked.lock_lost().now_or_never().is_some()).await;
        contender.unlock(FileLock::exclusive()).await.unwrap();
        self.locked = open(&self.writer, "/locked").await;
        self.locked.lock(FileLock::exclusive()).await.unwrap();
        false
    }

    /// Stops the clients, and returns how many rounds they made.
    pub(super) async fn finish(self) -> u64 {
        self.stop.cancel();
        futures::future::try_join_all(self.tasks).await.unwrap();
        self.rounds.load(SeqCst)
    }
}

/// Checks that all of `rounds` are there, each once.
pub(super) async fn audit(client: &Client, rounds: u64) {
    let log = String::from_utf8(client.read("/log").await.unwrap().into()).unwrap();
    for appender in 0..APPENDERS {
        let own: String = log.split_inclusive('\n').filter(|text| text.starts_with(&appender.to_string())).collect();
        assert_eq!(own, (1..=rounds).map(|round| line(appender, round)).collect::<String>());
    }
    let entries: Vec<_> = client.read_dir("/dir").await.unwrap().into_stream().try_collect().await.unwrap();
    assert_eq!(entries.len() as u64, rounds);
    for round in 1..=rounds {
        assert!(client.read(format!("/dir/{round}")).await.unwrap() == version(round), "round {round}");
    }
}

/// A change that ran twice would fail with `EEXIST` or `ENOENT`, or show in the log.
async fn write(writer: Client, other: Client, rounds: Arc<AtomicU64>, stop: CancellationToken) {
    for round in (1..).take_while(|_| !stop.is_cancelled()) {
        let appends =
            futures::future::try_join_all((0..APPENDERS).map(|appender| writer.append("/log", line(appender, round))));
        let replacing = async {
            writer.make(format!("/dir/{round}"), NewNode::file(version(round))).await?;
            writer.make("/next", NewNode::file(version(round))).await?;
            writer.rename("/next", "/current").await
        };
        tokio::try_join!(appends, replacing).unwrap();
        rounds.store(round, SeqCst);
        assert!(other.read("/current").await.unwrap() == version(round), "round {round} reads stale");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// It mostly asks its cache, so it goes on while the others wait for a server.
async fn read(reader: Client, rounds: Arc<AtomicU64>, stop: CancellationToken) {
    while !stop.is_cancelled() {
        let acknowledged = rounds.load(SeqCst);
        let seen = reader.metadata("/dir").await.unwrap().size;
        assert!(seen >= acknowledged, "{seen} entries were seen after {acknowledged} were acknowledged");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
