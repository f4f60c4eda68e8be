//! TLS: who gets in, as whom, and what the others are told.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use farwalk_client::{Builder, Client, Credentials, Errno, Event, Mode, Tls};
use farwalk_integration::{ServerProcess, TestServer, eventually, farwalk};
use farwalk_server::{Authority, Server};
use rcgen::{CertificateParams, DnType, Issuer, KeyPair};

const EXPORT: &str = r#"
[export.main]
mounts = [{ at = "/", volume = "main" }]
allow = [
  { name = "admin", uid = 0 },
  { name = "build", uid = 1001, gids = [100, 101] },
  { name = "host", asserts_users = true },
  { name = "trusted", asserts_users = true, squash_root = false },
  { name = "confined", uid = 0, root = "/jail" },
]
"#;

async fn assert_refused(builder: Builder, words: &str) {
    let error = builder.connect().await.err().unwrap();
    assert!(error.errno() == Errno::EKEYREJECTED && error.to_string().contains(words), "{error}");
}

/// Replaces `stem`'s certificate with one from the server's CA, as `adjust` would have it.
fn reissue(server: &TestServer, stem: &Path, name: &str, adjust: impl FnOnce(&mut CertificateParams)) {
    let read = |name| fs::read_to_string(server.folder().join(name)).unwrap();
    let issuer = Issuer::from_ca_cert_pem(&read("tls/ca.pem"), KeyPair::from_pem(&read("tls/ca.key")).unwrap());
    let (mut params, key) = (CertificateParams::new([name.into()]).unwrap(), KeyPair::generate().unwrap());
    params.distinguished_name.push(DnType::CommonName, "somebody");
    adjust(&mut params);
    fs::write(stem.with_extension("pem"), params.signed_by(&key, &issuer.unwrap()).unwrap().pem()).unwrap();
    fs::write(stem.with_extension("key"), key.serialize_pem()).unwrap();
}

fn expire(params: &mut CertificateParams) {
    params.not_after = rcgen::date_time_ymd(2020, 2, 3);
}

#[tokio::test]
async fn a_rule_decides_who_a_client_acts_as_whatever_it_claims() {
    let server = TestServer::with_tls(EXPORT).await;
    server.certified("admin").connect().await.unwrap().set_permissions("/", Mode::new(0o777)).await.unwrap();
    for (name, claim, owner) in [
        ("build", (0, 0), (1001, 100)),
        ("host", (5, 6), (5, 6)),
        ("host", (0, 0), (65534, 65534)),
        ("host", (5, 0), (5, 65534)),
        ("trusted", (0, 0), (0, 0)),
    ] {
        let client = server.certified(name).user(Credentials::new(claim.0, claim.1)).connect().await.unwrap();
        let made = client.create_dir(format!("/{name}{claim:?}")).await.unwrap();
        assert_eq!((made.uid, made.gid), owner, "{name} claiming {claim:?}");
    }
    let unchanged = server.certified("host").user(Credentials::new(u32::MAX, 1)).connect_lazily().unwrap();
    assert_eq!(unchanged.create_dir("/nobody's").await.unwrap_err().errno(), Errno::EINVAL);
}

#[tokio::test]
async fn large_files_cross_tls_whole() {
    let server = TestServer::with_tls(EXPORT).await;
    let client = server.certified("admin").connect().await.unwrap();
    let data: Vec<u8> = (0..10 << 20).map(|index: u32| (index % 251) as u8).collect();
    client.write("/large", &data).await.unwrap();
    assert!(client.read("/large").await.unwrap() == data);
}

#[tokio::test]
async fn a_client_is_told_what_is_wrong_with_its_certificate() {
    let server = TestServer::with_tls(EXPORT).await;
    assert_refused(server.builder(), "needs TLS, and this client has no certificate").await;
    assert_refused(server.certified("stranger"), "no export allows the certificate of 'stranger'").await;

    let (ours, own) = (server.folder().join("tls"), server.credentials("admin"));
    let foreign = Authority::create(server.folder().join("foreign")).unwrap().certify_client("admin").unwrap();
    let with = |cert, key| server.builder().tls(Tls::new(cert, key, ours.join("ca.pem")));
    assert_refused(
        with(foreign.join("client.pem"), foreign.join("client.key")),
        "not from a CA that the server trusts",
    )
    .await;
    assert_refused(with(own.join("client.pem"), foreign.join("client.key")), "is not the key of").await;
    assert_refused(with(own.join("client.key"), own.join("client.key")), "holds no certificate").await;
    assert_refused(with(ours.join("server.pem"), ours.join("server.key")), "needs clientAuth").await;

    reissue(&server, &own.join("client"), "admin", expire);
    assert_refused(server.certified("admin"), "rejected this client's certificate: it expired at 2020-02-03").await;
    // The rule matches the alternative name.
    reissue(&server, &own.join("client"), "admin", |_| ());
    server.certified("admin").connect().await.unwrap();
}

#[tokio::test]
async fn a_client_is_told_what_is_wrong_with_the_servers_certificate() {
    let mut server = TestServer::with_tls(EXPORT).await;
    let own = server.credentials("admin");
    let trusting = |ca: &Path| Tls::new(own.join("client.pem"), own.join("client.key"), ca.join("ca.pem"));
    let elsewhere = server.builder().tls(trusting(&own).server_name("files.example.org"));
    assert_refused(elsewhere, "is not for the name files.example.org, only for 127.0.0.1, localhost").await;
    Authority::create(server.folder().join("foreign")).unwrap();
    assert_refused(server.builder().tls(trusting(&server.folder().join("foreign"))), "is not from the trusted CA")
        .await;
    assert_refused(TestServer::start().await.builder().tls(trusting(&own)), "does not use TLS").await;

    reissue(&server, &server.folder().join("tls/server"), "127.0.0.1", expire);
    let kept = server.reload(&format!("{}\n{EXPORT}", TestServer::TLS)).await.unwrap_err();
    assert!(kept.to_string().contains("expired at 2020-02-03"), "{kept}");
    server.certified("admin").connect().await.unwrap();
    server.restart().await;
    assert_refused(server.certified("admin"), "expired at 2020-02-03").await;
}

#[tokio::test]
async fn a_connection_ends_when_its_certificate_does() {
    let server = TestServer::with_tls(EXPORT).await;
    let now = rcgen::date_time_ymd(1970, 1, 1) + std::time::UNIX_EPOCH.elapsed().unwrap();
    let stem = server.credentials("admin").join("client");
    reissue(&server, &stem, "admin", |params| params.not_after = now + std::time::Duration::from_secs(6));
    let client = server.certified("admin").cache_bytes(0).connect().await.unwrap();
    eventually("it is refused", async || client.metadata("/").await.is_err_and(|e| e.to_string().contains("expired")))
        .await;
}

#[tokio::test]
async fn a_key_that_does_not_fit_stops_the_server_from_starting() {
    let mut server = TestServer::with_tls(EXPORT).await;
    server.stop().await;
    fs::copy(server.folder().join("tls/ca.key"), server.folder().join("tls/server.key")).unwrap();
    let error = Server::bind(server.config()).await.err().unwrap();
    assert!(error.to_string().contains("server.key is not the key of"), "{error}");
}

#[tokio::test]
async fn a_directory_that_leaves_a_confined_clients_root_is_lost_to_it() {
    let server = TestServer::with_tls(EXPORT).await;
    let admin = server.certified("admin").connect().await.unwrap();
    admin.create_dir_all("/jail/dir").await.unwrap();
    let confined = server.certified("confined").cache_bytes(0).connect().await.unwrap();
    let (dir, mut watch) = (confined.metadata("/dir").await.unwrap(), confined.watch("/dir").await.unwrap());
    assert_eq!(confined.metadata("/../..").await.unwrap().ino, admin.metadata("/jail").await.unwrap().ino);

    admin.rename("/jail/dir", "/dir").await.unwrap();
    admin.write("/dir/secret", "").await.unwrap();
    assert_eq!(confined.read_dir(&dir).await.err().unwrap().errno(), Errno::ESTALE);
    admin.rename("/dir", "/jail/dir").await.unwrap();
    admin.write("/jail/dir/plain", "").await.unwrap();
    loop {
        match watch.next_event().await.unwrap() {
            Event::Created(path) if path == Path::new("plain") => break,
            event => assert!(!format!("{event:?}").contains("secret"), "{event:?}"),
        }
    }
}

#[tokio::test]
async fn farwalk_cert_makes_all_that_a_server_and_a_client_need() {
    let folder = tempfile::tempdir().unwrap();
    let home = folder.path().to_owned();
    let cert = |arguments: &[&str]| farwalk(&home).current_dir(&home).arg("cert").args(arguments).output().unwrap();
    assert_eq!(cert(&["client", "early"]).status.code(), Some(2));
    assert_eq!(cert(&["init", "127.0.0.1", "--client", "../out"]).status.code(), Some(2));
    assert!(cert(&["init", "127.0.0.1", "--client", "laptop"]).status.success());
    let key = fs::read(home.join("farwalk-tls/ca.key")).unwrap();
    assert_eq!(cert(&["init", "127.0.0.1"]).status.code(), Some(2));
    assert_eq!(fs::read(home.join("farwalk-tls/ca.key")).unwrap(), key);
    for key in ["ca.key", "server.key", "clients/laptop/client.key"] {
        assert_eq!(home.join("farwalk-tls").join(key).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }

    let server = ServerProcess::in_folder(folder, ["--config", "farwalk-tls/farwalk.toml"]);
    let builder = Client::builder().server(server.address().to_string());
    let client = builder.config_file(home.join("farwalk-tls/clients/laptop/client.toml")).unwrap().connect().await;
    client.unwrap().write("/hello", "from the laptop").await.unwrap();
}
