//! What operations cost, counted in the calls that the server gets.

use farwalk_integration::{MountProcess, TestServer, farwalk};

use super::Holder;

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
#[ignore = "needs root, FUSE and python3"]
async fn making_a_small_file_takes_two_round_trips() {
    let server = server().await;
    let mount = mount(&server);
    let mut holder = Holder::start(&mount);
    holder.run("os.mkdir('d')");
    let make = |number| {
        format!(
            "f = os.open('d/{number}', os.O_WRONLY | os.O_CREAT); os.write(f, bytes(5000)); os.write(f, b'end'); \
             os.fchmod(f, 0o640); os.fchown(f, 12, 34); os.utime(f, (56, 56)); \
             assert os.stat(f).st_size == 5003; os.close(f)"
        )
    };
    let mut costs: Vec<_> = (0..21).map(|number| calls(&server, || holder.run(&make(number)))).collect();
    // Data that waits for a second is sent by itself, as it may on a starved machine.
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
