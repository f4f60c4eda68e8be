//! A real data folder: damage in it, copies of it, and its size.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::{Duration, Instant},
};

use farwalk_client::{Errno, OpenOptions};
use farwalk_integration::TestServer;
use futures::TryStreamExt;
use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};

use super::{names_in, scale};

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

/// What the data folder takes of the disk, as `du` counts it.
fn space_of(server: &TestServer) -> u64 {
    let files = files_under(&server.folder().join("data"));
    files.iter().filter_map(|file| file.metadata().ok()).map(|file| file.blocks() * 512).sum()
}

#[tokio::test(flavor = "multi_thread")]
async fn damaged_data_gives_eio_naming_the_file_and_other_files_are_unharmed() {
    let mut server = TestServer::start().await;
    let client = server.client().await;
    let files = [("/blob", b"a blob's bytes. ".repeat(100_000)), ("/inline", b"an inline extent".repeat(10))];
    for (path, contents) in &files {
        client.write(path.to_owned(), contents).await.unwrap();
    }
    client.write("/sound", vec![1; 100_000]).await.unwrap();
    server.stop().await;
    for path in files_under(&server.folder().join("data")) {
        let mut stored = std::fs::read(&path).unwrap();
        for at in 0..stored.len() {
            if stored[at] == b'a' && files.iter().any(|(_, contents)| stored[at..].starts_with(&contents[..64])) {
                stored[at] = b'A';
            }
        }
        std::fs::write(path, stored).unwrap();
    }
    server.resume().await;

    for (path, _) in files {
        let opened = client.open(path).await.unwrap();
        for error in [client.read(path).await.unwrap_err(), opened.read_at(1, 10).await.unwrap_err()] {
            assert_eq!((error.errno(), error.path()), (Errno::EIO, Some(path.as_ref())), "{error}");
        }
        client.remove_file(path).await.unwrap();
    }
    assert!(client.read("/sound").await.unwrap() == vec![1; 100_000]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_load_restores_to_one_moment() {
    let server = TestServer::start().await;
    let (client, done) = (server.uncached_client().await, AtomicBool::new(false));
    let contents = |step: usize| vec![step as u8; 300_000];
    client.write("/0", contents(0)).await.unwrap();
    // At every moment there is one file, or two that follow each other.
    let churn = async {
        for step in (1..).take_while(|_| !done.load(SeqCst)) {
            client.write(format!("/{step}"), contents(step)).await.unwrap();
            client.remove_file(format!("/{}", step - 1)).await.unwrap();
        }
    };
    let back_up = async {
        for _ in 0..3 {
            let steps = |names: Vec<String>| names.iter().map(|name| name.parse().unwrap()).collect::<Vec<usize>>();
            let begun = steps(names_in(&client, "/").await).into_iter().min().unwrap();
            let stream: Vec<_> = client.backup().await.unwrap().try_collect().await.unwrap();
            let folder = tempfile::tempdir().unwrap();
            let config = farwalk_server::Config::default().data(folder.path().join("data"));
            farwalk_server::restore(&config, &stream.concat()[..]).await.unwrap();

            let mut copy = TestServer::in_folder(folder, "").await;
            let reader = copy.uncached_client().await;
            let found = steps(names_in(&reader, "/").await);
            assert!(matches!(found[..], [_]) || matches!(found[..], [a, b] if a.abs_diff(b) == 1), "{found:?}");
            assert!(found.iter().any(|step| *step >= begun));
            for step in found {
                assert!(reader.read(format!("/{step}")).await.unwrap() == contents(step));
            }
            copy.stop_and_fsck().await;
        }
        done.store(true, SeqCst);
    };
    tokio::join!(churn, back_up);
}

/// `FARWALK_TEST_OVERWRITE_MIB=256` makes it 100,000 overwrites.
#[tokio::test(flavor = "multi_thread")]
async fn after_random_overwrites_space_settles_within_twice_a_fresh_copys() {
    let (mebibytes, mut random) = (scale("FARWALK_TEST_OVERWRITE_MIB", 16), StdRng::seed_from_u64(1));
    let mut model = vec![0; mebibytes << 20];
    random.fill_bytes(&mut model);
    let mut server = TestServer::start().await;
    let (client, empty) = (server.uncached_client().await, space_of(&server));
    client.write("/file", &model).await.unwrap();
    let fresh = space_of(&server);

    let file = OpenOptions::new().write().open(&client, "/file").await.unwrap();
    for _ in 0..100_000 * mebibytes / 256 {
        let at = random.random_range(0..model.len() / 4096) * 4096;
        random.fill_bytes(&mut model[at..at + 4096]);
        file.write_at(at as u64, &model[at..at + 4096]).await.unwrap();
    }
    file.close().await.unwrap();

    // Merging dips below the limit on its way, so the size must also have stopped changing.
    let (started, peak, mut sizes) = (Instant::now(), space_of(&server), Vec::new());
    while !sizes.last_chunk::<6>().is_some_and(|last| last.iter().all(|size| *size == last[0] && *size <= 2 * fresh)) {
        assert!(started.elapsed().as_secs() < 60 + 2 * mebibytes as u64, "fresh {fresh}, now {:?}", sizes.last());
        tokio::time::sleep(Duration::from_millis(700)).await;
        sizes.push(space_of(&server));
    }
    println!(
        "empty {empty}, fresh {fresh}, overwritten {peak}, settled {} after {:?}",
        space_of(&server),
        started.elapsed()
    );
    assert!(client.read("/file").await.unwrap() == model);
    server.stop_and_fsck().await;
}
