//! Reloading certificates and rules while clients are at work.

use std::fs;

use farwalk_client::{Client, Errno, FileLock, Mode, OpenOptions};
use farwalk_integration::{ServerProcess, TestServer, eventually};
use farwalk_proto::v1;
use farwalk_server::Authority;
use rustix::process::Signal;

/// The term is so long that nothing here can be put down to its end.
fn export(rules: &str) -> String {
    let rules = format!("allow = [{{ name = 'admin', uid = 0 }}, {rules}]");
    format!("lease_ms = 60000\n[export.main]\nmounts = [{{ at = '/', volume = 'main' }}]\n{rules}")
}

async fn reload(server: &TestServer, rules: &str) {
    server.reload(&format!("{}\n{}", TestServer::TLS, export(rules))).await.unwrap();
}

async fn connect(server: &TestServer, name: &str) -> Client {
    server.certified(name).cache_bytes(0).connect().await.unwrap()
}

#[tokio::test]
async fn a_withdrawn_client_loses_its_session_its_locks_and_its_watch() {
    let server = TestServer::with_tls(&export("{ name = 'guest', uid = 0 }")).await;
    let (admin, guest) = (connect(&server, "admin").await, connect(&server, "guest").await);
    let (kept, lost) = (admin.create("/kept").await.unwrap(), guest.create("/lost").await.unwrap());
    kept.lock(FileLock::exclusive()).await.unwrap();
    lost.lock(FileLock::exclusive()).await.unwrap();
    let (mut watch, wire) = (guest.watch("/").await.unwrap(), server.certified_wire("guest"));
    let mut stream = wire.session(v1::Hello::default()).await.unwrap();

    reload(&server, "{ name = 'newcomer', uid = 0 }").await;
    assert!(stream.call(v1::LookupRequest { path: "/".into(), ..Default::default() }).await.is_err());
    admin.write("/after", "").await.unwrap();
    assert_eq!(watch.next_event().await.unwrap_err().errno(), Errno::EKEYREJECTED);
    assert_eq!(guest.metadata("/").await.unwrap_err().errno(), Errno::EKEYREJECTED);

    let newcomer = connect(&server, "newcomer").await;
    let (freed, held) = (newcomer.open("/lost").await.unwrap(), newcomer.open("/kept").await.unwrap());
    tokio::time::timeout(std::time::Duration::from_secs(30), freed.lock(FileLock::exclusive())).await.unwrap().unwrap();
    assert!(held.conflicting_lock(FileLock::exclusive()).await.unwrap().is_some(), "the others keep what they have");
}

#[tokio::test]
async fn an_open_file_does_not_keep_the_rights_of_an_old_rule() {
    let server = TestServer::with_tls(&export("{ name = 'guest', uid = 0 }")).await;
    let (admin, guest) = (connect(&server, "admin").await, connect(&server, "guest").await);
    admin.write("/secret", "for root").await.unwrap();
    admin.set_permissions("/secret", Mode::new(0o600)).await.unwrap();
    let file = OpenOptions::new().read().open(&guest, "/secret").await.unwrap();

    reload(&server, "{ name = 'guest', uid = 7 }").await;
    assert_eq!(file.read_at(0, 100).await.unwrap_err().errno(), Errno::EACCES);
    assert_eq!(guest.user().await.unwrap().uid(), 7);
}

#[tokio::test]
async fn replacing_the_ca_shuts_out_its_clients_until_they_have_new_certificates() {
    let server = TestServer::with_tls(&export("")).await;
    let client = connect(&server, "admin").await;
    let new = Authority::create(server.folder().join("new")).unwrap();
    fs::copy(server.folder().join("new/ca.pem"), server.folder().join("tls/ca.pem")).unwrap();
    reload(&server, "").await;
    assert_eq!(client.metadata("/").await.unwrap_err().errno(), Errno::EKEYREJECTED);

    let renewed = new.certify_client("admin").unwrap();
    for file in ["client.pem", "client.key"] {
        fs::copy(renewed.join(file), server.credentials("admin").join(file)).unwrap();
    }
    client.metadata("/").await.unwrap();
}

#[tokio::test]
async fn tls_cannot_be_turned_off_by_a_reload() {
    let server = TestServer::with_tls(&export("")).await;
    assert!(server.reload(&export("")).await.unwrap_err().to_string().contains("needs a restart"));
    connect(&server, "admin").await;
}

#[tokio::test]
async fn sighup_reloads_and_a_bad_file_leaves_the_old_one_in_force() {
    let folder = tempfile::tempdir().unwrap();
    let (file, authority) = (folder.path().join("farwalk.toml"), Authority::create(folder.path().join("tls")).unwrap());
    authority.certify_server(&["127.0.0.1"]).unwrap();
    let write = |rules| fs::write(&file, format!("{}\n{}", TestServer::TLS, export(rules))).unwrap();
    write("{ name = 'guest', uid = 0 }");
    let mut server = ServerProcess::in_folder(folder, ["--config", "farwalk.toml", "--log-format", "json"]);
    let settings = authority.certify_client("guest").unwrap().join("client.toml");
    let guest = server.builder().cache_bytes(0).config_file(settings).unwrap().connect().await.unwrap();

    write("{ nmae = 'other', uid = 0 }");
    server.signal(Signal::HUP);
    eventually("it complains", async || server.log().contains("line 5: unknown key `nmae`")).await;
    guest.metadata("/").await.unwrap();

    write("");
    server.signal(Signal::HUP);
    eventually("it has reloaded", async || server.log().contains("\"reloaded\"")).await;
    assert_eq!(guest.metadata("/").await.unwrap_err().errno(), Errno::EKEYREJECTED);
    server.stop();
    for line in server.log().lines() {
        let entry: serde_json::Value = serde_json::from_str(line).unwrap();
        assert!(entry["timestamp"].is_string() && entry["level"].is_string() && entry["message"].is_string(), "{line}");
    }
}
