//! Changes that are made directly on the host.

use std::{fs, io::Write};

use farwalk_namei::{FileType, Mode, Name, SetAttr, Timestamp};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rustix::fs::{CWD, RenameFlags, inotify::ReadFlags, renameat_with};
use tokio::sync::broadcast::Receiver;

use super::Exported;
use crate::{
    Change, HostOptions, NewFile, Notice, NoticeKind, Update, WritePosition,
    driver::{eventually, plant},
    host::echoes::Window,
};

fn drain(notices: &mut Receiver<Notice>) -> Vec<Notice> {
    std::iter::from_fn(|| notices.try_recv().ok()).collect()
}

fn story(notices: &mut Receiver<Notice>) -> Vec<(String, NoticeKind)> {
    let told = |notice| match notice {
        Notice::Name { name, kind, .. } => Some((String::from_utf8_lossy(&name).into_owned(), kind)),
        _ => None,
    };
    drain(notices).into_iter().filter_map(told).collect()
}

#[tokio::test]
async fn a_warm_walk_asks_the_host_nothing() {
    let dir = Exported::new(&["a/b/f"]).await;
    assert!(dir.find("a/b/f").await.unwrap().leasable && dir.find("a/b/none").await.is_none());
    let loads = dir.host.tree.caches.stats().name_loads;
    assert!(dir.find("a/b/f").await.is_some() && dir.find("a/b/none").await.is_none());
    assert_eq!((loads, dir.host.tree.caches.stats().name_loads), (4, 4));
}

#[tokio::test]
async fn each_edit_on_the_host_is_announced_and_leaves_the_caches() {
    let dir = Exported::new(&["d/f"]).await;
    let (ino, mut notices) = (dir.ino("d/f").await, dir.fs.notices().unwrap());
    assert!(dir.find("d/g").await.is_none());

    fs::File::options().append(true).open(dir.path("d/f")).unwrap().write_all(b"!").unwrap();
    eventually("the thread has noticed", async || dir.attr("d/f").await.size == 4).await;
    dir.run("chmod", &["600", "d/f"]);
    dir.catch_up();
    assert_eq!(dir.attr("d/f").await.mode, Mode::new(0o600));
    fs::rename(dir.path("d/f"), dir.path("d/g")).unwrap();
    dir.catch_up();
    assert_eq!((dir.ino("d/g").await, dir.find("d/f").await), (ino, None));

    use NoticeKind::*;
    let expected = [("f", Modified), ("f", Attributes), ("f", Removed), ("g", Created)];
    assert_eq!(story(&mut notices), expected.map(|(name, kind)| (name.into(), kind)));
}

#[tokio::test]
async fn our_own_changes_are_not_announced() {
    let dir = Exported::new(&["d/old", "e/"]).await;
    let (ino, _, mut notices) = (dir.ino("d/old").await, dir.ino("e").await, dir.fs.notices().unwrap());
    dir.write(ino, WritePosition::End, "more").await.unwrap();
    dir.set("d/old", SetAttr::new().mode(Mode::new(0o600)).mtime(Timestamp::new(1, 0))).await.unwrap();
    dir.set_xattr("d", "user.a", "b").await;
    dir.make("d/sub", NewFile::new(FileType::Dir, Mode::new(0o777))).await.unwrap();
    dir.put("d/sub/empty", "").await;
    dir.put("d/new", "text").await;
    dir.put("d/new", "again").await;
    dir.rename("d/new", "d/old").await.unwrap();
    dir.rename("d/sub", "e/sub").await.unwrap();
    dir.exchange("d/old", "e/sub").await.unwrap();
    dir.remove("d/old/empty").await.unwrap();
    dir.remove("d/old").await.unwrap();
    dir.catch_up();
    assert!(dir.find("e/sub").await.unwrap().leasable);
    // A child process of another test may have put off the close of a file that was written.
    assert_eq!(story(&mut notices), []);
}

#[tokio::test]
async fn edits_on_the_host_in_the_midst_of_a_change_of_ours_are_announced() {
    let dir = Exported::new(&["f"]).await;
    let (ino, mut notices) = (dir.ino("f").await, dir.fs.notices().unwrap());
    let window = Window::open(&dir.host.tree, &Change::Update { ino, update: Update::default() });
    window.expect_on(ino, ReadFlags::MODIFY | ReadFlags::ATTRIB);
    fs::write(dir.path("f"), "theirs").unwrap();
    drop(window);
    let recalls_it = |notice: &Notice| matches!(notice, Notice::Files(inos) if inos.contains(&ino));
    eventually("the write is announced", async || drain(&mut notices).iter().any(recalls_it)).await;

    let window = Window::open(&dir.host.tree, &Change::Remove { at: dir.slot("f").await });
    window.expect_once_at(dir.fs.root(), Name::new(b"f").unwrap(), ReadFlags::DELETE);
    fs::remove_file(dir.path("f")).unwrap();
    fs::create_dir(dir.path("f")).unwrap();
    fs::remove_dir(dir.path("f")).unwrap();
    drop(window);
    assert_eq!(story(&mut notices), [("f".into(), NoticeKind::Created), ("f".into(), NoticeKind::Removed)]);
}

#[tokio::test]
async fn a_file_with_several_names_is_not_cached() {
    let dir = Exported::new(&["f"]).await;
    let (ino, mut notices) = (dir.ino("f").await, dir.fs.notices().unwrap());
    dir.link("f", "g").await;
    assert!(drain(&mut notices).iter().any(|notice| matches!(notice, Notice::Files(inos) if inos.contains(&ino))));
    fs::rename(dir.path("g"), dir.folder.path().join("outside")).unwrap();
    dir.catch_up();
    assert!(!dir.find("f").await.unwrap().leasable);
    fs::write(dir.folder.path().join("outside"), "from outside").unwrap();
    assert_eq!(dir.attr("f").await.size, 12);
}

#[tokio::test]
async fn with_no_watch_left_a_directory_is_not_cached() {
    let dir = Exported::with(&["a/f", "b/c/f"], HostOptions { watches: Some(2), known_files: None }).await;
    assert!(dir.find("a/f").await.unwrap().leasable);
    for path in ["b", "b/c", "b/c/f"] {
        assert!(!dir.find(path).await.unwrap().leasable, "{path}");
    }
    assert!(dir.find("b/c/g").await.is_none());
    fs::rename(dir.path("b/c/f"), dir.path("b/c/g")).unwrap();
    assert!(dir.find("b/c/f").await.is_none() && dir.find("b/c/g").await.is_some());
    assert!(!dir.fs.observe(dir.fs.root()).await.unwrap().complete);
}

#[tokio::test]
async fn after_the_queue_overflows_nothing_is_stale() {
    let dir = Exported::new(&["d/f", "a", "b"]).await;
    let mut notices = dir.fs.notices().unwrap();
    assert!(dir.find("d/f").await.is_some() && dir.find("d/g").await.is_none());
    {
        let _not_reading = dir.host.tree.pumping.lock();
        let queue: usize =
            fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap().trim().parse().unwrap();
        let files = ["a", "b"].map(|name| fs::File::create(dir.path(name)).unwrap());
        files.iter().cycle().take(queue + 1).for_each(|mut file| file.write_all(b".").unwrap());
        fs::rename(dir.path("d/f"), dir.path("d/g")).unwrap();
    }
    dir.catch_up();
    assert!(drain(&mut notices).iter().any(|notice| matches!(notice, Notice::Everything)));
    assert!(dir.find("d/f").await.is_none() && dir.find("d/g").await.unwrap().leasable);
    fs::remove_file(dir.path("d/g")).unwrap();
    dir.catch_up();
    assert!(dir.find("d/g").await.is_none());
}

#[tokio::test]
async fn an_observed_tree_tells_of_directories_that_nobody_has_looked_at() {
    let dir = Exported::new(&["d/deep/down/"]).await;
    let observation = dir.fs.observe(dir.ino("d").await).await.unwrap();
    let (mut notices, mut told) = (dir.fs.notices().unwrap(), Vec::new());
    assert!(observation.complete);
    plant(&dir.path(""), &["d/deep/down/first", "d/new/newer/second"]);
    eventually("all four are announced", async || {
        told.extend(story(&mut notices));
        ["first", "new", "newer", "second"].iter().all(|name| told.contains(&(name.to_string(), NoticeKind::Created)))
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn whatever_the_host_does_during_lookups_the_caches_end_up_true() {
    let names = ["a", "b", "a/a", "a/b", "b/a", "b/b", "a/a/a", "a/b/a", "b/a/b"];
    for seed in 0..30 {
        let (dir, mut random) = (Exported::new(&[]).await, StdRng::seed_from_u64(seed));
        let reader = dir.driver.clone();
        let reading = tokio::spawn(async move {
            for path in names.iter().cycle() {
                reader.find(path).await;
                tokio::task::yield_now().await;
            }
        });
        for round in 0..300 {
            let mut pick = || dir.path(names[random.random_range(0..names.len())]);
            let (one, other, away) = (pick(), pick(), dir.folder.path().join("away"));
            let _ = match random.random_range(0..7) {
                0 | 1 => fs::create_dir(one),
                2 => fs::write(one, vec![0; round]),
                3 => fs::remove_file(&one).or_else(|_| fs::remove_dir_all(&one)),
                4 => fs::rename(one, other),
                5 => fs::rename(&one, &away).or_else(|_| fs::rename(&away, &one)),
                _ => renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE).map_err(Into::into),
            };
            if round % 10 == 0 {
                dir.catch_up();
                for path in names {
                    let seen = dir.entry(path).await.unwrap().found().map(|file| (file.attr.size, file.attr.mtime));
                    let real =
                        fs::metadata(dir.path(path)).ok().map(|file| (file.len(), file.modified().unwrap().into()));
                    assert_eq!(seen, real, "seed {seed}, round {round}, {path}");
                }
            }
        }
        reading.abort();
    }
}
