//! What operations cost, counted in the calls that the server gets.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::{PermissionsExt, fchown},
    time::{Duration, SystemTime},
};

use farwalk_integration::{MountProcess, TestServer, farwalk};

/// A lease that lapsed on a loaded machine would cost calls too.
async fn server() -> TestServer {
    TestServer::with_config("lease_ms = 30000").await
}

fn mount(server: &TestServer) -> MountProcess {
    let mut command = farwalk(server.folder());
    command.env("FARWALK_SERVER", server.address().to_string()).env("FARWALK_TOKEN_FILE", server.token_file());
    MountProcess::start(command)
}

fn calls<T>(server: &TestServer, work: impl FnOnce() -> T) -> u64 {
    let before = server.monitor().calls();
    work();
    server.monitor().calls() - before
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and FUSE"]
async fn making_a_small_file_takes_two_round_trips() {
    let server = server().await;
    let mount = mount(&server);
    fs::create_dir(mount.join("d")).unwrap();
    let mut costs: Vec<_> = (0..21)
        .map(|number| {
            calls(&server, || {
                let mut file = File::create(mount.join(format!("d/{number}"))).unwrap();
                file.write_all(&[b'x'; 5000]).unwrap();
                file.write_all(b"end").unwrap();
                file.set_permissions(PermissionsExt::from_mode(0o640)).unwrap();
                fchown(&file, Some(12), Some(34)).unwrap();
                file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(56)).unwrap();
                assert_eq!(file.metadata().unwrap().len(), 5003);
            })
        })
        .collect();
    // Data that waits for a second is sent by itself, as it may when this thread is starved.
    costs.sort_unstable();
    assert_eq!(costs[18], 2, "{costs:?}");
    assert_eq!(self::mount(&server).shell("stat -c '%s %a %u %g %Y' d/* | uniq"), "5003 640 12 34 56");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and FUSE"]
async fn a_tree_is_read_in_few_round_trips_and_then_in_none() {
    let server = server().await;
    let client = server.uncached_client().await;
    for dir in 0..10 {
        client.create_dir_all(format!("/tree/{dir}/sub")).await.unwrap();
        client.symlink("0", format!("/tree/{dir}/link")).await.unwrap();
        let files = (0..20).map(|file| client.write(format!("/tree/{dir}/{file}"), "contents"));
        futures::future::try_join_all(files).await.unwrap();
    }
    let mount = mount(&server);
    let read_all = || mount.shell("ls -lR tree; cat tree/*/[0-9l]*; test ! -e tree/3/absent; : 3<> tree/0/0");
    let cold = calls(&server, read_all);
    assert!(cold <= 30, "{cold} calls for 231 files");
    assert_eq!(calls(&server, read_all), 0);
}
