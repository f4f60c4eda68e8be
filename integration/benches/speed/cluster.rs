//! The shared store against the embedded one and against JuiceFS, the time that a failover takes,
//! and what a file costs in PostgreSQL. It needs what `integration/bench` installs.

use std::{
    process::Command,
    time::{Duration, Instant},
};

use farwalk_client::{Client, Lookup, NewNode};
use farwalk_integration::{ServerProcess, SharedStore};
use rustix::process::Signal;

use crate::measure::{Tree, median, rate, report, run_all};

const IN_FLIGHT: usize = 64;
const ROUNDS: usize = 3;
/// The files that each system makes in one round.
const FARWALK_FILES: u64 = 40_000;
const JUICEFS_FILES: u64 = 4160;

pub(crate) async fn run() {
    let store = SharedStore::start().await;
    let mut server = store.serve();
    lookups(&server).await;
    creates(&store, &server).await;
    server.stop();
    for (name, signal) in [("term_s", Signal::TERM), ("kill_s", Signal::KILL), ("stop_s", Signal::STOP)] {
        let mut longest = Duration::ZERO;
        for _ in 0..ROUNDS {
            longest = longest.max(failover(&store, signal).await);
        }
        report(name, longest.as_secs_f64());
    }
}

/// The bytes of table and of index for each kind of file.
pub(crate) async fn footprints() {
    let store = SharedStore::start().await;
    for (name, bytes, files) in [("empty", 0, 20_000), ("inline", 4096, 2000), ("blob", 65_537, 2000)] {
        fill(&store, name, bytes, files).await;
        for (part, size) in [("table", "pg_table_size"), ("index", "pg_indexes_size")] {
            let total: f64 = store.postgres.sql(name, &format!("SELECT {size}('farwalk_records')")).parse().unwrap();
            report(&format!("{name}_{part}_bytes"), total / files as f64);
        }
    }
}

async fn uncached_client(server: &ServerProcess) -> Client {
    server.builder().cache_bytes(0).connect().await.unwrap()
}

/// Reports the medians of rounds in which the two took turns, so that noise fell on both alike.
fn compare(what: &str, rounds: &[(f64, f64)]) {
    report(&format!("{what}_per_s"), median(rounds.iter().map(|round| round.0).collect()));
    report(&format!("rival_{what}_per_s"), median(rounds.iter().map(|round| round.1).collect()));
}

async fn lookups(shared: &ServerProcess) {
    let (local, tree, how) = (ServerProcess::start(), Tree::new(), Lookup::new());
    let (shared, embedded) = (uncached_client(shared).await, uncached_client(&local).await);
    tree.make_in(&shared).await;
    tree.make_in(&embedded).await;
    let measure = async |client: &Client| {
        let look = async |index: usize| drop(client.lookup(&tree.files[index % tree.files.len()], &how).await.unwrap());
        rate(Duration::from_millis(400), IN_FLIGHT, look).await
    };
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS * 5 {
        rounds.push((measure(&shared).await, measure(&embedded).await));
    }
    compare("lookup", &rounds);
}

/// Neither side goes through FUSE: `juicefs mdtest` calls JuiceFS's library, as this calls farwalk's.
async fn creates(store: &SharedStore, server: &ServerProcess) {
    let (client, folder) = (uncached_client(server).await, tempfile::tempdir().unwrap());
    let url = store.postgres.create_database("juicefs") + "?sslmode=disable";
    let juicefs = |arguments: &str| {
        let arguments = format!("--no-agent {arguments}");
        let output = Command::new("juicefs").args(arguments.split(' ')).current_dir(&folder).output().unwrap();
        let log = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(output.status.success(), "{log}");
        log
    };
    juicefs(&format!("format --storage file --bucket {}/ {url} bench", folder.path().display()));

    for (what, dirs) in [("create", 1), ("spread_create", 65)] {
        let mut rounds = Vec::new();
        for round in 0..ROUNDS {
            let top = format!("/creates-{dirs}-{round}");
            for dir in 0..dirs {
                client.create_dir_all(format!("{top}/{dir}")).await.unwrap();
            }
            let create = async |index| client.write(format!("{top}/{}/file.{index}", index % dirs), "").await.unwrap();
            let ours = run_all(FARWALK_FILES, IN_FLIGHT, create).await;

            let (below, each) = (dirs - 1, JUICEFS_FILES.div_ceil(dirs * IN_FLIGHT as u64));
            let quiet =
                "--no-usage-report --metrics 127.0.0.1:0 --network-interfaces lo --backup-meta 0 --cache-dir memory";
            let log = juicefs(&format!(
                "mdtest {quiet} --threads {IN_FLIGHT} --depth 1 --dirs {below} --files {each} {url} {top}"
            ));
            let theirs = log.split_once(" files/s)").and_then(|(before, _)| before.rsplit_once('(')?.1.parse().ok());
            rounds.push((ours, theirs.unwrap_or_else(|| panic!("no rate in {log}"))));
        }
        compare(what, &rounds);
    }
}

/// The time from a signal to the owner until a change is acknowledged, while another client has
/// cached the file.
async fn failover(store: &SharedStore, signal: Signal) -> Duration {
    let (owner, folder) = (store.serve(), tempfile::tempdir().unwrap());
    uncached_client(&owner).await.write("/failover", "").await.unwrap();
    std::fs::create_dir(folder.path().join("farwalk")).unwrap();
    std::fs::copy(owner.token_file(), folder.path().join("farwalk/token")).unwrap();
    let mut heir = ServerProcess::in_folder(folder, store.arguments());
    let builder = owner.builder().server(heir.address().to_string());
    let (writer, reader) = (builder.clone().connect().await.unwrap(), builder.connect().await.unwrap());
    tokio::time::sleep(Duration::from_secs(1)).await;
    reader.read("/failover").await.unwrap();

    let started = Instant::now();
    owner.signal(signal);
    while signal == Signal::TERM && !owner.log().contains("shutting down") {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    // The first may still have reached the old owner.
    for _ in 0..2 {
        writer.write("/failover", "changed").await.unwrap();
    }
    assert_eq!(reader.read("/failover").await.unwrap(), "changed");
    let waited = started.elapsed();
    tokio::join!(writer.close(), reader.close());
    heir.stop();
    waited
}

/// Makes a database of files in directories of 100, and gives it an ordinary vacuum.
async fn fill(store: &SharedStore, name: &str, bytes: usize, files: u64) {
    let arguments = ["--meta".into(), store.postgres.create_database(name), "--blobs".into(), store.s3.url(name)];
    let mut server = ServerProcess::in_folder(tempfile::tempdir().unwrap(), arguments);
    let client = uncached_client(&server).await;
    let mut random: rand::rngs::StdRng = rand::SeedableRng::seed_from_u64(1);
    let contents: bytes::Bytes = (0..bytes).map(|_| rand::RngExt::random::<u8>(&mut random)).collect();
    run_all(files / 100, IN_FLIGHT, async |dir| drop(client.create_dir(format!("/{dir}")).await.unwrap())).await;
    let create = async |index: u64| {
        let path = format!("/{}/{:020}", index / 100, index.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        client.make(path, NewNode::file(contents.clone())).await.unwrap();
    };
    run_all(files, IN_FLIGHT, create).await;
    client.close().await;
    server.stop();
    store.postgres.sql(name, "VACUUM farwalk_records");
}
