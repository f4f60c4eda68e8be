//! Backup and restore, and stores that are not this version's.

use std::{collections::BTreeMap, ffi::OsString, fs, path::Path};

use farwalk_fsstore::{FileSystem, Store, VolumeOptions};
use farwalk_namei::Errno;
use futures::StreamExt;
use object_store::ObjectStore;
use rand::{SeedableRng, rngs::StdRng};
use tokio::io::AsyncReadExt;

use crate::{
    disk::Disk,
    rig::{LARGE, Rig, bytes, store_on},
    workload::next_change,
};

async fn change_at_random(rig: &Rig, seed: u64) {
    let random = &mut StdRng::seed_from_u64(seed);
    for _ in 0..40 {
        let _ = rig.apply(next_change(rig, &rig.tree().await, random).await, None).await;
    }
}

async fn backup_of(rig: &Rig) -> Vec<u8> {
    let mut stream = Vec::new();
    rig.store.backup(&mut stream).await.map(|()| stream).unwrap()
}

async fn restored(stream: &[u8], disk: Disk) -> Rig {
    let (store, _) = store_on(&disk).await;
    assert_eq!(store.restore(stream).await.unwrap(), ["v"]);
    store.close().await;
    Rig::on(disk).await
}

#[tokio::test]
async fn a_slow_backup_holds_the_volume_as_it_was_when_it_began() {
    let rig = Rig::new().await;
    for index in 0..4 {
        rig.file(&index.to_string(), bytes(index, 1 << 20)).await;
    }
    change_at_random(&rig, 1).await;
    let (tree, (output, mut input)) = (rig.tree().await, tokio::io::duplex(64));
    let read_slowly = async {
        let mut stream = vec![input.read_u8().await.unwrap()];
        for index in 0..4 {
            rig.remove(&index.to_string()).await;
        }
        change_at_random(&rig, 2).await;
        rig.volume.tidy().await.unwrap();
        input.read_to_end(&mut stream).await.map(|_| stream).unwrap()
    };
    let (written, stream) = tokio::join!(rig.store.backup(output), read_slowly);
    written.unwrap();
    assert_eq!(restored(&stream, Disk::default()).await.tree().await, tree);
}

#[tokio::test]
async fn a_damaged_short_or_newer_backup_is_refused_and_leaves_nothing() {
    let rig = Rig::new().await;
    rig.file("large", bytes(1, LARGE)).await;
    rig.file("small", bytes(2, 100)).await;
    let (stream, disk) = (backup_of(&rig).await, Disk::default());
    let (store, _) = store_on(&disk).await;
    for at in (0..150).step_by(3).chain([LARGE / 2]).chain((stream.len() - 400..stream.len()).step_by(19)) {
        let mut altered = stream.clone();
        altered[at] ^= 2;
        let expected = if (15..19).contains(&at) { Errno::ENOTSUP } else { Errno::EINVAL };
        assert_eq!(store.restore(&altered[..]).await.unwrap_err().errno(), expected, "byte {at}");
        assert_eq!(store.restore(&stream[..at]).await.unwrap_err().errno(), Errno::EINVAL, "{at} bytes");
        assert_eq!(disk.list(None).count().await, 0);
    }
    store.close().await;
    assert_eq!(restored(&stream, disk).await.tree().await, rig.tree().await);
}

#[tokio::test]
async fn a_restore_never_replaces_a_volume() {
    let rig = Rig::new().await;
    let stream = backup_of(&rig).await;
    rig.file("newer", bytes(1, LARGE)).await;
    let tree = rig.tree().await;
    assert_eq!(rig.store.restore(&stream[..]).await.unwrap_err().errno(), Errno::EEXIST);
    assert_eq!(Rig::on(rig.disk.now().killed()).await.tree().await, tree);
}

#[tokio::test]
async fn power_loss_during_a_restore_never_leaves_half_a_volume_in_service() {
    let rig = Rig::new().await;
    rig.file("large", bytes(1, LARGE)).await;
    let (stream, tree, disk) = (backup_of(&rig).await, rig.tree().await, Disk::default());
    let (store, _) = store_on(&disk).await;
    disk.record();
    store.restore(&stream[..]).await.unwrap();
    for moment in disk.sync_points() {
        let (store, _) = store_on(&moment.with_nothing_unsynced()).await;
        if let Ok(volume) = store.volume("v", VolumeOptions::default()).await {
            assert!([1, 2].contains(&volume.stats().await.unwrap().files));
            volume.close().await;
            assert_eq!(crate::rig::problems(&store).await, [""; 0]);
        } else {
            let again = restored(&stream, moment.with_nothing_unsynced()).await;
            assert_eq!(again.tree().await, tree);
            assert_eq!(again.blobs().await.len(), rig.blobs().await.len(), "the first try's blobs are left");
        }
    }
}

fn files_in(folder: &Path) -> BTreeMap<OsString, Option<Vec<u8>>> {
    fs::read_dir(folder)
        .unwrap()
        .map(Result::unwrap)
        .map(|file| (file.file_name(), fs::read(file.path()).ok()))
        .collect()
}

#[tokio::test]
async fn a_newer_or_foreign_folder_is_refused_untouched() {
    for (name, text, expected) in [
        ("FORMAT", "farwalk store 2\n", Errno::ENOTSUP),
        ("FORMAT", "something else\n", Errno::ENOTEMPTY),
        ("metadata.redb", "another program's", Errno::ENOTEMPTY),
        ("notes.txt", "mine", Errno::ENOTEMPTY),
    ] {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join(name), text).unwrap();
        let before = files_in(folder.path());
        assert_eq!(Store::open_folder(folder.path(), 1 << 20).await.err().unwrap().errno(), expected, "{text}");
        assert_eq!(files_in(folder.path()), before);
    }
}

#[tokio::test]
async fn a_newer_volume_is_refused_untouched() {
    let rig = Rig::new().await;
    rig.volume.close().await;
    let (key, value) = rig.records(b'!').await.remove(0);
    let newer = bytes::Bytes::from([&value[..], &[1 << 3, 2]].concat());
    rig.engine.commit(vec![(key.clone(), Some(newer.clone()))]).await.unwrap();
    assert_eq!(rig.store.volume("v", VolumeOptions::default()).await.err().unwrap().errno(), Errno::ENOTSUP);
    assert_eq!(rig.store.check().await.unwrap_err().errno(), Errno::ENOTSUP);
    assert_eq!(rig.records(b'!').await, [(key, newer)]);
}
