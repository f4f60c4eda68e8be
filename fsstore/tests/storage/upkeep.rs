//! Orphans, dead and leaked blobs, receipts and fragments all go away.

use std::time::{Duration, Instant, SystemTime};

use farwalk_fsstore::{Change, FileSystem, NewFile, Store, WritePosition};
use farwalk_namei::{Errno, FileType, Mode};
use object_store::ObjectStoreExt;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::rig::{CLIENT, LARGE, ROOT, Rig, bytes};

async fn eventually(what: &str, condition: impl AsyncFn() -> bool) {
    let started = Instant::now();
    while !condition().await {
        assert!(started.elapsed() < Duration::from_secs(50), "waited in vain until {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

async fn only_the_root_is_left(rig: &Rig) {
    let is_bare = async || {
        let mut records = 0;
        for kind in *b"bcdfgiox" {
            records += rig.records(kind).await.len();
        }
        records == 1 && rig.blobs().await.is_empty()
    };
    eventually("only the root is left", is_bare).await;
    assert_eq!(rig.fsck().await, [""; 0]);
}

#[tokio::test]
async fn a_removed_file_of_many_extents_leaves_nothing() {
    let rig = Rig::new().await;
    let file = rig.file("file", bytes(0, LARGE)).await;
    let writes = (1..700).map(|index| rig.write(file, WritePosition::At(index * 100_000), bytes(index, 10)));
    futures::future::try_join_all(writes).await.unwrap();
    rig.remove("file").await;
    only_the_root_is_left(&rig).await;
}

#[tokio::test]
async fn an_orphan_stays_while_it_is_open_and_goes_afterwards() {
    let rig = Rig::new().await;
    let file = rig.file("file", bytes(1, LARGE)).await;
    let open = rig.volume.pin(file).await.unwrap();
    rig.remove("file").await;
    rig.volume.tidy().await.unwrap();
    assert!(rig.read(file).await.unwrap() == bytes(1, LARGE));
    drop(open);
    only_the_root_is_left(&rig).await;
}

#[tokio::test]
async fn the_orphans_of_a_killed_server_go_when_nobody_claims_them() {
    let rig = Rig::new().await;
    let new = NewFile { contents: bytes(1, LARGE), ..NewFile::new(FileType::File, Mode::new(0o600)) };
    let _open = rig.apply(Change::MakeUnnamed { dir: ROOT, new }, None).await.unwrap();
    only_the_root_is_left(&Rig::on(rig.disk.now().killed()).await).await;
}

#[tokio::test]
async fn the_blob_of_a_failed_commit_goes_without_waiting_for_the_hourly_sweep() {
    let rig = Rig::new().await;
    let new = NewFile { contents: bytes(1, LARGE), ..NewFile::new(FileType::File, Mode::new(0o600)) };
    let change = Change::Make { at: rig.slot(ROOT, "file").await, new };
    rig.disk.fail(1..2);
    assert_eq!(rig.apply(change, None).await.unwrap_err().errno(), Errno::EIO);
    assert_eq!(rig.store.stats().failed_commits, 1);
    only_the_root_is_left(&rig).await;
}

#[tokio::test]
async fn a_sweep_takes_leaked_blobs_and_no_others() {
    let rig = Rig::new().await;
    let file = rig.file("file", bytes(1, LARGE)).await;
    let kept = rig.blobs().await;
    let leaked = format!("{}f", kept[0].as_ref().strip_suffix('0').unwrap());
    rig.disk.put(&leaked.into(), bytes(2, LARGE).into()).await.unwrap();
    rig.volume.tidy().await.unwrap();
    assert_eq!(rig.blobs().await, kept);
    assert!(rig.read(file).await.unwrap() == bytes(1, LARGE));
}

#[tokio::test]
async fn half_written_blobs_go_at_the_next_start() {
    let folder = tempfile::tempdir().unwrap();
    Store::open_folder(folder.path(), 1 << 20).await.unwrap().close().await;
    let draft = folder.path().join("blobs/0000010000000000#1");
    std::fs::File::create(&draft).unwrap().set_modified(SystemTime::now() - Duration::from_secs(5)).unwrap();
    let _store = Store::open_folder(folder.path(), 1 << 20).await.unwrap();
    eventually("the draft is gone", async || !draft.exists()).await;
}

#[tokio::test]
async fn receipts_go_when_they_are_settled_or_old() {
    let rig = Rig::new().await;
    for sequence in 1..=4 {
        let change = Change::SetXattr { ino: ROOT, name: "user.x".into(), value: Some("".into()), must_exist: None };
        rig.apply(change, Some(sequence)).await.unwrap();
    }
    rig.volume.forget_receipts(CLIENT, 3).await.unwrap();
    rig.volume.settle().await.unwrap();
    let [(third, value), fourth] = rig.records(b'c').await.try_into().unwrap();
    // The field that is added sets its time to 1970.
    rig.engine.commit(vec![(third, Some([&value[..], &[1 << 3, 1]].concat().into()))]).await.unwrap();
    rig.volume.tidy().await.unwrap();
    assert_eq!(rig.records(b'c').await, [fourth]);
}

#[tokio::test(flavor = "multi_thread")]
async fn merging_beside_writes_and_reads_changes_no_byte() {
    const SIZE: usize = 9 << 20;
    let (rig, random) = (Rig::new().await, &mut StdRng::seed_from_u64(1));
    let (file, mut model) = (rig.file("file", bytes(0, 0)).await, vec![0; SIZE]);
    rig.write(file, WritePosition::At(SIZE as u64 - 1), vec![0].into()).await.unwrap();
    for _ in 0..12 {
        let write_and_read = async {
            for _ in 0..20 {
                let data = bytes(random.random(), if random.random_bool(0.2) { 2 << 20 } else { 4096 });
                let at = random.random_range(0..SIZE - data.len());
                model[at..at + data.len()].copy_from_slice(&data);
                rig.write(file, WritePosition::At(at as u64), data).await.unwrap();
            }
            assert!(rig.read(file).await.unwrap() == model);
        };
        tokio::join!(write_and_read, rig.volume.tidy()).1.unwrap();
    }
    eventually("all is merged", async || rig.volume.tidy().await.is_ok() && rig.records(b'f').await.is_empty()).await;
    assert!(rig.read(file).await.unwrap() == model);
    assert!(rig.records(b'x').await.len() <= 3 * 8);
    rig.remove("file").await;
    only_the_root_is_left(&rig).await;
}
