//! Numbers, handles and listings.

use std::fs;

use farwalk_namei::Errno;

use super::Exported;
use crate::{HostOptions, driver::plant, host::locator::Locator};

/// A handle as a server that is not root can use it: with nothing for the kernel to open.
fn unprivileged(dir: &Exported, (ino, locator): &(farwalk_namei::Ino, Vec<u8>)) -> farwalk_namei::Result<()> {
    dir.host.tree.look_for(*ino, &Locator::decode(locator).unwrap())?.map(drop).ok_or(Errno::ESTALE.into())
}

#[tokio::test]
async fn handles_survive_a_restart_and_the_renames_made_meanwhile() {
    let paths = ["still/deep/f", "renamed/deep/f", "from/deep/f", "from/file", "from/dir/f"];
    for privileged in [true, false] {
        let (dir, mut handles) = (Exported::new(&paths).await, Vec::new());
        for path in paths {
            handles.push(dir.handle(path).await);
        }
        let fingerprint = dir.fs.fingerprint();
        let moves = [
            ("renamed", "other"),
            ("from/deep/f", "from/deep/g"),
            ("from/file", "still/deep/file"),
            ("from/dir", "dir"),
        ];
        let dir =
            dir.restart(|top| moves.iter().for_each(|(a, b)| fs::rename(top.join(a), top.join(b)).unwrap())).await;
        assert_eq!(dir.fs.fingerprint(), fingerprint);
        for (handle, path) in handles.iter().zip(paths) {
            if !privileged {
                unprivileged(&dir, handle).unwrap();
            }
            assert_eq!(dir.fs.revive(handle.0, &handle.1).await.unwrap().attr.ino, handle.0);
            assert_eq!(dir.text(handle.0).await, path);
        }
    }
}

#[tokio::test]
async fn a_number_follows_its_file_through_renames_on_the_host() {
    let dir = Exported::new(&["a/b/f", "unseen/deep/"]).await;
    let (b, f) = (dir.ino("a/b").await, dir.ino("a/b/f").await);
    fs::rename(dir.path("a/b"), dir.path("unseen/deep/c")).unwrap();
    assert_eq!(dir.text(f).await, "a/b/f");
    assert_eq!(dir.fs.vnode(b).await.unwrap().parent, dir.ino("unseen/deep").await);
}

#[tokio::test]
async fn a_handle_never_comes_to_mean_another_file() {
    let (dir, mut handles) = (Exported::new(&[]).await, Vec::new());
    for _ in 0..50 {
        fs::write(dir.path("f"), "").unwrap();
        dir.catch_up();
        handles.push(dir.handle("f").await);
        fs::remove_file(dir.path("f")).unwrap();
    }
    let dir = dir.restart(|top| fs::write(top.join("f"), "").unwrap()).await;
    for handle in &handles {
        assert_eq!(unprivileged(&dir, handle).unwrap_err().errno(), Errno::ESTALE);
        assert_eq!(dir.fs.revive(handle.0, &handle.1).await.unwrap_err().errno(), Errno::ESTALE);
    }
}

#[tokio::test]
async fn what_has_left_the_tree_is_out_of_reach_until_it_returns() {
    let dir = Exported::new(&["d/f"]).await;
    let (handles, outside) = ([dir.handle("d").await, dir.handle("d/f").await], dir.folder.path().join("d"));
    let _open = dir.fs.pin(handles[0].0).await.unwrap();
    fs::rename(dir.path("d"), &outside).unwrap();
    std::os::unix::fs::symlink(&outside, dir.path("d")).unwrap();
    assert_eq!(dir.fs.read(handles[1].0, 0, 9).await.unwrap_err().errno(), Errno::ESTALE);
    assert_eq!(dir.fs.list(handles[0].0, b"", 9).await.unwrap_err().errno(), Errno::ESTALE);

    let dir = dir.restart(|_| ()).await;
    for (ino, locator) in &handles {
        assert_eq!(dir.fs.revive(*ino, locator).await.unwrap_err().errno(), Errno::ESTALE);
    }
    fs::rename(&outside, dir.path("back")).unwrap();
    assert_eq!(dir.ino("back/f").await, handles[1].0);
    assert_eq!(dir.text(handles[1].0).await, "d/f");
}

#[tokio::test]
async fn any_bytes_as_a_locator_give_estale() {
    let dir = Exported::new(&["d/f"]).await;
    let (ino, locator) = dir.handle("d/f").await;
    let dir = dir.restart(|top| fs::remove_file(top.join("d/f")).unwrap()).await;
    for (index, bytes) in
        (0..locator.len()).map(|length| locator[..length].to_vec()).chain([vec![0x7f; 400]]).enumerate()
    {
        let other = farwalk_namei::Ino(ino.0 ^ index as u64);
        assert_eq!(dir.fs.revive(other, &bytes).await.unwrap_err().errno(), Errno::ESTALE);
    }
}

#[tokio::test]
async fn the_table_keeps_to_its_size_and_handles_outlast_it() {
    let paths: Vec<_> = (0..3000).map(|index| format!("{}/{}/{index}", index / 300, index / 30)).collect();
    let paths: Vec<_> = paths.iter().map(String::as_str).collect();
    let dir = Exported::with(&paths, HostOptions { known_files: Some(200), watches: None }).await;
    let (ino, locator) = dir.handle(paths[0]).await;
    assert!(dir.find("0/0/late").await.is_none());
    for path in &paths[30..] {
        assert_eq!(dir.read(path).await, *path);
        assert!(dir.find(&format!("{path}~")).await.is_none());
        assert!(dir.host.tree.table.read().files.len() < 400);
    }
    assert!(!dir.host.tree.table.read().files.contains_key(&ino));
    assert!(dir.host.tree.table.read().watches.len() < 40);

    plant(&dir.path(""), &["0/0/late"]);
    dir.fs.revive(ino, &locator).await.unwrap();
    assert_eq!((dir.text(ino).await, dir.read("0/0/late").await), (paths[0].into(), "0/0/late".into()));
}

#[tokio::test]
async fn a_listing_is_sorted_and_holds_while_the_directory_changes() {
    let mut names: Vec<_> = (0..500).map(|index| (index * 7919 % 1000).to_string()).collect();
    let dir = Exported::new(&names.iter().map(String::as_str).collect::<Vec<_>>()).await;
    names.sort();
    assert_eq!(dir.list("", 64).await, names);

    let (mut listed, mut after) = (Vec::new(), Vec::new());
    let doomed = names.pop().unwrap();
    while let page = dir.fs.list(dir.fs.root(), &after, 50).await.unwrap()
        && let Some(last) = page.last()
    {
        after = last.name.to_vec();
        listed.extend(page.iter().map(|entry| String::from_utf8(entry.name.to_vec()).unwrap()));
        for name in listed.iter().rev().take(50).chain([&doomed]) {
            let _ = fs::remove_file(dir.path(name));
        }
        dir.catch_up();
    }
    assert_eq!(listed, names);
    plant(&dir.path(""), &["new"]);
    assert_eq!(dir.list("", 64).await, ["new"]);
}

/// Unmounts on the way out of a failed test too.
struct Mounted(std::path::PathBuf);

impl Drop for Mounted {
    fn drop(&mut self) {
        rustix::mount::unmount(&self.0, rustix::mount::UnmountFlags::DETACH).unwrap();
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn mounts_inside_are_entered_and_noticed_but_proc_is_not_entered() {
    let dir = Exported::new(&["tmp/covered", "loop/", "proc/", "d/f"]).await;
    assert!(dir.find("tmp/covered").await.is_some());
    let mount = |arguments: &[&str]| {
        dir.run("mount", arguments);
        Mounted(dir.path(arguments[arguments.len() - 1]))
    };
    let _mounts = [
        mount(&["--bind", ".", "loop"]),
        mount(&["-t", "proc", "proc", "proc"]),
        mount(&["-t", "tmpfs", "none", "tmp"]),
    ];
    crate::driver::eventually("the mount is seen", async || dir.find("tmp/covered").await.is_none()).await;

    dir.mkdir("tmp/d").await;
    dir.put("tmp/d/f", "in memory").await;
    assert_eq!(dir.rename("tmp/d/f", "f").await.unwrap_err().errno(), Errno::EXDEV);
    assert_eq!(dir.list("proc", 9).await, [""; 0]);
    assert!(dir.find("proc/self").await.is_none());
    assert_ne!(dir.ino("loop/d").await, dir.ino("d").await);
    dir.put("loop/d/f", "by the other way").await;
    assert_eq!(dir.read("d/f").await, "by the other way");

    let (ino, locator) = dir.handle("tmp/d/f").await;
    let again = crate::HostDir::open(&dir.path(""), crate::Caches::new(1 << 20).into(), HostOptions::default()).await;
    assert_eq!(crate::FileSystem::revive(&*again.unwrap(), ino, &locator).await.unwrap().attr.size, 9);
}
