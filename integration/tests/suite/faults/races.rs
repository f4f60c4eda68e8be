//! Concurrent changes and lookups.

use std::{
    sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use farwalk_client::{Client, Errno, NewNode, Result, ScanOptions, Target};
use farwalk_integration::TestServer;
use futures::{StreamExt, future::join_all};
use porcupine_rs::{Model, Operation};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::{errno, scale};

const PATHS: [&str; 3] = ["/x/a", "/x/b", "/y/a"];

/// Names are indexes into [`PATHS`], and a file is known by its size.
#[derive(Clone, Copy, Debug)]
enum Call {
    Lookup(usize),
    Create(usize, u64),
    Replace(usize, u64),
    Remove(usize),
    Rename(usize, usize),
    RenameNoReplace(usize, usize),
    Exchange(usize, usize),
}

#[derive(Clone, Debug)]
struct Names;

impl Model for Names {
    type State = [Option<u64>; PATHS.len()];
    type Op = (Call, Result<u64, Errno>);
    type Metadata = ();

    fn init() -> Self::State {
        Default::default()
    }

    fn step(state: &Self::State, (call, answer): &Self::Op) -> (bool, Self::State) {
        let mut next = *state;
        let expected = match *call {
            Call::Lookup(name) => state[name].ok_or(Errno::ENOENT),
            Call::Remove(name) => next[name].take().map(|_| 0).ok_or(Errno::ENOENT),
            Call::Create(name, _) if state[name].is_some() => Err(Errno::EEXIST),
            Call::Create(name, file) | Call::Replace(name, file) => Ok(*next[name].insert(file)),
            Call::Rename(from, _) | Call::RenameNoReplace(from, _) | Call::Exchange(from, _)
                if state[from].is_none() =>
            {
                Err(Errno::ENOENT)
            }
            Call::RenameNoReplace(_, to) if state[to].is_some() => Err(Errno::EEXIST),
            Call::Exchange(_, to) if state[to].is_none() => Err(Errno::ENOENT),
            Call::Rename(from, to) | Call::RenameNoReplace(from, to) => {
                next[to] = next[from].take();
                Ok(0)
            }
            Call::Exchange(from, to) => {
                next.swap(from, to);
                Ok(0)
            }
        };
        (expected == *answer, next)
    }
}

async fn perform(client: &Client, call: Call) -> Result<u64> {
    let file = |size| NewNode::file(vec![0; size as usize]);
    match call {
        Call::Lookup(name) => client.metadata(PATHS[name]).await.map(|node| node.size),
        Call::Create(name, size) => client.make(PATHS[name], file(size)).await.map(|node| node.size),
        Call::Replace(name, size) => client.make(PATHS[name], file(size).replace()).await.map(|node| node.size),
        Call::Remove(name) => client.remove_file(PATHS[name]).await.map(|()| 0),
        Call::Rename(from, to) => client.rename(PATHS[from], PATHS[to]).await.map(|()| 0),
        Call::RenameNoReplace(from, to) => client.rename_no_replace(PATHS[from], PATHS[to]).await.map(|()| 0),
        Call::Exchange(from, to) => client.exchange(PATHS[from], PATHS[to]).await.map(|()| 0),
    }
}

/// Runs `work` while the server keeps losing its caches, so that loads race with changes.
async fn with_cold_caches<T>(server: &TestServer, work: impl Future<Output = T>) -> T {
    let (store, ticks) = (server.monitor().store().clone(), tokio::time::interval(Duration::from_millis(2)));
    let _evicting = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(async move {
        let mut ticks = ticks;
        loop {
            ticks.tick().await;
            store.caches().clear();
        }
    }));
    work.await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn histories_of_changes_and_lookups_are_linearizable() {
    for seed in 0..scale("FARWALK_TEST_HISTORIES", 4) as u64 {
        let mut server = TestServer::start().await;
        let mut clients = vec![server.client().await, server.client().await];
        for _ in 0..4 {
            clients.push(server.uncached_client().await);
        }
        clients[0].create_dir("/x").await.and(clients[0].create_dir("/y").await).unwrap();
        let clock = AtomicI64::new(0);
        let run = async |(index, client): (usize, &Client)| {
            let (mut random, mut history) = (StdRng::seed_from_u64(seed * 10 + index as u64), Vec::new());
            for step in 0..100 {
                let (name, file) = (random.random_range(0..PATHS.len()), index as u64 * 100 + step + 1);
                let other = (name + random.random_range(1..PATHS.len())) % PATHS.len();
                let call = match random.random_range(0..12) {
                    0 | 1 => Call::Create(name, file),
                    2 => Call::Replace(name, file),
                    3 => Call::Remove(name),
                    4 | 5 => Call::Rename(name, other),
                    6 => Call::RenameNoReplace(name, other),
                    7 => Call::Exchange(name, other),
                    _ => Call::Lookup(name),
                };
                let call_time = clock.fetch_add(1, SeqCst);
                let op = (call, perform(client, call).await.map_err(|error| error.errno()));
                let (return_time, client_id) = (clock.fetch_add(1, SeqCst), Some(index as u32));
                history.push(Operation::<Names> { client_id, call_time, return_time, op, metadata: None });
            }
            history
        };
        let running = join_all(clients.iter().enumerate().map(run));
        let mut history = if seed % 2 == 0 { with_cold_caches(&server, running).await } else { running.await }.concat();
        assert!(porcupine_rs::check_operations(&history), "seed {seed}: {history:?}");

        // The checker is not blind: no name can mean a file that was never made.
        history.iter_mut().find(|each| matches!(each.op.0, Call::Lookup(_))).unwrap().op.1 = Ok(9999);
        assert!(!porcupine_rs::check_operations(&history));
        server.stop_and_fsck().await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn of_clients_that_race_to_rename_one_file_exactly_one_succeeds() {
    let server = TestServer::start().await;
    let clients = join_all((0..4).map(|_| server.uncached_client())).await;
    // A long way to the destination leaves time for another rename between the two lookups.
    let detour = "/d/..".repeat(150);
    clients[0].create_dir("/d").await.unwrap();
    let race = async {
        for round in 0..60 {
            clients[0].write("/job", "").await.unwrap();
            let rename = async |(index, client): (usize, &Client)| {
                errno(client.rename("/job", format!("{}/taken", &detour[..index * 250])).await)
            };
            let mut results = join_all(clients.iter().enumerate().rev().map(rename)).await;
            results.retain(|errno| *errno != Some(Errno::ENOENT));
            assert_eq!(results, [None], "round {round}");
        }
    };
    with_cold_caches(&server, race).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn once_a_change_is_acknowledged_the_namecache_never_gives_the_older_answer() {
    const LAST: u64 = 200;
    let server = TestServer::start().await;
    let (writer, reader) = (server.uncached_client().await, server.uncached_client().await);
    writer.write("/0", "").await.unwrap();
    let acknowledged = AtomicU64::new(0);
    let write = async {
        for next in 1..=LAST {
            writer.rename(format!("/{}", next - 1), format!("/{next}")).await.unwrap();
            writer.write(format!("/made-{next}"), "").await.unwrap();
            acknowledged.store(next, SeqCst);
        }
    };
    let read = async |_| {
        while let done @ ..LAST = acknowledged.load(SeqCst) {
            let exists = async |path: String| reader.try_exists(path).await.unwrap();
            assert!(done == 0 || (!exists(format!("/{}", done - 1)).await && exists(format!("/made-{done}")).await));
            // These load the answers that are about to go out of date.
            tokio::join!(exists(format!("/{done}")), exists(format!("/made-{}", done + 1)));
        }
    };
    with_cold_caches(&server, futures::future::join(write, join_all((0..3).map(read)))).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn many_clients_that_miss_one_name_cause_one_load() {
    let mut server = TestServer::start().await;
    server.uncached_client().await.write("/present", "").await.unwrap();
    server.restart().await;
    let clients = join_all((0..4).map(|_| server.uncached_client())).await;
    for (path, exists) in [("/present", true), ("/absent", false)] {
        let before = server.monitor().store().stats().name_loads;
        let answers = join_all(clients.iter().cycle().take(400).map(|client| client.try_exists(path))).await;
        assert!(answers.into_iter().all(|answer| answer == Ok(exists)));
        assert_eq!(server.monitor().store().stats().name_loads - before, 1);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_storm_of_directory_renames_neither_deadlocks_nor_detaches_a_subtree() {
    let mut server = TestServer::start().await;
    let clients = [server.client().await, server.uncached_client().await, server.uncached_client().await];
    let mut dirs = vec![clients[0].metadata("/").await.unwrap()];
    for path in ["/a", "/b", "/a/a", "/a/b", "/b/a", "/a/a/a"] {
        dirs.push(clients[0].create_dir(path).await.unwrap());
    }
    let (moves, loops) = (AtomicU64::new(0), AtomicU64::new(0));
    let storm = async |seed: usize| {
        let (client, mut random) = (&clients[seed % clients.len()], StdRng::seed_from_u64(seed as u64));
        for step in 0..150 {
            let mut place = || Target::at(dirs.choose(&mut random).unwrap(), ["a", "b"].choose(&mut random).unwrap());
            let (from, to) = (place(), place());
            let result =
                if step % 3 == 0 { client.exchange(from, to).await } else { client.rename_no_replace(from, to).await };
            match errno(result) {
                None => _ = moves.fetch_add(1, SeqCst),
                Some(Errno::EINVAL) => _ = loops.fetch_add(1, SeqCst),
                Some(errno) => assert!(matches!(errno, Errno::ENOENT | Errno::EEXIST), "{errno}"),
            }
        }
    };
    tokio::time::timeout(Duration::from_secs(120), join_all((0..12).map(storm))).await.unwrap();
    assert!(moves.into_inner() > 50 && loops.into_inner() > 10);
    assert_eq!(clients[0].scan("/", &ScanOptions::new()).await.unwrap().into_stream().count().await, dirs.len());
    server.stop_and_fsck().await;
}
