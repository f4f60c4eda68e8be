//! Each change takes effect exactly once, and a call fails only when its time is over.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use farwalk_client::{Builder, Client, Errno, NewNode};
use farwalk_integration::{Relay, ServerProcess, TestServer, eventually};
use farwalk_proto::v1::{self, farwalk_service_client::FarwalkServiceClient};
use farwalk_server::Config;
use futures::FutureExt;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::{task::JoinHandle, time::sleep};
use tokio_util::sync::CancellationToken;

use super::{errno, names_in, scale};

/// Writers whose every change fails, or shows at the end, if it is made twice or not at all.
struct Load {
    steps: Arc<AtomicUsize>,
    stop: CancellationToken,
    writers: Vec<JoinHandle<usize>>,
}

fn contents(step: usize) -> Vec<u8> {
    vec![step as u8; if step.is_multiple_of(3) { 200_000 } else { 100 }]
}

async fn write_until(stop: CancellationToken, client: Client, writer: usize, steps: Arc<AtomicUsize>) -> usize {
    let (path, mut step) = (|name: &str| format!("/{writer}/{name}"), 0);
    client.create_dir(path("")).await.unwrap();
    client.make(path("0"), NewNode::file(contents(0))).await.unwrap();
    while !stop.is_cancelled() {
        let (old, new) = (path(&step.to_string()), path(&(step + 1).to_string()));
        let replace = async {
            assert!(client.read(&old).await.unwrap() == contents(step), "{old}");
            client.make(path("draft"), NewNode::file(contents(step + 1))).await.unwrap();
            client.rename(path("draft"), &new).await.unwrap();
            client.remove_file(&old).await.unwrap();
        };
        tokio::join!(client.append("/log", format!("{writer} {step}\n")), replace).0.unwrap();
        step += 1;
        steps.fetch_add(1, SeqCst);
    }
    client.close().await;
    step
}

impl Load {
    /// Every other writer caches.
    async fn start(builder: Builder) -> Self {
        let (steps, stop, mut writers) = (Arc::<AtomicUsize>::default(), CancellationToken::new(), Vec::new());
        for writer in 0..4 {
            let builder = builder.clone().timeout(Duration::from_secs(120)).cache_bytes((writer as u64 % 2) << 20);
            let client = builder.connect().await.unwrap();
            writers.push(tokio::spawn(write_until(stop.clone(), client, writer, steps.clone())));
        }
        Self { steps, stop, writers }
    }

    /// Returns at a random moment after some more work was done.
    async fn run_a_little(&self, random: &mut StdRng) {
        let goal = self.steps.load(SeqCst) + 2;
        let has_failed = || self.writers.iter().any(JoinHandle::is_finished);
        eventually("the writers go on", async || self.steps.load(SeqCst) >= goal || has_failed()).await;
        assert!(!has_failed());
        sleep(Duration::from_millis(random.random_range(0..40))).await;
    }

    async fn check(self, builder: Builder) {
        self.stop.cancel();
        let counts = futures::future::try_join_all(self.writers).await.unwrap();
        let client = builder.cache_bytes(0).connect().await.unwrap();
        let log = String::from_utf8(client.read("/log").await.unwrap().into()).unwrap();
        for (writer, steps) in counts.into_iter().enumerate() {
            let lines = log.lines().filter_map(|line| line.strip_prefix(&format!("{writer} ")));
            assert_eq!(lines.map(|step| step.parse().unwrap()).collect::<Vec<usize>>(), Vec::from_iter(0..steps));
            assert_eq!(names_in(&client, &format!("/{writer}")).await, [steps.to_string()]);
            assert!(client.read(format!("/{writer}/{steps}")).await.unwrap() == contents(steps));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn appends_and_renames_happen_once_over_a_link_that_is_cut_at_random_and_across_restarts() {
    let (mut server, random) = (TestServer::start().await, &mut StdRng::seed_from_u64(1));
    // The delay keeps replies in flight, to be lost.
    let relay = Relay::delayed(server.address(), Duration::from_millis(4));
    let load = Load::start(server.bare_builder().server(relay.address().to_string())).await;
    for round in 1..=40 {
        load.run_a_little(random).await;
        if round % 5 == 0 {
            relay.refuse();
            server.restart().await;
            relay.restore();
        } else {
            relay.cut();
        }
    }
    load.check(server.builder()).await;
    server.stop_and_fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_is_killed_under_load_loses_nothing_and_leaves_a_sound_store() {
    let (mut server, random) = (ServerProcess::start(), &mut StdRng::seed_from_u64(2));
    let (load, config) = (Load::start(server.builder()).await, Config::default().data(server.folder().join("data")));
    let fsck = async || assert_eq!(farwalk_server::fsck(&config).await.unwrap()[0].problems, [""; 0]);
    for round in 0..scale("FARWALK_TEST_KILLS", 6) {
        load.run_a_little(random).await;
        server.kill();
        // In the other rounds it is the server that recovers the store.
        if round % 2 == 0 {
            fsck().await;
        }
        tokio::task::block_in_place(|| server.resume());
    }
    load.check(server.builder()).await;
    server.kill();
    fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_whose_reply_was_lost_gives_its_first_result_after_a_restart() {
    let mut server = TestServer::start().await;
    let relay = Relay::delayed(server.address(), Duration::from_millis(600));
    let client = server.bare_builder().server(relay.address().to_string()).cache_bytes(0).connect().await.unwrap();
    let witness = server.uncached_client().await;
    witness.write("/log", "first").await.unwrap();
    let lose_the_replies = async {
        let are_made =
            async || witness.try_exists("/dir").await.unwrap() && witness.read("/log").await.unwrap().len() > 5;
        eventually("the changes are made", are_made).await;
        relay.refuse();
        server.restart().await;
        relay.restore();
    };
    let (dir, offset, ()) = tokio::join!(client.create_dir("/dir"), client.append("/log", ", then"), lose_the_replies);
    assert_eq!((dir.unwrap().ino, offset), (witness.metadata("/dir").await.unwrap().ino, Ok(5)));
    assert_eq!(witness.read("/log").await.unwrap(), "first, then");
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_fail_after_the_set_time_and_work_again_when_the_link_is_back() {
    let server = TestServer::with_config("lease_ms = 500").await;
    for break_link in [Relay::refuse, Relay::pause] {
        let (relay, timeout) = (Relay::to(server.address()), Duration::from_millis(700));
        let client =
            server.bare_builder().server(relay.address().to_string()).timeout(timeout).connect().await.unwrap();
        let file = client.create("/file").await.unwrap();
        break_link(&relay);
        file.write_at(0, b"unsent").await.unwrap();
        let started = Instant::now();
        let (looked, synced) = tokio::join!(client.metadata("/other"), file.sync_all());
        assert_eq!([errno(looked), errno(synced)], [Some(Errno::ENOTCONN); 2]);
        assert!(started.elapsed() >= timeout);

        relay.cut();
        relay.restore();
        eventually("the client is back", async || client.fs_stats("/").await.is_ok()).await;
        file.write_at(0, b"sent!!").await.unwrap();
        file.close().await.unwrap();
        assert_eq!(client.read("/file").await.unwrap(), "sent!!");
        client.close().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_whose_caller_goes_away_is_made_whole() {
    let mut server = TestServer::with_config("lease_ms = 1000").await;
    let relay = Relay::to(server.address());
    let holder = server.bare_builder().server(relay.address().to_string()).connect().await.unwrap();
    let client = server.client().await;
    for name in ["/unary", "/streamed"] {
        client.write(name, "old").await.unwrap();
        holder.read(name).await.unwrap();
    }
    // The silent holder keeps both changes half-way until their callers have gone.
    relay.pause();
    let calls = server.monitor().calls();
    let mut unary = FarwalkServiceClient::connect(format!("http://{}", server.address())).await.unwrap();
    let mut request = tonic::Request::new(v1::WriteRequest {
        caller: Some(v1::Caller {
            credentials: Some((&farwalk_client::Credentials::ROOT).into()),
            ..Default::default()
        }),
        target: Some(v1::Target { path: "/unary".into(), ..Default::default() }),
        data: "new".into(),
        ..Default::default()
    });
    let token = std::fs::read_to_string(server.token_file()).unwrap();
    request.metadata_mut().insert("authorization", format!("Bearer {}", token.trim()).parse().unwrap());
    let sending = tokio::spawn(async move { unary.write(request).await });
    assert!(client.write("/streamed", "new").now_or_never().is_none());
    eventually("both have arrived", async || server.monitor().calls() >= calls + 2).await;
    sending.abort();

    for name in ["/unary", "/streamed"] {
        eventually("the change is made", async || client.read(name).await.unwrap() == "new").await;
        client.write(name, "and nothing is left locked").await.unwrap();
    }
    server.stop_and_fsck().await;
}
