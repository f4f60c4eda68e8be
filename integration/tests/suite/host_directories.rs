//! Exported directories of the host, end to end.

use std::{
    collections::BTreeSet,
    fs,
    os::unix::fs::{MetadataExt, symlink},
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use farwalk_client::{Client, Credentials, Errno, Event, Mode, NewNode, OpenOptions, ScanOptions, Target};
use farwalk_integration::{ServerProcess, TestServer, eventually};
use rustix::fs::{CWD, RenameFlags, renameat_with};
use tempfile::TempDir;

const AT_THE_ROOT: &str = r#"export.e.mounts = [{ at = "/", host = "top" }]"#;

/// A folder with these files, each holding its own path. A path that ends in a slash is a directory.
pub(crate) fn folder_with(paths: &[&str]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for path in paths {
        let (dir, name) = path.rsplit_once('/').unwrap();
        fs::create_dir_all(folder.path().join(dir)).unwrap();
        if !name.is_empty() {
            fs::write(folder.path().join(path), path).unwrap();
        }
    }
    folder
}

/// Every path under `dir`, with its time of last change.
pub(crate) fn census(dir: &Path) -> BTreeSet<(PathBuf, i64, i64)> {
    let about = fs::symlink_metadata(dir).unwrap();
    let entries = about.is_dir().then(|| fs::read_dir(dir).unwrap()).into_iter().flatten();
    let below = entries.flat_map(|entry| census(&entry.unwrap().path()));
    below.chain([(dir.into(), about.ctime(), about.ctime_nsec())]).collect()
}

pub(crate) async fn names(client: &Client, dir: &str) -> Vec<String> {
    let (mut entries, mut names) = (client.read_dir(dir).await.unwrap(), Vec::new());
    while let Some(entry) = entries.next_entry().await.unwrap() {
        names.push(entry.file_name().to_str().unwrap().to_owned());
    }
    names
}

#[tokio::test(flavor = "multi_thread")]
async fn directories_mount_anywhere_and_links_resolve_inside_the_export() {
    let folder = folder_with(&["top/etc/passwd", "top/volume/", "tools/bin/cc"]);
    symlink("/etc/passwd", folder.path().join("tools/absolute")).unwrap();
    symlink("../../../../../etc/passwd", folder.path().join("tools/bin/relative")).unwrap();
    let config = r#"export.e.mounts = [
        { at = "/", host = "top" },
        { at = "/volume", volume = "v" },
        { at = "/volume/tools", host = "tools", read_only = true },
    ]"#;
    let server = TestServer::in_folder(folder, config).await;
    let client = server.client().await;
    for path in ["/volume/tools/absolute", "/volume/tools/bin/relative", "/volume/tools/../../etc/passwd"] {
        assert_eq!(client.read(path).await.unwrap(), "top/etc/passwd");
    }
    assert_eq!(client.write("/volume/tools/bin/cc", "").await.unwrap_err().errno(), Errno::EROFS);
    client.write("/volume/f", "in the volume").await.unwrap();
    assert_eq!(client.rename("/volume/f", "/f").await.unwrap_err().errno(), Errno::EXDEV);
    assert_eq!(fs::read_dir(server.folder().join("top/volume")).unwrap().count(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_warm_client_asks_nothing_until_the_host_makes_an_edit() {
    let server = TestServer::in_folder(folder_with(&["top/d/f", "top/d/old"]), AT_THE_ROOT).await;
    let (client, top) = (server.client().await, server.folder().join("top"));
    let look = async || {
        let (text, exists) = (client.read("/d/f").await.ok(), client.try_exists("/d/new").await.unwrap());
        (text.unwrap_or_default(), exists, names(&client, "/d").await.join(" "))
    };
    eventually("all is cached", async || {
        let calls = server.monitor().calls();
        look().await == ("top/d/f".into(), false, "f old".into()) && server.monitor().calls() == calls
    })
    .await;

    fs::write(top.join("d/f"), "edited").unwrap();
    eventually("the edit shows", async || look().await.0 == "edited").await;
    fs::rename(top.join("d/old"), top.join("d/new")).unwrap();
    eventually("the rename shows", async || look().await == ("edited".into(), true, "f new".into())).await;
    fs::rename(top.join("d"), top.join("e")).unwrap();
    eventually("the directory has gone", async || !client.try_exists("/d/f").await.unwrap()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn watch_reports_the_hosts_edits_anywhere_below_and_a_clients_only_once() {
    let config = r#"export.e.mounts = [{ at = "/", volume = "v" }, { at = "/host", host = "top" }]"#;
    let server = TestServer::in_folder(folder_with(&["top/never/seen/f"]), config).await;
    let (client, seen) = (server.uncached_client().await, server.folder().join("top/never/seen"));
    let mut watch = client.watch("/").await.unwrap();
    let mut next = async || tokio::time::timeout(Duration::from_secs(60), watch.next_event()).await.unwrap().unwrap();

    fs::remove_file(seen.join("f")).unwrap();
    assert_eq!(next().await, Event::Removed("host/never/seen/f".into()));
    client.create_dir("/host/ours").await.unwrap();
    assert_eq!(next().await, Event::Created("host/ours".into()));
    fs::create_dir_all(seen.join("a/b")).unwrap();
    assert_eq!(next().await, Event::Created("host/never/seen/a".into()));
    assert_eq!(next().await, Event::Created("host/never/seen/a/b".into()));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_open_file_and_a_working_directory_outlast_a_restart_and_a_rename() {
    let mut server = TestServer::in_folder(folder_with(&["top/a/b/f", "top/c/"]), AT_THE_ROOT).await;
    let (client, top) = (server.client().await, server.folder().join("top"));
    let inside = client.with_current_dir("/a/b").await.unwrap();
    let file = OpenOptions::new().write().open(&inside, "f").await.unwrap();
    server.stop().await;
    fs::rename(top.join("a/b"), top.join("c/moved")).unwrap();
    server.resume().await;

    file.write_at(0, b"WRITTEN").await.unwrap();
    file.close().await.unwrap();
    inside.write("../beside", "").await.unwrap();
    assert_eq!(fs::read_to_string(top.join("c/moved/f")).unwrap(), "WRITTEN/f");
    assert!(top.join("c/beside").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn no_request_gets_outside_while_the_host_swaps_a_directory_for_a_link() {
    let folder = folder_with(&["top/d/f", "top/d/sub/f", "outside/f", "outside/sub/f", "outside/secret"]);
    let (top, outside) = (folder.path().join("top"), folder.path().join("outside"));
    symlink(&outside, top.join("link")).unwrap();
    symlink(outside.join("f"), top.join("d/link")).unwrap();
    let (before, server) = (census(&outside), TestServer::in_folder(folder, AT_THE_ROOT).await);
    let clients = [server.client().await, server.uncached_client().await];
    let dir = clients[0].metadata("/d").await.unwrap();

    let done = Arc::new(AtomicBool::new(false));
    let swapper = std::thread::spawn({
        let (done, inner) = (Arc::downgrade(&done), fs::File::open(top.join("d")).unwrap());
        move || {
            while done.upgrade().is_some_and(|done| !done.load(Relaxed)) {
                renameat_with(CWD, top.join("d"), CWD, top.join("link"), RenameFlags::EXCHANGE).unwrap();
                let _ = renameat_with(&inner, "f", &inner, "link", RenameFlags::EXCHANGE);
            }
        }
    });
    let (mut rounds, mut reads, mut writes) = (0, 0, 0);
    while rounds < 40 || reads < 20 || writes < 20 {
        assert!(rounds < 1000, "only {reads} reads and {writes} writes got through");
        let client = &clients[rounds % 2];
        let at = |path: &str| if rounds % 4 < 2 { Target::from(format!("/d/{path}")) } else { Target::at(&dir, path) };
        for path in ["f", "sub/f", "secret"] {
            if let Ok(text) = client.read(at(path)).await {
                assert!(text.starts_with(b"top/"), "{text:?} was read");
                reads += 1;
            }
        }
        if let Ok(mut scan) = client.scan(at("."), &ScanOptions::new()).await {
            while let Ok(Some(entry)) = scan.next_entry().await {
                assert_ne!(entry.file_name(), "secret");
            }
        }
        let changes = [
            client.append(at("f"), ".").await.is_ok(),
            client.set_permissions(at("f"), Mode::new(0o640)).await.is_ok(),
            client.make(at("sub/new"), NewNode::file("top/").replace()).await.is_ok(),
            client.rename(at("sub/new"), at("new")).await.is_ok(),
            client.remove_file(at("secret")).await.is_ok(),
        ];
        writes += changes.into_iter().filter(|made| *made).count();
        rounds += 1;
    }
    done.store(true, Relaxed);
    swapper.join().unwrap();
    assert_eq!(census(&outside), before);
}

#[test]
fn with_256_descriptors_find_lists_usr_as_the_local_find_does() {
    let arguments = ["/usr", "--read-only", "--data", "data"];
    let server = ServerProcess::under(&["prlimit", "--nofile=256:256"], tempfile::tempdir().unwrap(), arguments);
    let paths = |command: &mut Command| {
        let output = command.output().unwrap().stdout;
        output.split(|byte| *byte == 0).map(|path| path.escape_ascii().to_string()).collect::<BTreeSet<_>>()
    };
    let ours = paths(server.command().args(["find", ".", "-print0"]));
    let local = paths(Command::new("find").current_dir("/usr").args([".", "-print0"]));
    assert!(local.len() > 1000);
    assert_eq!(ours.symmetric_difference(&local).take(10).collect::<Vec<_>>(), [""; 0], "{}", server.log());
}

#[tokio::test(flavor = "multi_thread")]
async fn with_256_descriptors_a_thousand_files_can_be_open() {
    let paths: Vec<_> = (0..1000).map(|index| format!("top/{index}")).collect();
    let folder = folder_with(&paths.iter().map(String::as_str).collect::<Vec<_>>());
    let server = ServerProcess::under(&["prlimit", "--nofile=256:256"], folder, ["top", "--data", "data"]);
    let client = server.builder().cache_bytes(0).connect().await.unwrap();
    let open = async |index| OpenOptions::new().read().write().open(&client, format!("/{index}")).await.unwrap();
    let files = futures::future::join_all((0..1000).map(open)).await;
    client.remove_file("/999").await.unwrap();
    for (file, path) in files.iter().zip(paths) {
        assert_eq!(file.read_at(0, 99).await.unwrap(), path);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, to become another user"]
async fn an_ordinary_user_serves_a_directory() {
    let folder = folder_with(&["top/a/b/f", "top/c/"]);
    assert!(Command::new("chown").args(["-R", "4321:4321"]).arg(folder.path()).status().unwrap().success());
    let top = folder.path().join("top");
    fs::write(top.join("roots"), "").unwrap();
    let become_user = ["setpriv", "--reuid=4321", "--regid=4321", "--clear-groups"];
    let mut server = ServerProcess::under(&become_user, folder, ["top"]);
    let client = server.builder().user(Credentials::new(4321, 4321)).connect().await.unwrap();

    let object = OpenOptions::new().write().create_new().mode(Mode::new(0o444)).open(&client, "/object").await.unwrap();
    for offset in [0, 4] {
        object.write_at(offset, b"data").await.unwrap();
        object.sync_all().await.unwrap();
    }
    let made = fs::metadata(top.join("object")).unwrap();
    assert_eq!((made.uid(), made.mode(), made.len()), (4321, 0o100444, 8));

    let as_root = client.as_user(Credentials::ROOT);
    assert_eq!(as_root.write("/roots", "no").await.unwrap_err().errno(), Errno::EACCES);
    assert_eq!(as_root.create_dir("/made").await.unwrap().attr().uid, 4321);

    let file = client.metadata("/a/b/f").await.unwrap();
    server.kill();
    fs::rename(top.join("a/b"), top.join("c/moved")).unwrap();
    server.resume();
    let newcomer = server.builder().connect().await.unwrap();
    assert_eq!(newcomer.read(&file).await.unwrap(), "top/a/b/f");
    assert_eq!(names(&newcomer, "/").await, ["a", "c", "made", "object", "roots"]);
}

#[tokio::test]
async fn what_cannot_be_exported_is_named() {
    let folder = folder_with(&["top/file"]);
    for (path, cause) in [("none", "No such file"), ("top/file", "Not a directory"), ("/proc/self", "/proc")] {
        let config = farwalk_server::Config::default().directory(folder.path().join(path));
        let config = config.data(folder.path().join("data")).token_file(folder.path().join("token"));
        let error = farwalk_server::Server::bind(config.listen(([127, 0, 0, 1], 0).into())).await.err().unwrap();
        assert!(error.to_string().contains("cannot export /") && error.to_string().contains(cause), "{error}");
    }
}
