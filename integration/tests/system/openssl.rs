//! Certificates and keys as openssl makes them.

use std::{path::Path, process::Command};

use farwalk_client::{Client, Errno, Tls};
use farwalk_integration::TestServer;

const CONFIG: &str = r#"
tls = { cert = "server.pem", key = "server.key", client_ca = "ca.pem" }
[export.main]
mounts = [{ at = "/", volume = "main" }]
allow = [{ name = "laptop", uid = 0 }]
"#;

/// `issue NAME CA EXTENSION...` certifies NAME.key.
const PRELUDE: &str = r#"
issue() {
    openssl req -new -key $1.key -subj /O=Example/CN=$1 |
        openssl x509 -req -CA $2.pem -CAkey $2.key -days 2 -extfile <(printf '%s\n' "${@:3}") -out $1.pem
}
openssl req -x509 -newkey rsa:2048 -nodes -keyout ca.key -subj /CN=root -days 2 -out ca.pem
"#;

fn run(folder: &Path, script: &str) {
    let output = Command::new("bash").current_dir(folder).args(["-eo", "pipefail", "-c", script]).output().unwrap();
    assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
}

async fn connect(server: &TestServer) -> farwalk_client::Result<Client> {
    let [cert, key, ca] = ["laptop.pem", "laptop.key", "ca.pem"].map(|name| server.folder().join(name));
    server.builder().tls(Tls::new(cert, key, ca)).connect().await
}

/// Both certificates come from an intermediate CA, and have keys that `make_key` writes.
async fn server_with(make_key: &str) -> TestServer {
    let folder = tempfile::tempdir().unwrap();
    let script = format!(
        "{PRELUDE}
        for name in middle server laptop; do {make_key} > $name.key; done
        issue middle ca basicConstraints=critical,CA:TRUE keyUsage=keyCertSign
        issue server middle subjectAltName=IP:127.0.0.1
        issue laptop middle extendedKeyUsage=clientAuth
        tee -a server.pem laptop.pem < middle.pem"
    );
    run(folder.path(), &script);
    TestServer::in_folder(folder, CONFIG).await
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn every_common_kind_of_key_works_with_a_chain() {
    for (make_key, label) in [
        ("openssl genrsa -traditional 2048", "BEGIN RSA PRIVATE KEY"),
        ("openssl genpkey -algorithm rsa", "BEGIN PRIVATE KEY"),
        ("openssl ecparam -genkey -name prime256v1", "BEGIN EC PRIVATE KEY"),
        ("openssl ecparam -genkey -name secp384r1 -noout", "BEGIN EC PRIVATE KEY"),
        ("openssl genpkey -algorithm ec -pkeyopt ec_paramgen_curve:P-256", "BEGIN PRIVATE KEY"),
        ("openssl genpkey -algorithm ed25519", "BEGIN PRIVATE KEY"),
    ] {
        let server = server_with(make_key).await;
        assert!(std::fs::read_to_string(server.folder().join("laptop.key")).unwrap().contains(label), "{make_key}");
        let client = connect(&server).await.unwrap_or_else(|error| panic!("{make_key}: {error}"));
        client.write("/file", "contents").await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn what_openssl_makes_easy_to_get_wrong_is_explained() {
    let server = server_with("openssl genpkey -algorithm ec -pkeyopt ec_paramgen_curve:P-256").await;
    run(server.folder(), "cp laptop.pem good.pem; cp laptop.key good.key");
    for (mistake, words) in [
        ("openssl x509 -in good.pem -out laptop.pem", "not from a CA that the server trusts"),
        ("openssl x509 -in good.pem -outform der -out laptop.pem", "is not PEM text"),
        ("cat middle.pem good.pem > laptop.pem", "put this machine's own first"),
        ("openssl pkey -in good.key -aes256 -passout pass:example -out laptop.key", "has a passphrase"),
        ("openssl genrsa -out laptop.key 1024", "is not a supported key"),
    ] {
        run(server.folder(), &format!("cp good.pem laptop.pem; cp good.key laptop.key; {mistake}"));
        let error = connect(&server).await.err().unwrap();
        assert!(error.errno() == Errno::EKEYREJECTED && error.to_string().contains(words), "{mistake}: {error}");
    }
}
