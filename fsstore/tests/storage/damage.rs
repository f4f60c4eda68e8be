//! Damage is reported, by reads and by fsck, and never taken for data.

use bytes::Bytes;
use farwalk_fsstore::{Change, FileSystem, Store, VolumeOptions, WritePosition, engine::Embedded};
use farwalk_namei::{Errno, FileType, Ino};
use object_store::ObjectStoreExt;

use crate::rig::{LARGE, ROOT, Rig, bytes, problems};

fn key(kind: u8, number: Ino, rest: &[u8]) -> Bytes {
    [&[kind][..], &number.0.to_be_bytes(), rest].concat().into()
}

fn flipped(data: &[u8], at: usize) -> Bytes {
    let mut data = data.to_vec();
    data[at] ^= 1;
    data.into()
}

#[tokio::test]
async fn a_blob_that_is_altered_cut_short_or_missing_gives_eio_and_fsck_names_the_file() {
    let sound = bytes(1, 3 * LARGE);
    for damaged in [Some(flipped(&sound, 2 * LARGE)), Some(sound.slice(..2 * LARGE)), Some(Bytes::new()), None] {
        let rig = Rig::new().await;
        let dir = rig.make(ROOT, "dir", FileType::Dir, Bytes::new()).await;
        let file = rig.make(dir, "file", FileType::File, sound.clone()).await;
        let blob = rig.blobs().await.remove(0);
        match damaged {
            Some(data) => drop(rig.disk.put(&blob, data.into()).await.unwrap()),
            None => rig.disk.delete(&blob).await.unwrap(),
        }
        assert_eq!(rig.read(file).await.unwrap_err().errno(), Errno::EIO);
        assert_eq!(rig.volume.read(file, 2 * LARGE as u64, 1).await.unwrap_err().errno(), Errno::EIO);
        let problems = rig.fsck().await;
        assert!(matches!(&problems[..], [only] if only.starts_with("/dir/file ")), "{problems:?}");
    }
}

#[tokio::test]
async fn a_damaged_inline_extent_gives_eio_and_its_file_can_still_be_removed() {
    let rig = Rig::new().await;
    let file = rig.file("file", bytes(1, 1000)).await;
    let (key, value) = rig.records(b'x').await.remove(0);
    rig.engine.commit(vec![(key, Some(flipped(&value, 500)))]).await.unwrap();

    assert_eq!(rig.read(file).await.unwrap_err().errno(), Errno::EIO);
    assert_eq!(rig.volume.read(file, 0, 1).await.unwrap_err().errno(), Errno::EIO);
    // Rewriting a part must not give the rest a fresh checksum.
    assert_eq!(rig.write(file, WritePosition::At(0), bytes(2, 1)).await.unwrap_err().errno(), Errno::EIO);
    rig.remove("file").await;
    assert_eq!(rig.fsck().await, [""; 0]);
}

#[tokio::test]
async fn merging_neither_hides_damage_nor_stumbles_over_it_for_ever() {
    let rig = Rig::new().await;
    let file = rig.file("file", bytes(1, 3 * LARGE)).await;
    let blob = rig.blobs().await.remove(0);
    rig.disk.put(&blob, flipped(&bytes(1, 3 * LARGE), 3 * LARGE - 1).into()).await.unwrap();
    for index in 0..10 {
        rig.write(file, WritePosition::At(index * 100), bytes(index, 10)).await.unwrap();
    }
    rig.volume.tidy().await.unwrap();
    assert_eq!(rig.records(b'f').await, []);
    assert_eq!(rig.read(file).await.unwrap_err().errno(), Errno::EIO);
}

/// A stopped volume with records of every kind, and the numbers of `/outer` and `/outer/inner`.
async fn furnished() -> (Rig, Ino, Ino) {
    let rig = Rig::new().await;
    let outer = rig.make(ROOT, "outer", FileType::Dir, Bytes::new()).await;
    let inner = rig.make(outer, "inner", FileType::Dir, Bytes::new()).await;
    rig.make(inner, "link", FileType::Symlink, "target".into()).await;
    let (small, _) = (rig.file("small", bytes(1, 100)).await, rig.file("large", bytes(2, LARGE)).await);
    rig.apply(Change::Link { ino: small, at: rig.slot(inner, "again").await }, None).await.unwrap();
    let xattr = Change::SetXattr { ino: small, name: "user.x".into(), value: Some("y".into()), must_exist: None };
    rig.apply(xattr, None).await.unwrap();
    let _open = rig.volume.pin(rig.file("orphan", bytes(3, 100)).await).await.unwrap();
    rig.remove("orphan").await;
    assert_eq!(rig.fsck().await, [""; 0]);
    (rig, outer, inner)
}

#[tokio::test]
async fn fsck_notices_any_one_record_that_is_lost_or_unreadable() {
    let (rig, ..) = furnished().await;
    for kind in *b"!bdiox" {
        let rows = rig.records(kind).await;
        assert!(!rows.is_empty());
        for (key, value) in rows {
            // Names have no value, and an extended attribute may have any.
            let is_structured = kind != b'i' || key.len() == 9;
            for damaged in [None, Some(Bytes::from_static(&[0xff]))].into_iter().take(1 + usize::from(is_structured)) {
                rig.engine.commit(vec![(key.clone(), damaged.clone())]).await.unwrap();
                assert_ne!(problems(&rig.store).await, [""; 0], "{key:?} as {damaged:?}");
            }
            rig.engine.commit(vec![(key, Some(value))]).await.unwrap();
        }
    }
    assert_eq!(problems(&rig.store).await, [""; 0]);
}

#[tokio::test]
async fn fsck_names_each_broken_invariant() {
    let (rig, outer, inner) = furnished().await;
    let small = Ino(inner.0 + 2);
    let value = async |key: Bytes| rig.engine.get_one(key).await.unwrap();
    // Of a field that is given twice, protobuf keeps the last.
    let with_field = async |key: Bytes, tag: u8, number: u64| {
        let field = [tag << 3, number.try_into().unwrap()];
        (key.clone(), Some([&value(key).await.unwrap()[..], &field].concat().into()))
    };
    let name = |ino, dir: Ino, name: &str| key(b'i', ino, &[&[1][..], &dir.0.to_be_bytes(), name.as_bytes()].concat());
    let extent = |end: u64| key(b'x', small, &end.to_be_bytes());
    let (entry_of_outer, empty) = (value(key(b'd', ROOT, b"outer")).await, Some(Bytes::new()));
    let blob_use = rig.records(b'b').await.remove(1).0;
    let cases = [
        ("the key is unknown", vec![("?".into(), empty.clone())]),
        ("link count", vec![with_field(key(b'i', small, b""), 4, 3).await]),
        ("count of entries", vec![with_field(key(b'i', outer, b""), 5, 9).await]),
        ("allocated size", vec![with_field(key(b'i', small, b""), 6, 9).await]),
        ("outside its file", vec![with_field(key(b'i', small, b""), 5, 99).await]),
        ("not in its parent", vec![with_field(key(b'i', inner, b""), 9, 1).await]),
        ("totals", vec![with_field("!".into(), 6, 99).await]),
        ("has not been given out", vec![with_field("!".into(), 5, 3).await]),
        ("miscounted", vec![with_field(blob_use, 1, 5).await]),
        ("overlaps", vec![(extent(101), value(extent(100)).await)]),
        ("fails its checksum", vec![(extent(100), Some(flipped(&value(extent(100)).await.unwrap(), 50)))]),
        ("several names", vec![(key(b'd', ROOT, b"twice"), entry_of_outer.clone())]),
        ("names do not match", vec![(name(small, ROOT, "unknown"), empty.clone())]),
        ("has one and is", vec![(key(b'o', small, b""), empty.clone())]),
        ("extended attributes", vec![(key(b'i', outer, b"\x02user.x"), empty.clone())]),
        (
            "cannot be reached",
            vec![
                (key(b'd', ROOT, b"outer"), None),
                (key(b'd', inner, b"outer"), entry_of_outer),
                with_field(key(b'i', outer, b""), 9, inner.0).await,
                (name(outer, ROOT, "outer"), None),
                (name(outer, inner, "outer"), empty),
            ],
        ),
    ];
    for (expected, damage) in cases {
        let mut repair = Vec::new();
        for (key, _) in &damage {
            repair.push((key.clone(), value(key.clone()).await));
        }
        rig.engine.commit(damage).await.unwrap();
        let found = problems(&rig.store).await;
        assert!(found.iter().any(|problem| problem.contains(expected)), "{expected}: {found:?}");
        rig.engine.commit(repair).await.unwrap();
    }
}

#[tokio::test]
async fn fsck_notices_a_flipped_bit_in_the_engines_file() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open_folder(folder.path(), 1 << 20).await.unwrap();
    let volume = store.volume("v", VolumeOptions::default()).await.unwrap();
    // No checksum of the volume's own covers an extended attribute.
    let change = Change::SetXattr { ino: ROOT, name: "user.x".into(), value: Some(bytes(1, 64)), must_exist: None };
    volume
        .apply(&change, &farwalk_fsstore::Context { user: farwalk_namei::Credentials::ROOT, id: None })
        .await
        .unwrap();
    volume.close().await;
    store.close().await;

    let (path, needle) = (folder.path().join("metadata.redb"), bytes(1, 64));
    let mut file = std::fs::read(&path).unwrap();
    let copies: Vec<_> = (0..file.len()).filter(|at| file[*at..].starts_with(&needle)).collect();
    assert!(!copies.is_empty());
    copies.into_iter().for_each(|at| file[at] ^= 1);
    std::fs::write(path, file).unwrap();
    let checked = async { Store::open_folder(folder.path(), 1 << 20).await?.check().await };
    assert_eq!(checked.await.unwrap_err().errno(), Errno::EIO);
}

#[tokio::test]
async fn a_store_that_has_lost_its_tree_or_its_log_is_not_taken_for_an_empty_one() {
    for lost in ["metadata.redb", "metadata.log"] {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open_folder(folder.path(), 1 << 20).await.unwrap();
        store.volume("v", VolumeOptions::default()).await.unwrap().close().await;
        store.close().await;
        std::fs::remove_file(folder.path().join(lost)).unwrap();
        for _ in 0..2 {
            assert_eq!(Store::open_folder(folder.path(), 1 << 20).await.err().unwrap().errno(), Errno::EIO, "{lost}");
        }
    }
}

#[tokio::test]
async fn damage_in_the_middle_of_the_log_is_not_taken_for_its_end() {
    let rig = Rig::new().await;
    rig.file("file", bytes(1, 100)).await;
    let [tree, log] = rig.disk.now().killed().files();
    redb::StorageBackend::write(&log, 20, b"damage").unwrap();
    let opened = Embedded::open_with(move || redb::Builder::new().create_with_backend(tree.clone()), log).await;
    assert_eq!(opened.err().unwrap().errno(), Errno::EIO);
}
