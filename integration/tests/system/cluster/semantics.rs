//! A volume on PostgreSQL and S3 behaves as a local file system does.

use farwalk_integration::{
    MountProcess, SharedStore, TestServer,
    oracle::{Form, compare_lookups, compare_operations, seeds},
    pjdfstest,
};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, PostgreSQL and SeaweedFS"]
async fn lookups_and_operations_agree_with_the_kernel() {
    let store = SharedStore::start().await;
    // Each run has a new volume.
    let serve = async |volume: String| {
        let export = format!("export.default.mounts = [{{ at = '/', volume = '{volume}' }}]");
        TestServer::with_config(&format!("{}{export}", store.toml())).await
    };
    for seed in seeds(2) {
        let mut server = serve(format!("lookups{seed}")).await;
        compare_lookups(&server.builder(), Form::Root, seed).await;
        server.stop().await;

        let mut server = serve(format!("operations{seed}")).await;
        compare_operations(&server.builder(), Form::Root, seed).await;
        server.stop_and_fsck().await;
    }
}

#[tokio::test]
#[ignore = "needs root, FUSE, pjdfstest, PostgreSQL and SeaweedFS"]
async fn pjdfstest_passes() {
    let store = SharedStore::start().await;
    let server = store.serve();
    pjdfstest(MountProcess::with_options(server.command(), &["--suid", "--dev"]).path());
}
