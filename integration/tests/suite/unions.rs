//! Volumes over a base, end to end.

use std::fs;

use farwalk_client::{Errno, OpenOptions};
use farwalk_integration::{TestServer, eventually};
use farwalk_server::Config;

use crate::host_directories::{census, folder_with, names};

const TWO_VIEWS: &str = r#"export.e.mounts = [
    { at = "/", volume = "root" },
    { at = "/one", volume = "one", over = { host = "base" } },
    { at = "/two", volume = "two", over = { host = "base" } },
    { at = "/base", host = "base" },
]"#;

#[tokio::test(flavor = "multi_thread")]
async fn each_union_has_its_own_view_of_a_base_that_is_never_written() {
    let folder = folder_with(&["base/src/a", "base/src/b", "base/doc/deep/c"]);
    let base = folder.path().join("base");
    let (before, mut server) = (census(&base), TestServer::in_folder(folder, TWO_VIEWS).await);
    let (writer, reader) = (server.client().await, server.client().await);
    let original = reader.metadata("/one/src/a").await.unwrap();
    assert_eq!(reader.read("/one/src/a").await.unwrap(), "base/src/a");

    writer.append("/one/src/a", "!").await.unwrap();
    writer.remove_dir_all("/one/doc").await.unwrap();
    writer.rename("/two/src/b", "/two/doc/b").await.unwrap();
    assert_eq!(writer.rename("/two/src", "/two/source").await.unwrap_err().errno(), Errno::EXDEV);
    for _ in ["before a restart", "after it"] {
        assert_eq!(reader.read(&original).await.unwrap(), "base/src/a!");
        assert_eq!(reader.metadata("/one/src/a").await.unwrap().attr().ino, original.attr().ino);
        assert_eq!(reader.read("/two/src/a").await.unwrap(), "base/src/a");
        assert_eq!(names(&reader, "/one").await, ["src"]);
        assert_eq!(names(&reader, "/two/doc").await, ["b", "deep"]);
        server.restart().await;
    }
    server.stop_and_fsck().await;
    assert_eq!(census(&base), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_client_that_makes_or_removes_a_whiteout_caches_the_truth() {
    let server = TestServer::in_folder(folder_with(&["base/f"]), TWO_VIEWS).await;
    let client = server.client().await;
    assert_eq!(names(&client, "/one").await, ["f"]);
    client.remove_file("/one/f").await.unwrap();
    assert!(client.metadata("/one/f").await.unwrap_err().is_whiteout());
    client.remove_whiteout("/one/f").await.unwrap();
    assert_eq!(client.read("/one/f").await.unwrap(), "base/f");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_that_is_open_for_reading_follows_its_copy_and_outlives_its_name() {
    let server = TestServer::in_folder(folder_with(&["base/f", "base/g"]), TWO_VIEWS).await;
    let (reader, writer) = (server.client().await, server.client().await);
    let open = async |path| OpenOptions::new().read().open(&reader, path).await.unwrap();
    let (f, g) = (open("/one/f").await, open("/one/g").await);
    writer.write("/one/f", "rewritten").await.unwrap();
    writer.remove_file("/one/g").await.unwrap();
    assert_eq!(
        (f.read_at(0, 99).await.unwrap(), g.read_at(0, 99).await.unwrap()),
        ("rewritten".into(), "base/g".into())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn edits_to_a_host_base_reach_the_caches_of_a_unions_clients() {
    let server = TestServer::in_folder(folder_with(&["base/d/f"]), TWO_VIEWS).await;
    let client = server.client().await;
    client.write("/one/d/ours", "").await.unwrap();
    assert_eq!((names(&client, "/one/d").await.len(), client.read("/one/d/f").await.unwrap()), (2, "base/d/f".into()));
    fs::write(server.folder().join("base/d/f"), "on the host").unwrap();
    eventually("the host's edit shows", async || client.read("/one/d/f").await.unwrap() == "on the host").await;
    client.write("/base/d/new", "").await.unwrap();
    eventually("the other mount's shows", async || names(&client, "/one/d").await == ["f", "new", "ours"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_volume_that_was_filled_becomes_a_base() {
    let mut server = TestServer::with_config(r#"export.e.mounts = [{ at = "/", volume = "base" }]"#).await;
    let filler = server.client().await;
    filler.write("/f", "original").await.unwrap();
    filler.close().await;
    let layered = r#"export.e.mounts = [
        { at = "/", volume = "edits", over = { volume = "base" } },
        { at = "/pristine", volume = "base", read_only = true },
    ]"#;
    fs::write(server.folder().join("farwalk.toml"), layered).unwrap();
    server.restart().await;
    let client = server.client().await;
    client.append("/f", "!").await.unwrap();
    assert_eq!(
        (client.read("/f").await.unwrap(), client.read("/pristine/f").await.unwrap()),
        ("original!".into(), "original".into())
    );
    server.stop_and_fsck().await;
}

#[test]
fn a_configuration_that_would_disturb_a_layer_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let union = r#"volume = "edits", over = { volume = "base" }"#;
    for (other, complaint) in [
        (union, None),
        (r#"volume = "more", over = { volume = "base" }"#, None),
        (r#"volume = "base""#, Some("is the base of the union on line 1")),
        (r#"volume = "edits", read_only = true"#, Some("volume edits holds the changes of")),
        (r#"volume = "edits", over = { host = "." }"#, Some("volume edits holds the changes of")),
        (r#"volume = "more", over = { volume = "edits" }"#, Some("volume edits holds the changes of")),
        (r#"volume = "base", over = { host = "." }"#, Some("volume base holds the changes of")),
        (r#"volume = "own", over = { volume = "own" }"#, Some("mount cycle")),
    ] {
        let text = format!("export.a.mounts = [{{ at = '/', {union} }}]\nexport.b.mounts = [{{ at = '/', {other} }}]");
        fs::write(folder.path().join("farwalk.toml"), text).unwrap();
        match (Config::from_file(folder.path().join("farwalk.toml")), complaint) {
            (Ok(_), None) => {}
            (Err(error), Some(complaint)) => assert!(error.to_string().contains(complaint), "{other}: {error}"),
            (outcome, _) => panic!("{other}: {:?}", outcome.err()),
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_merged_directory_follows_a_rename_above_it_in_the_base() {
    let server = TestServer::in_folder(folder_with(&["base/src/sub/old"]), TWO_VIEWS).await;
    let (client, base) = (server.client().await, server.folder().join("base"));
    client.write("/one/src/sub/own", "").await.unwrap();
    assert_eq!(names(&client, "/one/src/sub").await, ["old", "own"]);
    fs::rename(base.join("src"), base.join("moved")).unwrap();
    eventually("the base's file is gone", async || names(&client, "/one/src/sub").await == ["own"]).await;
}
