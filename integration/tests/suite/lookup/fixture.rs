//! One tree with something for every rule.

use std::fmt::Debug;

use farwalk_client::{Client, Credentials, Errno, FileType, Mode, NewNode, Result, SetAttr};
use farwalk_integration::TestServer;

pub(super) const ALICE: Credentials = Credentials::new(1001, 1001);
pub(super) const BOB: Credentials = Credentials::new(1002, 1002);

/// The export `thawed` is there to fill the volume that `main` mounts read-only.
const CONFIG: &str = r#"
[export.main]
mounts = [
  { at = "/", volume = "root" },
  { at = "/mnt", volume = "other" },
  { at = "/ro", volume = "frozen", read_only = true },
]
[export.thawed]
mounts = [{ at = "/", volume = "frozen" }]
[export.linux]
mounts = [{ at = "/", volume = "root" }]
max_path = 4095
max_links = 40
"#;

/// Each with its mode and owner. Directories end in a slash.
const FILES: &[(&str, u32, u32)] = &[
    ("/dir/", 0o755, 0),
    ("/dir/sub/", 0o755, 0),
    ("/dir/file", 0o644, 0),
    ("/file", 0o644, 0),
    ("/open/", 0o777, 0),
    ("/open/file", 0o644, 0),
    ("/open/shared", 0o666, 0),
    ("/shut/", 0o766, 0),
    ("/shut/file", 0o666, 0),
    ("/blind/", 0o711, 0),
    ("/blind/file", 0o600, 0),
    ("/tmp/", 0o1777, 0),
    ("/tmp/alices", 0o666, 1001),
    ("/bobs/", 0o1777, 1002),
    ("/bobs/alices", 0o600, 1001),
    ("/guarded/", 0o1755, 0),
    ("/guarded/file", 0o644, 0),
    ("/mnt/dir/", 0o755, 0),
    ("/mnt/file", 0o644, 0),
    ("/jail/", 0o755, 0),
    ("/jail/dir/", 0o755, 0),
    ("/jail/file", 0o644, 0),
    ("/emul/", 0o755, 0),
    ("/emul/dir/", 0o755, 0),
    ("/emul/dir/only", 0o644, 0),
    ("/emul/file", 0o644, 0),
    ("/emul/open", 0o644, 0),
    ("/chain/", 0o755, 0),
    ("/chain/0", 0o644, 0),
];

const LINKS: &[(&str, &str)] = &[
    ("/to-file", "dir/file"),
    ("/to-dir", "dir/sub"),
    ("/to-root", "/"),
    ("/to-shut", "shut/file"),
    ("/to-mnt", "mnt/dir"),
    ("/file-slash", "file/"),
    ("/dangling", "open/new"),
    ("/loop", "loop"),
    ("/dir/absolute", "/file"),
    ("/jail/absolute", "/file"),
    ("/jail/up", "../../file"),
    ("/emul/absolute", "/file"),
    ("/emul/to-root", "/"),
    ("/emul/to-file", "/mnt/file"),
    ("/emul/tmp", "tmp"),
];

pub(super) async fn connect(server: &TestServer, export: &str) -> Client {
    server.builder().export(export).cache_bytes(0).connect().await.unwrap()
}

pub(super) async fn connect_cached(server: &TestServer, export: &str) -> Client {
    server.builder().export(export).connect().await.unwrap()
}

/// Also `/chain/N`, which leads to `/chain/0` through N links; `/long`, a link of 4095 bytes to
/// `/file`; and the whiteout `/open/white`.
pub(super) async fn start() -> TestServer {
    let server = TestServer::with_config(CONFIG).await;
    let client = connect(&server, "main").await;
    client.set_attributes("/", &SetAttr::new().uid(0).gid(0)).await.unwrap();
    for (path, mode, owner) in FILES {
        let new = NewNode::new(if path.ends_with('/') { FileType::Dir } else { FileType::File });
        client.make(*path, new.mode(Mode::new(*mode)).attributes(SetAttr::new().uid(*owner))).await.unwrap();
    }
    for (path, target) in LINKS {
        client.symlink(target, *path).await.unwrap();
    }
    let chain = (1..=41).map(|link| client.symlink((link - 1).to_string(), format!("/chain/{link}")));
    futures::future::try_join_all(chain).await.unwrap();
    client.symlink(format!("{}file", "/".repeat(4091)), "/long").await.unwrap();
    client.make_whiteout("/open/white").await.unwrap();
    connect(&server, "thawed").await.write("/file", "frozen").await.unwrap();
    server
}

#[track_caller]
pub(super) fn errno<T: Debug>(result: Result<T>) -> Errno {
    result.unwrap_err().errno()
}
