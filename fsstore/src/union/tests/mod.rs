mod crashes;

use std::{
    fs,
    ops::Deref,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use farwalk_namei::{Access, Credentials, Errno, Mode, Name, SetAttr, walk::Entry};
use tempfile::TempDir;

use super::Union;
use crate::{
    Caching, Change, FileSystem, HostDir, HostOptions, Notice, Seek, Store, Volume, VolumeOptions, WritePosition,
    driver::{Driver, eventually, plant},
};

/// A union over the directory `base` of a temporary folder.
struct Layered {
    driver: Driver,
    upper: Arc<Volume>,
    store: Store,
    folder: TempDir,
}

impl Layered {
    async fn new(paths: &[&str]) -> Self {
        Self::over(|base| plant(base, paths)).await
    }

    async fn over(fill: impl FnOnce(&Path)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        plant(folder.path(), &["base/"]);
        fill(&folder.path().join("base"));
        Self::open(folder).await
    }

    async fn open(folder: TempDir) -> Self {
        Self::on(Self::store_in(&folder).await, folder).await
    }

    async fn store_in(folder: &TempDir) -> Store {
        Store::open_folder(&folder.path().join("data"), 16 << 20).await.unwrap()
    }

    async fn on(store: Store, folder: TempDir) -> Self {
        let base = HostDir::open(&folder.path().join("base"), store.caches().clone(), HostOptions::default()).await;
        let options = VolumeOptions { orphan_grace: Duration::from_secs(600), ..VolumeOptions::default() };
        let upper = store.volume("upper", options).await.unwrap();
        Self { driver: Driver::new(Union::new(upper.clone(), base.unwrap()).await.unwrap()), upper, store, folder }
    }

    fn base(&self, path: &str) -> PathBuf {
        self.folder.path().join("base").join(path)
    }

    /// Stops, checks the volume, lets `meanwhile` change the base, and starts again.
    async fn restart(self, meanwhile: impl FnOnce(&Path)) -> Self {
        self.fs.close().await;
        self.upper.close().await;
        for (_, report) in self.store.check().await.unwrap() {
            assert_eq!(report.problems, [""; 0]);
        }
        self.store.close().await;
        meanwhile(&self.base(""));
        Self::open(self.folder).await
    }

    async fn stored_bytes(&self) -> u64 {
        self.upper.settle().await.unwrap();
        self.fs.stats().await.unwrap().used_bytes
    }
}

impl Deref for Layered {
    type Target = Driver;

    fn deref(&self) -> &Driver {
        &self.driver
    }
}

/// Every path with its time of last change.
fn census(dir: &Path) -> Vec<(PathBuf, i64, i64)> {
    let about = fs::symlink_metadata(dir).unwrap();
    let below = fs::read_dir(dir).into_iter().flatten().flat_map(|entry| census(&entry.unwrap().path()));
    below.chain([(dir.into(), about.ctime(), about.ctime_nsec())]).collect()
}

#[tokio::test]
async fn changes_go_to_the_volume_and_the_base_is_never_written() {
    let union = Layered::new(&["d/edited", "d/gone", "d/kept", "d/moved", "d/replaced", "e/f"]).await;
    let before = census(&union.base(""));
    union.write(union.ino("d/edited").await, WritePosition::End, "!").await.unwrap();
    union.remove("d/gone").await.unwrap();
    union.rename("d/moved", "e/f").await.unwrap();
    union.put("d/replaced", "new").await;
    union.put("d/added", "new").await;
    union.set_xattr("e", "user.a", "b").await;

    let union = union.restart(|base| assert_eq!(census(base), before)).await;
    for page in [1, 2, 100] {
        assert_eq!(union.list("d", page).await, ["added", "edited", "kept", "replaced"]);
    }
    for (path, text) in [("d/edited", "d/edited!"), ("d/kept", "d/kept"), ("e/f", "d/moved"), ("d/replaced", "new")] {
        assert_eq!(union.read(path).await, text);
    }
    for path in ["d/gone", "d/moved"] {
        assert_eq!(union.entry(path).await, Ok(Entry::Whiteout));
    }
}

#[tokio::test]
async fn a_copy_keeps_its_number_and_changes_nothing_above_it() {
    let union = Layered::new(&["a/b/f"]).await;
    let (a, b, f, handle) =
        (union.find("a").await, union.find("a/b").await, union.attr("a/b/f").await, union.handle("a/b/f").await);
    union.set("a/b/f", SetAttr::new().mode(Mode::new(0o600))).await.unwrap();
    let union = union.restart(|_| ()).await;
    let copy = union.fs.revive(handle.0, &handle.1).await.unwrap().attr;
    assert_eq!((copy.ino, copy.mode, copy.mtime, copy.size), (f.ino, Mode::new(0o600), f.mtime, f.size));
    assert_eq!((union.find("a").await, union.find("a/b").await, union.attr("a/b/f").await), (a, b, copy));
}

#[tokio::test]
async fn the_handle_of_a_file_in_the_base_survives_a_restart_but_not_its_removal() {
    let union = Layered::new(&["a/b/kept", "a/b/removed", "a/b/copied", "a/b/dir/"]).await;
    let (kept, dir) = (union.handle("a/b/kept").await, union.handle("a/b/dir").await);
    let dead = [union.handle("a/b/removed").await, union.handle("a/b/copied").await];
    union.write(dead[1].0, WritePosition::End, "!").await.unwrap();
    union.remove("a/b/removed").await.unwrap();
    union.remove("a/b/copied").await.unwrap();
    let union = union.restart(|_| ()).await;
    assert_eq!(union.fs.revive(kept.0, &kept.1).await.unwrap().attr.size, 8);
    assert_eq!(union.fs.revive(dir.0, &dir.1).await.unwrap().parent, union.ino("a/b").await);
    for (ino, locator) in dead {
        assert_eq!(union.fs.revive(ino, &locator).await.unwrap_err().errno(), Errno::ESTALE);
    }
}

#[tokio::test]
async fn a_directory_that_is_made_again_is_opaque() {
    let union = Layered::new(&["d/sub/f", "d/g"]).await;
    assert_eq!(union.remove("d").await.unwrap_err().errno(), Errno::ENOTEMPTY);
    for path in ["d/sub/f", "d/sub", "d/g", "d"] {
        union.remove(path).await.unwrap();
    }
    union.mkdir("d").await;
    let union = union.restart(|_| ()).await;
    assert_eq!((union.list("d", 9).await, union.find("d/g").await), (vec![], None));
    union.rename("d", "e").await.unwrap();
    assert_eq!(union.list("", 9).await, ["e"]);
}

#[tokio::test]
async fn a_directory_of_the_base_cannot_be_renamed_but_can_be_replaced() {
    let union = Layered::new(&["d/f", "empty/"]).await;
    union.mkdir("new").await;
    for _ in ["in the base alone", "merged"] {
        assert_eq!(union.rename("d", "e").await.unwrap_err().errno(), Errno::EXDEV);
        assert_eq!(union.exchange("new", "d").await.unwrap_err().errno(), Errno::EXDEV);
        assert_eq!(union.rename("new", "d").await.unwrap_err().errno(), Errno::ENOTEMPTY);
        union.put("d/g", "").await;
        union.remove("d/g").await.unwrap();
    }
    union.rename("new", "empty").await.unwrap();
    assert_eq!(union.restart(|_| ()).await.list("", 9).await, ["d", "empty"]);
}

#[tokio::test]
async fn hard_links_in_the_base_stay_one_file() {
    let union = Layered::over(|base| {
        plant(base, &["a/f", "b/", "c/"]);
        ["b/f", "c/f"].iter().for_each(|name| fs::hard_link(base.join("a/f"), base.join(name)).unwrap());
    })
    .await;
    let ino = union.ino("a/f").await;
    union.write(ino, WritePosition::End, "!").await.unwrap();
    union.remove("a/f").await.unwrap();
    let union = union.restart(|_| ()).await;
    assert_eq!(
        (union.ino("b/f").await, union.attr("c/f").await.nlink, union.read("c/f").await),
        (ino, 2, "a/f!".into())
    );
    union.rename("b/f", "b/g").await.unwrap();
    union.remove("c/f").await.unwrap();
    assert_eq!(union.attr("b/g").await.nlink, 1);
    union.remove("b/g").await.unwrap();
    assert_eq!(union.restart(|_| ()).await.stored_bytes().await, 0);
}

#[tokio::test]
async fn removing_replacing_and_emptying_copy_no_data() {
    let union = Layered::new(&["removed", "replaced", "emptied", "refused"]).await;
    union.remove("removed").await.unwrap();
    union.put("replaced", "").await;
    union.set("emptied", SetAttr::new().size(0)).await.unwrap();
    let stranger = Driver { user: Credentials::new(4321, 4321), ..union.driver.clone() };
    assert_eq!(stranger.set("refused", SetAttr::new().mode(Mode::new(0))).await.unwrap_err().errno(), Errno::EPERM);
    assert_eq!((union.stored_bytes().await, union.read("emptied").await), (0, String::new()));
    assert_eq!(union.store.stats().committed_changes, 4, "the root, and one step for each change");
}

#[tokio::test]
async fn a_large_sparse_file_is_copied_with_its_holes_and_extended_attributes() {
    let data: Vec<u8> = (0..5 << 20).map(|index| (index % 251) as u8).collect();
    let union = Layered::over(|base| {
        let file = fs::File::create(base.join("f")).unwrap();
        file.write_all_at(&data, 1 << 30).unwrap();
        file.set_len(2 << 30).unwrap();
        rustix::fs::fsetxattr(&file, "user.a", b"b", rustix::fs::XattrFlags::empty()).unwrap();
    })
    .await;
    union.rename("f", "g").await.unwrap();
    let union = union.restart(|base| fs::remove_file(base.join("f")).unwrap()).await;
    let copy = union.attr("g").await;
    assert_eq!((copy.size, copy.allocated), (2 << 30, 5 << 20));
    assert_eq!(union.fs.seek(copy.ino, 0, Seek::Data).await, Ok(Some(1 << 30)));
    assert!(union.fs.read(copy.ino, 1 << 30, 5 << 20).await.unwrap().1 == data);
    assert_eq!(union.fs.xattr(copy.ino, b"user.a").await.unwrap(), "b");
}

#[tokio::test]
async fn a_copy_that_was_cut_short_is_never_seen_and_is_made_again() {
    let union = Layered::new(&["f"]).await;
    let (ino, draft) = (union.ino("f").await, Driver::new(union.upper.clone()));
    let _pin = union.upper.begin_draft(ino).await.unwrap();
    draft.write(ino, WritePosition::At(100), "half of a copy").await.unwrap();
    let union = union.restart(|_| ()).await;
    assert_eq!(union.read("f").await, "f");
    union.write(ino, WritePosition::End, "!").await.unwrap();
    let union = union.restart(|_| ()).await;
    assert_eq!((union.read("f").await, union.stored_bytes().await), ("f!".into(), 2));
}

#[tokio::test]
async fn an_open_file_of_the_base_outlives_its_name_and_a_restart() {
    let union = Layered::new(&["f"]).await;
    let (ino, locator) = union.handle("f").await;
    let _pin = union.fs.pin(ino).await.unwrap();
    union.remove("f").await.unwrap();
    let union = union.restart(|_| ()).await;
    assert_eq!(union.fs.revive(ino, &locator).await.unwrap().attr.nlink, 0);
    union.write(ino, WritePosition::End, "!").await.unwrap();
    assert_eq!(union.text(ino).await, "f!");
    let linked = union.apply(Change::Link { ino, at: union.slot("g").await }).await;
    assert_eq!(linked.unwrap_err().errno(), Errno::ENOENT);
    assert_eq!(union.restart(|_| ()).await.list("", 9).await, [""; 0]);
}

#[tokio::test]
async fn removing_a_whiteout_brings_the_original_back_as_another_file() {
    let union = Layered::new(&["d/f"]).await;
    let (d, f) = (union.ino("d").await, union.ino("d/f").await);
    union.write(f, WritePosition::End, "!").await.unwrap();
    for path in ["d/f", "d", "d"] {
        union.remove(path).await.unwrap();
    }
    let again = union.handle("d/f").await;
    assert!(union.ino("d").await != d && again.0 != f);
    let union = union.restart(|_| ()).await;
    assert_eq!(union.fs.revive(again.0, &again.1).await.unwrap().attr.size, 3);
    union.write(again.0, WritePosition::End, "?").await.unwrap();
    assert_eq!(union.restart(|_| ()).await.read("d/f").await, "d/f?");
}

#[tokio::test]
async fn the_changes_still_apply_when_the_base_is_replaced_by_a_copy() {
    let paths = ["d/edited", "d/gone", "d/sub/kept"];
    let union = Layered::new(&paths).await;
    union.put("d/edited", "ours").await;
    union.remove("d/gone").await.unwrap();
    let replace = |base: &Path| {
        fs::remove_dir_all(base).unwrap();
        plant(base, &paths);
    };
    let union = union.restart(replace).await;
    assert_eq!(
        (union.list("d", 9).await, union.read("d/edited").await),
        (vec!["edited".into(), "sub".into()], "ours".into())
    );
    assert_eq!(union.fs.vnode(union.ino("d/sub").await).await.unwrap().parent, union.ino("d").await);
    union.write(union.ino("d/sub/kept").await, WritePosition::End, "!").await.unwrap();
    assert_eq!(union.restart(|_| ()).await.read("d/sub/kept").await, "d/sub/kept!");
}

#[tokio::test]
async fn edits_to_the_base_show_through_unless_they_are_covered() {
    let union = Layered::new(&["d/covered", "d/open"]).await;
    union.put("d/covered", "ours").await;
    let (d, mut notices, mut told) = (union.ino("d").await, union.fs.notices().unwrap(), Vec::new());
    plant(&union.base(""), &["d/covered", "d/new"]);
    eventually("the new file is announced", async || {
        while let Ok(notice) = notices.try_recv() {
            told.extend(if let Notice::Name { dir, name, .. } = notice { Some((dir, name.to_vec())) } else { None });
        }
        !told.is_empty()
    })
    .await;
    assert_eq!(told[0], (d, b"new".to_vec()));

    fs::rename(union.base("d"), union.base("e")).unwrap();
    eventually("the rename shows", async || union.find("d/open").await.is_none()).await;
    assert_eq!((union.list("d", 9).await.len(), union.list("e", 9).await.len()), (1, 3));
    assert_eq!((union.read("d/covered").await, union.read("e/covered").await), ("ours".into(), "d/covered".into()));
    assert_ne!(union.ino("e").await, d);
}

#[tokio::test]
#[ignore = "needs setfacl"]
async fn a_copy_keeps_the_acl_that_guarded_it() {
    let union = Layered::over(|base| {
        plant(base, &["f"]);
        assert!(
            std::process::Command::new("setfacl")
                .args(["-m", "u:4321:-"])
                .arg(base.join("f"))
                .status()
                .unwrap()
                .success()
        );
    })
    .await;
    union.rename("f", "g").await.unwrap();
    let copy = union.restart(|_| ()).await.attr("g").await;
    assert!(
        !copy.permits(&Credentials::new(4321, 1), Access::READ)
            && copy.permits(&Credentials::new(4322, 1), Access::READ)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_first_changes_make_one_copy_and_readers_see_one_file() {
    let paths: Vec<_> = (0..40).map(|index| format!("a/b{}/f{index}", index % 8)).collect();
    let union = Layered::new(&paths.iter().map(String::as_str).collect::<Vec<_>>()).await;
    let mut tasks = tokio::task::JoinSet::new();
    for path in paths.clone() {
        let slot = union.slot(&path).await;
        let ino = slot.was.found().unwrap();
        for driver in std::iter::repeat_n(union.driver.clone(), 3) {
            let slot = slot.clone();
            tasks.spawn(async move {
                let look = async || driver.fs.lookup(slot.dir, Name::new(&slot.name).unwrap(), Caching::All).await;
                let (written, seen) = tokio::join!(driver.write(ino, WritePosition::End, "!"), look());
                assert_eq!((written.is_ok(), seen.unwrap().map(|file| file.attr.ino)), (true, slot.was));
            });
        }
    }
    tasks.join_all().await;
    let union = union.restart(|_| ()).await;
    for path in paths {
        assert_eq!(union.read(&path).await, format!("{path}!!!"));
    }
}

#[tokio::test]
async fn two_unions_over_one_volume_each_have_their_own_view() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open_folder(folder.path(), 16 << 20).await.unwrap();
    let volume = async |name| store.volume(name, VolumeOptions::default()).await.unwrap();
    let base = Driver::new(volume("base").await);
    base.mkdir("d").await;
    base.put("d/f", "base").await;
    let one = Driver::new(Union::new(volume("one").await, base.fs.clone()).await.unwrap());
    let other = Driver::new(Union::new(volume("other").await, base.fs.clone()).await.unwrap());
    one.write(one.ino("d/f").await, WritePosition::End, "!").await.unwrap();
    other.rename("d/f", "g").await.unwrap();
    assert_eq!([one.read("d/f").await, other.read("g").await, base.read("d/f").await], ["base!", "base", "base"]);
    assert_eq!((one.find("g").await, other.find("d/f").await), (None, None));
}
