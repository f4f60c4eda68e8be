//! Who owns an export, and what the others do about it.

use std::time::Duration;

use farwalk_client::{FileLock, OpenOptions};
use farwalk_integration::{Relay, ServerProcess, SharedStore, TestServer, Wire, eventually};
use farwalk_proto::v1;
use futures::FutureExt;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::fleet::{EXPORTS, Fleet};

/// A plain gRPC client, which follows no redirect.
fn wire(server: &ServerProcess) -> Wire {
    Wire::plain(server.address()).token(&server.token_file()).export(EXPORTS[0])
}

fn stat(path: &'static str) -> v1::GetAttributesRequest {
    v1::GetAttributesRequest {
        target: Some(v1::Target { path: path.into(), ..Default::default() }),
        ..Default::default()
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and SeaweedFS"]
async fn exports_spread_over_the_servers_and_each_server_leads_to_the_owner() {
    let fleet = Fleet::start().await;
    for (index, server) in fleet.servers.iter().enumerate() {
        for export in EXPORTS {
            let client = server.builder().export(export).connect().await.unwrap();
            client.create_dir(format!("/{index}")).await.unwrap();
            assert_eq!(client.metadata("/").await.unwrap().size, index as u64 + 1);
            client.close().await;
        }
    }
    let owner = fleet.owner(EXPORTS[0]).unwrap();
    let (owner, other) = (&fleet.servers[owner], &fleet.servers[(owner + 1) % 3]);
    let redirected = wire(other).unary(stat("/")).await.unwrap_err();
    assert_eq!(redirected.redirect, owner.address().to_string());

    let printed = String::from_utf8(other.command().args(["status", "--json"]).output().unwrap().stdout).unwrap();
    let rows: Vec<Value> = printed.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let row =
        json!({ "server": owner.address(), "state": "up", "version": env!("CARGO_PKG_VERSION"), "exports": ["a"] });
    assert!(rows.len() == 3 && rows.contains(&row), "{printed}");
    let table = String::from_utf8(other.command().arg("status").output().unwrap().stdout).unwrap();
    let row = [&owner.address().to_string(), "up", env!("CARGO_PKG_VERSION"), "a"];
    assert!(table.lines().any(|line| line.split_whitespace().eq(row)), "{table}");
    assert!(other.command().arg("backup").output().unwrap().status.success());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and SeaweedFS"]
async fn a_server_that_was_paused_past_its_lease_answers_nothing_from_its_cache() {
    let fleet = Fleet::start().await;
    let client = fleet.builder(EXPORTS[0]).connect().await.unwrap();
    client.write("/file", "old").await.unwrap();
    let old = &fleet.servers[fleet.owner(EXPORTS[0]).unwrap()];
    let wire = wire(old);
    wire.unary(stat("/file")).await.unwrap();
    let mut session = wire.session(v1::Hello { client_id: vec![1; 16].into(), ..Default::default() }).await.unwrap();

    old.signal(Signal::STOP);
    client.remove_file("/file").await.unwrap();
    // The calls wait in the server's socket, and are the first things that it sees when it wakes.
    let waking = async {
        tokio::time::sleep(Duration::from_millis(200)).await;
        old.signal(Signal::CONT);
    };
    let (unary, streamed, ()) = tokio::join!(wire.unary(stat("/file")), session.call(stat("/file")), waking);
    assert_eq!([unary, streamed].map(|answer| answer.unwrap_err().errno()), [v1::Errno::Enotconn; 2]);
    fleet.until_even().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and SeaweedFS"]
async fn a_clients_lease_ends_with_its_servers() {
    let store = SharedStore::start().await;
    let link = Relay::to(store.postgres.address());
    let meta = farwalk_integration::PostgresServer::url_at(link.address(), SharedStore::NAME);
    let folder = tempfile::tempdir().unwrap();
    let exports = "export.a.mounts = [{ at = '/', volume = 'a' }]";
    let config = format!("meta = '{meta}'\nblobs = '{}'\nlease_ms = 60000\n{exports}", store.blobs());
    std::fs::write(folder.path().join("farwalk.toml"), config).unwrap();
    let server = ServerProcess::in_folder(folder, ["--config", "farwalk.toml"]);
    let (mut bare, caller) =
        (wire(&server).service(), v1::Caller { client_id: vec![1; 16].into(), ..Default::default() });
    let renew = || wire(&server).request(v1::RenewRequest { caller: Some(caller.clone()), ..Default::default() });
    assert!((1..6000).contains(&bare.renew(renew()).await.unwrap().into_inner().term_ms));

    link.refuse();
    let cut = std::time::Instant::now();
    while let (since, Ok(renewed)) = (cut.elapsed(), bare.renew(renew()).await) {
        assert!(since + Duration::from_millis(renewed.into_inner().term_ms.into()) < Duration::from_secs(6));
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    link.restore();
    eventually("the server serves again", async || bare.renew(renew()).await.is_ok()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and SeaweedFS"]
async fn a_lock_whose_holder_misses_the_takeover_is_reported_as_lost() {
    let store = SharedStore::start().await;
    let (mut first, folder) = (TestServer::with_config(&store.toml()).await, tempfile::tempdir().unwrap());
    std::fs::copy(first.token_file(), folder.path().join("token")).unwrap();
    let second = TestServer::in_folder(folder, &store.toml()).await;
    let link = Relay::to(second.address());
    link.refuse();
    let holder = first.builder().server(link.address().to_string()).connect().await.unwrap();
    let file = OpenOptions::new().write().create().open(&holder, "/file").await.unwrap();
    file.lock(FileLock::exclusive()).await.unwrap();

    first.stop().await;
    let rival = OpenOptions::new().write().open(&second.client().await, "/file").await.unwrap();
    rival.lock(FileLock::exclusive()).await.unwrap();
    link.restore();
    eventually("the holder is told", async || file.lock_lost().now_or_never().is_some()).await;
}
