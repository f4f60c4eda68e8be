//! Power loss at every sync point, and commits that fail.

use farwalk_fsstore::{Change, FileSystem, NewFile, WritePosition};
use farwalk_namei::{Errno, FileType, Mode};
use futures::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::{
    disk::Disk,
    rig::{CLIENT, LARGE, ROOT, Rig, bytes, store_on},
    workload::next_change,
};

/// Background work finds every blob that no file uses.
async fn assert_nothing_leaks(rig: &Rig) {
    rig.volume.tidy().await.unwrap();
    rig.volume.close().await;
    let (_, report) = rig.store.check().await.unwrap().remove(0);
    assert_eq!(report.problems, [""; 0]);
    assert_eq!(rig.blobs().await.len() as u64, report.blobs);
}

#[tokio::test]
async fn power_loss_at_any_sync_point_keeps_every_acknowledged_change_with_its_receipt() {
    let (rig, random) = (Rig::new().await, &mut StdRng::seed_from_u64(1));
    let mut trees = vec![rig.tree().await];
    rig.disk.mark(0, 0);
    rig.disk.record();
    while trees.len() <= 40 {
        let change = next_change(&rig, trees.last().unwrap(), random).await;
        if rig.apply(change, Some(trees.len() as u64)).await.is_ok() {
            rig.disk.mark(0, trees.len());
            trees.push(rig.tree().await);
        }
        if trees.len() % 10 == 0 {
            rig.volume.tidy().await.unwrap();
        }
    }
    rig.volume.close().await;
    rig.store.close().await;

    let moments = rig.disk.sync_points();
    assert!(moments.len() > trees.len());
    for (index, moment) in moments.iter().enumerate() {
        for disk in [moment.with_nothing_unsynced(), moment.torn(random)] {
            let after = Rig::on(disk).await;
            let (acknowledged, survived) = (moment.mark[0], after.volume.last_receipt(CLIENT).await.unwrap() as usize);
            assert!((acknowledged..=acknowledged + 1).contains(&survived), "sync point {index}");
            assert_eq!(after.tree().await, trees[survived], "sync point {index}");
            assert_nothing_leaks(&after).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn power_loss_under_group_commit_leaves_a_prefix_of_each_writers_history() {
    const WRITERS: usize = 8;
    const APPENDS: usize = 12;
    let piece = |writer: usize, index: usize| {
        bytes((writer * APPENDS + index) as u64, if (writer + index).is_multiple_of(7) { LARGE } else { 100 })
    };
    let (rig, random) = (Rig::new().await, &mut StdRng::seed_from_u64(2));
    let mut files = Vec::new();
    for writer in 0..WRITERS {
        files.push(rig.file(&writer.to_string(), bytes(0, 0)).await);
        rig.disk.mark(writer, 0);
    }
    rig.disk.record();
    let append = async |writer: usize| {
        for index in 0..APPENDS {
            rig.write(files[writer], WritePosition::End, piece(writer, index)).await.unwrap();
            rig.disk.mark(writer, index + 1);
        }
    };
    join_all((0..WRITERS).map(append)).await;
    assert!(rig.store.stats().commits < rig.store.stats().committed_changes);
    // Merging the fragments has sync points too.
    rig.volume.tidy().await.unwrap();
    rig.volume.close().await;

    for (index, moment) in rig.disk.sync_points().iter().enumerate() {
        let after = Rig::on(if index % 2 == 0 { moment.with_nothing_unsynced() } else { moment.torn(random) }).await;
        for (writer, acknowledged) in moment.mark.iter().copied().enumerate() {
            let prefix = |count| (0..count).map(|index| piece(writer, index)).collect::<Vec<_>>().concat();
            let found = after.read(files[writer]).await.unwrap();
            assert!(found == prefix(acknowledged) || found == prefix(acknowledged + 1), "sync point {index}");
        }
        after.volume.close().await;
    }
}

#[tokio::test]
async fn power_loss_keeps_batches_that_fill_the_log_or_are_too_large_for_it() {
    let (disk, random) = (Disk::default(), &mut StdRng::seed_from_u64(6));
    disk.mark(0, 0);
    let engine = store_on(&disk).await.1.engine("e").await.unwrap();
    disk.record();
    // Each batch overwrites the same two keys, so an old record that is replayed would show.
    let value =
        |number: usize| Some(bytes(number as u64, [100, 9000, 200_000, 200_000, 200_000, 600_000][number % 11 % 6]));
    for number in 1..=24 {
        engine.commit(vec![("a".into(), value(number)), ("b".into(), value(number))]).await.unwrap();
        disk.mark(0, number);
    }
    for moment in disk.sync_points() {
        for disk in [moment.with_nothing_unsynced(), moment.torn(random), moment.killed()] {
            let (database, acknowledged) = (store_on(&disk).await.1, moment.mark[0]);
            database.verify().await.unwrap();
            let found = database.engine("e").await.unwrap().get(vec!["a".into(), "b".into()]).await.unwrap();
            let allowed = [value(acknowledged).filter(|_| acknowledged > 0), value(acknowledged + 1)];
            assert!(found[0] == found[1] && allowed.contains(&found[0]), "after {acknowledged}");
        }
    }
}

#[tokio::test]
async fn a_large_batch_that_fails_at_any_point_is_either_there_or_not_for_good() {
    for (first, count) in (0..24).flat_map(|first| [(first, 1), (first, 3)]) {
        let disk = Disk::default();
        let engine = store_on(&disk).await.1.engine("e").await.unwrap();
        engine.commit(vec![("before".into(), Some("kept".into()))]).await.unwrap();
        disk.fail(first..first + count);
        let result = engine.commit(vec![("large".into(), Some(bytes(1, 600_000)))]).await;
        disk.fail(0..0);
        let large = engine.get_one("large".into()).await.unwrap();
        assert!(large.is_some() || result.is_err());
        engine.commit(vec![("after".into(), Some("kept".into()))]).await.unwrap();

        let after = store_on(&disk.now().with_nothing_unsynced()).await.1.engine("e").await.unwrap();
        let found = after.get(vec!["before".into(), "large".into(), "after".into()]).await.unwrap();
        assert!(found == [Some("kept".into()), large, Some("kept".into())], "{count} from {first}");
    }
}

#[tokio::test]
async fn a_first_start_that_was_cut_short_does_not_spoil_the_folder() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("FORMAT"), "farwalk store 1\n").unwrap();
    std::fs::write(folder.path().join("metadata.redb"), vec![0; 1 << 20]).unwrap();
    let store = farwalk_fsstore::Store::open_folder(folder.path(), 1 << 20).await.unwrap();
    assert_eq!(store.volume_names().await.unwrap(), [""; 0]);
}

#[tokio::test]
async fn power_loss_during_recovery_loses_nothing() {
    let (rig, random) = (Rig::new().await, &mut StdRng::seed_from_u64(3));
    rig.file("kept", bytes(1, LARGE)).await;
    let (tree, disk) = (rig.tree().await, rig.disk.now().killed());
    disk.record();
    Rig::on(disk.clone()).await.volume.close().await;
    for moment in disk.sync_points() {
        for disk in [moment.with_nothing_unsynced(), moment.torn(random)] {
            let after = Rig::on(disk).await;
            assert_eq!(after.tree().await, tree);
            after.volume.close().await;
        }
    }
}

#[tokio::test]
async fn an_inode_number_that_was_seen_before_a_crash_is_not_given_again() {
    let rig = Rig::new().await;
    let before: Disk = rig.disk.now().with_nothing_unsynced();
    let lost = rig.file("lost", bytes(0, 0)).await;
    assert!(Rig::on(before).await.file("new", bytes(0, 0)).await > lost);
}

#[tokio::test]
async fn a_change_that_meets_a_failing_disk_is_either_durable_or_gone() {
    let (rig, random) = (Rig::new().await, &mut StdRng::seed_from_u64(4));
    let (mut tree, mut failures) = (rig.tree().await, 0);
    for sequence in 1..=150 {
        let change = next_change(&rig, &tree, random).await;
        // A checkpoint that fails may or may not have reached the tree.
        if sequence % 5 == 0 {
            let first = random.random_range(0..30);
            rig.disk.fail(first..first + random.random_range(1..4));
            let _ = rig.database.tidy().await;
        }
        let first = random.random_range(0..if sequence % 2 == 0 { 3 } else { 30 });
        rig.disk.fail(first..first + random.random_range(1..3));
        let result = rig.apply(change, Some(sequence)).await;
        rig.disk.fail(0..0);

        assert_eq!(rig.volume.receipt(CLIENT, sequence).await.unwrap().is_some(), result.is_ok(), "change {sequence}");
        let before = std::mem::replace(&mut tree, rig.tree().await);
        if let Err(error) = result {
            failures += usize::from(error.errno() == Errno::EIO);
            assert_eq!(tree, before, "change {sequence}");
        }
        if sequence % 3 == 0 {
            let after = Rig::on(rig.disk.now().with_nothing_unsynced()).await;
            assert_eq!(after.tree().await, tree, "change {sequence}");
            after.volume.close().await;
        }
    }
    assert!(failures > 10, "{failures}");
    assert_nothing_leaks(&rig).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn changes_that_share_a_failed_batch_fail_together_and_the_others_stay() {
    let (rig, random) = (Rig::new().await, &mut StdRng::seed_from_u64(5));
    let mut made = vec![String::new()];
    for round in 0..30 {
        let make = async |index| {
            let (name, new) = (format!("{round}.{index}"), NewFile::new(FileType::Dir, Mode::new(0o755)));
            let at = farwalk_fsstore::Slot {
                dir: ROOT,
                name: farwalk_namei::NameBuf::new(name.as_bytes()).unwrap(),
                was: farwalk_namei::walk::Entry::Absent,
            };
            rig.apply(Change::Make { at, new }, None).await.ok().map(|_| format!("/{name}"))
        };
        let first = random.random_range(0..6);
        rig.disk.fail(first..first + 1);
        made.extend(join_all((0..10).map(make)).await.into_iter().flatten());
    }
    rig.disk.fail(0..0);
    made.sort();
    assert!((2..300).contains(&made.len()), "{}", made.len());
    assert_eq!(rig.tree().await.into_keys().collect::<Vec<_>>(), made);
    assert_eq!(rig.fsck().await, [""; 0]);
}
