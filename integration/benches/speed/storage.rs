//! Commits, and a file's recovery from fragmentation.

use std::time::{Duration, Instant};

use farwalk_client::{Client, OpenOptions};
use farwalk_integration::ServerProcess;
use futures::TryStreamExt;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::measure::{disk_use, median, report, run_all};

/// Durable creates in one directory, against a bare append and sync on the same disk.
pub(crate) async fn commits() {
    let server = ServerProcess::start();
    let client = server.builder().cache_bytes(0).connect().await.unwrap();
    let mut log = std::fs::File::create(server.folder().join("synced")).unwrap();
    let started = Instant::now();
    for _ in 0..1000 {
        std::io::Write::write_all(&mut log, &[0; 256]).and_then(|()| log.sync_data()).unwrap();
    }
    report("append_and_sync_us", started.elapsed().as_secs_f64() * 1e3);
    report(
        "create_us",
        1e6 / run_all(2000, 1, async |index| client.write(format!("/one{index}"), "").await.unwrap()).await,
    );
    report(
        "create_64_per_s",
        run_all(60_000, 64, async |index| client.write(format!("/many{index}"), "").await.unwrap()).await,
    );
}

async fn read_seconds(client: &Client) -> f64 {
    let mut times = Vec::new();
    for _ in 0..5 {
        let started = Instant::now();
        client.read_stream("/file").await.unwrap().try_for_each(async |_| Ok(())).await.unwrap();
        times.push(started.elapsed().as_secs_f64());
    }
    median(times)
}

/// 100,000 random 4 KiB overwrites of a 256 MiB file.
pub(crate) async fn overwrites() {
    let (server, mut random) = (ServerProcess::start(), StdRng::seed_from_u64(1));
    let (client, data) = (server.builder().cache_bytes(0).connect().await.unwrap(), server.folder().join("data"));
    client.write("/file", vec![1; 256 << 20]).await.unwrap();
    report("fresh_bytes", disk_use(&data));
    report("fresh_read_s", read_seconds(&client).await);

    let file = OpenOptions::new().write().open(&client, "/file").await.unwrap();
    for _ in 0..100_000 {
        file.write_at(random.random_range(0..65_536) * 4096, &[2; 4096]).await.unwrap();
    }
    file.close().await.unwrap();
    let (mut bytes, mut changed) = (0.0, Instant::now());
    while changed.elapsed() < Duration::from_secs(8) {
        tokio::time::sleep(Duration::from_millis(500)).await;
        if std::mem::replace(&mut bytes, disk_use(&data)) != bytes {
            changed = Instant::now();
        }
    }
    report("settled_bytes", bytes);
    report("settled_read_s", read_seconds(&client).await);
}
