//! Lookups and file operations on each kind of file system, against the local kernel.

use farwalk_integration::{
    TestServer,
    oracle::{Backing, Form, Trial, compare_lookups, compare_operations, seeds},
};

/// The mount points have the oracle's names, so that random paths meet them.
const MOUNTS: &str = r#"
[export.default]
mounts = [
  { at = "/", volume = "root" },
  { at = "/a", volume = "outer" },
  { at = "/a/b/c", volume = "inner" },
  { at = "/b/d", volume = "frozen", read_only = true },
]
"#;

const HOST: &str = r#"export.default.mounts = [{ at = "/", host = "top" }]"#;
const UNION: &str = r#"export.default.mounts = [{ at = "/", volume = "edits", over = { host = "top" } }]"#;
const UNION_OF_VOLUMES: &str =
    r#"export.default.mounts = [{ at = "/", volume = "edits", over = { volume = "default" } }]"#;

/// The base of a union gets a random tree first, through an export of its own.
async fn start(config: &str, form: Form, seed: u64) -> (TestServer, Trial) {
    let (first, first_backing, backing) = match config {
        UNION => (HOST, Backing::Host, Backing::Union),
        UNION_OF_VOLUMES => ("", Backing::Volume, Backing::Union),
        HOST => (HOST, Backing::Host, Backing::Host),
        _ => (config, Backing::Volume, Backing::Volume),
    };
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("top")).unwrap();
    let mut server = TestServer::in_folder(folder, first).await;
    if backing == Backing::Union {
        compare_operations(&server.builder(), Trial(first_backing, form), !seed).await;
        std::fs::write(server.folder().join("farwalk.toml"), config).unwrap();
        server.restart().await;
    }
    (server, Trial(backing, form))
}

async fn lookups(config: &str, form: Form, count: u64) {
    for seed in seeds(count) {
        let (mut server, trial) = start(config, form, seed).await;
        compare_lookups(&server.builder(), trial, seed).await;
        server.stop().await;
    }
}

async fn operations(config: &str, form: Form, count: u64) {
    for seed in seeds(count) {
        let (mut server, trial) = start(config, form, seed).await;
        compare_operations(&server.builder(), trial, seed).await;
        server.stop_and_fsck().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn lookups_by_one_user_agree_with_the_kernel() {
    lookups("", Form::Unprivileged, 4).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root"]
async fn lookups_by_several_users_across_mounts_agree_with_the_kernel() {
    lookups(MOUNTS, Form::Root, 6).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn operations_by_one_user_agree_with_the_kernel() {
    operations("", Form::Unprivileged, 4).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root"]
async fn operations_by_several_users_agree_with_the_kernel() {
    operations("", Form::Root, 6).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root"]
async fn operations_across_mounts_agree_with_the_kernel() {
    operations(MOUNTS, Form::Root, 3).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_user_of_a_host_directory_agrees_with_the_kernel() {
    lookups(HOST, Form::Unprivileged, 1).await;
    operations(HOST, Form::Unprivileged, 2).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root"]
async fn several_users_of_a_host_directory_agree_with_the_kernel() {
    lookups(HOST, Form::Root, 2).await;
    operations(HOST, Form::Root, 2).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_user_of_a_union_agrees_with_the_kernel() {
    lookups(UNION, Form::Unprivileged, 1).await;
    operations(UNION_OF_VOLUMES, Form::Unprivileged, 2).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root"]
async fn several_users_of_a_union_agree_with_the_kernel() {
    lookups(UNION, Form::Root, 2).await;
    operations(UNION, Form::Root, 2).await;
}
