//! Many files, one huge directory, one huge file and many sessions, each with the default 256 MiB cache.

use std::{
    io::Write,
    process::{Child, Stdio},
    time::{Duration, Instant},
};

use farwalk_client::{Client, FileType, Lookup, NewNode};
use farwalk_integration::ServerProcess;

use crate::measure::{disk_use, median, memory, rate, report, run_all};

const FILES_PER_DIR: u64 = 1000;
/// How many files the warm lookups go round.
const WORKING_SET: u64 = 100_000;

fn dir(index: u64) -> String {
    format!("/top{}/dir{}", index / 100, index % 100)
}

fn path(index: u64) -> String {
    format!("{}/file{:04}.dat", dir(index / FILES_PER_DIR), index % FILES_PER_DIR)
}

async fn connect(server: &ServerProcess) -> Client {
    server.builder().cache_bytes(0).connect().await.unwrap()
}

async fn create(client: &Client, path: String) {
    client.make(path, NewNode::new(FileType::File)).await.unwrap();
}

/// Seconds from starting the server to its first answer.
async fn start_seconds(server: &mut ServerProcess) -> f64 {
    let started = Instant::now();
    server.resume();
    connect(server).await.metadata(path(0)).await.unwrap();
    started.elapsed().as_secs_f64()
}

/// Fills one store to a tenth of `count` files and then to all of them, and measures at both sizes.
pub(crate) async fn files(count: u64) {
    let (mut server, mut made) = (ServerProcess::start(), 0);
    for (size, total) in [("small", count / 10), ("large", count)] {
        let report = |name: &str, value| report(&format!("{size}_{name}"), value);
        let (client, how) = (connect(&server).await, Lookup::new());
        let dirs = made / FILES_PER_DIR..total / FILES_PER_DIR + 1;
        run_all(dirs.end - dirs.start, 64, async |index| {
            drop(client.create_dir_all(dir(dirs.start + index)).await.unwrap())
        })
        .await;
        let timed = total - count / 40;
        run_all(timed - made, 1024, async |index| create(&client, path(made + index)).await).await;
        report(
            "create_per_s",
            run_all(total - timed, 64, async |index| create(&client, path(timed + index)).await).await,
        );
        made = total;

        // The working set is spread over the whole store.
        let paths: Vec<_> =
            (0..WORKING_SET).map(|index| path(index * 7919 * (total / WORKING_SET).max(1) % total)).collect();
        let look = async |index: usize| drop(client.lookup(&paths[index % paths.len()], &how).await.unwrap());
        report("cold_lookup_per_s", run_all(WORKING_SET, 64, async |index| look(index as usize).await).await);
        let mut rates = Vec::new();
        for _ in 0..5 {
            rates.push(rate(Duration::from_secs(1), 64, look).await);
        }
        report("warm_lookup_per_s", median(rates));
        report("peak_bytes", memory(server.pid(), "VmHWM").unwrap());

        // The kill comes in the middle of changes.
        let busy = run_all(1 << 30, 64, async |index| client.write(format!("/busy{}", index % 64), "x").await.unwrap());
        let _ = tokio::time::timeout(Duration::from_secs(1), busy).await;
        server.kill();
        client.close().await;
        report("start_after_kill_s", start_seconds(&mut server).await);
        server.stop();
        report("disk_bytes_per_file", disk_use(&server.folder().join("data")) / total as f64);
        report("clean_start_s", start_seconds(&mut server).await);
    }
    cached_name_bytes(&server).await;
}

/// What the server grows by for each name that it caches. The database's own page cache is filled
/// first, by a scan, which enters nothing in the namecache.
async fn cached_name_bytes(server: &ServerProcess) {
    let client = connect(server).await;
    let (mut scan, mut paths) = (client.scan("/", &Default::default()).await.unwrap(), Vec::new());
    while let Some(entry) = scan.next_entry().await.unwrap().filter(|_| paths.len() < 500_000) {
        paths.push(std::path::Path::new("/").join(entry.path()));
    }
    let before = memory(server.pid(), "VmRSS").unwrap();
    run_all(paths.len() as u64, 16, async |index| drop(client.metadata(&paths[index as usize]).await.unwrap())).await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    report("cached_name_bytes", (memory(server.pid(), "VmRSS").unwrap() - before) / paths.len() as f64);
}

/// Waits for a command, and returns its peak memory.
fn peak_until_exit(mut child: Child) -> f64 {
    let mut peak = 0.0;
    loop {
        peak = memory(child.id(), "VmHWM").unwrap_or(peak);
        match child.try_wait().unwrap() {
            Some(status) => break assert!(status.success()),
            None => std::thread::sleep(Duration::from_millis(2)),
        }
    }
    peak
}

/// The memory of `farwalk ls -l`, for a directory of a tenth of `count` names and then of all.
pub(crate) async fn directory(count: u64) {
    let (server, mut made) = (ServerProcess::start(), 0);
    let client = connect(&server).await;
    for (size, total) in [("small", count / 10), ("large", count)] {
        run_all(total - made, 1024, async |index| create(&client, format!("/name{:08}", made + index)).await).await;
        made = total;
        let started = Instant::now();
        let peak = peak_until_exit(server.command().args(["ls", "-l", "/"]).stdout(Stdio::null()).spawn().unwrap());
        report(&format!("{size}_listing_s"), started.elapsed().as_secs_f64());
        report(&format!("{size}_listing_peak_bytes"), peak);
    }
    report("server_peak_bytes", memory(server.pid(), "VmHWM").unwrap());
}

/// A file goes in through `farwalk put -`, and comes out through `farwalk cat`.
pub(crate) fn large_file(gibibytes: u64) {
    let (server, started) = (ServerProcess::start(), Instant::now());
    let mut put = server.command().args(["put", "-", "/large"]).stdin(Stdio::piped()).spawn().unwrap();
    let (mut input, piece) = (put.stdin.take().unwrap(), vec![7; 1 << 20]);
    std::thread::spawn(move || (0..gibibytes << 10).for_each(|_| input.write_all(&piece).unwrap()));
    report("put_peak_bytes", peak_until_exit(put));
    report("put_s", started.elapsed().as_secs_f64());

    let started = Instant::now();
    let mut cat = server.command().args(["cat", "/large"]).stdout(Stdio::piped()).spawn().unwrap();
    let mut output = cat.stdout.take().unwrap();
    let length = std::thread::spawn(move || std::io::copy(&mut output, &mut std::io::sink()).unwrap());
    report("cat_peak_bytes", peak_until_exit(cat));
    assert_eq!(length.join().unwrap(), gibibytes << 30);
    report("cat_s", started.elapsed().as_secs_f64());
    report("server_peak_bytes", memory(server.pid(), "VmHWM").unwrap());
}

/// 1,000 caching sessions. Each reads a shared file every second, and rewrites its own every ten.
pub(crate) async fn sessions(seconds: u64) {
    use rustix::process::{Resource, getrlimit, setrlimit};
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, rustix::process::Rlimit { current: files.maximum, ..files }).unwrap();
    let (server, mut sessions) = (ServerProcess::start(), tokio::task::JoinSet::new());
    connect(&server).await.write("/shared", "for all").await.unwrap();
    for index in 0..1000 {
        let client = server.builder().cache_bytes(1 << 20).connect().await.unwrap();
        sessions.spawn(async move {
            let mut errors = 0;
            for second in index..index + seconds {
                tokio::time::sleep(Duration::from_secs(1)).await;
                errors += u32::from(client.read("/shared").await.is_err());
                errors += u32::from(
                    second % 10 == 0 && client.write(format!("/own{index}"), second.to_string()).await.is_err(),
                );
            }
            errors
        });
    }
    for (name, share) in [("early_bytes", 0.2), ("late_bytes", 0.75)] {
        tokio::time::sleep(Duration::from_secs(seconds).mul_f64(share)).await;
        report(name, memory(server.pid(), "VmRSS").unwrap());
    }
    report("errors", sessions.join_all().await.iter().sum::<u32>().into());
}
