//! Lookups and file operations on volumes, against the local kernel.

use farwalk_integration::{
    TestServer,
    oracle::{Form, compare_lookups, compare_operations, seeds},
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

async fn lookups(config: &str, form: Form, count: u64) {
    for seed in seeds(count) {
        let mut server = TestServer::with_config(config).await;
        compare_lookups(&server.builder(), form, seed).await;
        server.stop().await;
    }
}

async fn operations(config: &str, form: Form, count: u64) {
    for seed in seeds(count) {
        let mut server = TestServer::with_config(config).await;
        compare_operations(&server.builder(), form, seed).await;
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
