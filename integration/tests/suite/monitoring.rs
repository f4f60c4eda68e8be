//! Health, reflection, metrics and the audit log.

use std::{fs, os::unix::fs::PermissionsExt};

use farwalk_client::{Mode, SetAttr};
use farwalk_integration::{TestServer, Wire, eventually};
use farwalk_proto::v1;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

#[tokio::test]
async fn health_needs_no_token_and_tells_of_a_shutdown() {
    let mut server = TestServer::start().await;
    let mut health = HealthClient::new(Wire::plain(server.address()).channel());
    let request = HealthCheckRequest { service: "farwalk.v1.FarwalkService".into() };
    assert_eq!(health.check(request).await.unwrap().get_ref().status(), ServingStatus::Serving);
    let mut states = health.watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    assert_eq!(states.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    server.stop().await;
    assert_eq!(states.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
}

#[tokio::test]
async fn reflection_describes_the_service() {
    let server = TestServer::start().await;
    let questions = [
        MessageRequest::ListServices(String::new()),
        MessageRequest::FileContainingSymbol("farwalk.v1.FarwalkService".into()),
    ];
    let requests = questions.map(|asked| ServerReflectionRequest { host: String::new(), message_request: Some(asked) });
    let mut reflection = ServerReflectionClient::new(Wire::plain(server.address()).channel());
    let mut answers = reflection.server_reflection_info(tokio_stream::iter(requests)).await.unwrap().into_inner();
    let mut next = async || answers.message().await.unwrap().unwrap().message_response.unwrap();
    let MessageResponse::ListServicesResponse(listed) = next().await else { panic!("no list") };
    for name in ["farwalk.v1.FarwalkService", "grpc.health.v1.Health"] {
        assert!(listed.service.iter().any(|service| service.name == name), "{listed:?}");
    }
    assert!(matches!(next().await, MessageResponse::FileDescriptorResponse(_)));
}

async fn get(server: &TestServer, path: &str) -> String {
    let (mut socket, mut page) =
        (tokio::net::TcpStream::connect(server.metrics_address()).await.unwrap(), String::new());
    socket.write_all(format!("GET {path} HTTP/1.1\r\nHost: farwalk\r\n\r\n").as_bytes()).await.unwrap();
    socket.read_to_string(&mut page).await.unwrap();
    page
}

fn sample(page: &str, name: &str) -> f64 {
    let value = page.lines().find_map(|line| line.strip_prefix("farwalk_")?.strip_prefix(name)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("the page has no {name}")).parse().unwrap()
}

#[tokio::test]
async fn metrics_count_calls_errors_hits_commits_sessions_and_space() {
    let server = TestServer::with_config("metrics = '127.0.0.1:0'").await;
    let (client, wire) = (server.uncached_client().await, server.wire());
    client.create_dir("/dir").await.unwrap();
    client.write("/dir/file", vec![1; 100_000]).await.unwrap();
    let before = get(&server, "/metrics").await;
    for path in ["/dir/file", "/dir/file", "/dir/absent"] {
        let _ = wire.unary(v1::LookupRequest { path: path.into(), ..Default::default() }).await;
    }
    assert!(Wire::plain(server.address()).unary(v1::LookupRequest::default()).await.is_err());

    let page = get(&server, "/metrics").await;
    assert!(page.starts_with("HTTP/1.1 200") && page.ends_with("# EOF\n"), "{page}");
    for (name, rise) in [
        (r#"calls_total{op="Lookup"}"#, 3.0),
        (r#"call_duration_seconds_bucket{le="+Inf",op="Lookup"}"#, 3.0),
        ("namecache_hits_total", 5.0),
        ("namecache_misses_total", 1.0),
        ("refusals_total", 1.0),
    ] {
        assert_eq!(sample(&page, name) - sample(&before, name), rise, "{name}");
    }
    assert_eq!(sample(&page, r#"call_errors_total{op="Lookup",errno="ENOENT"}"#), 1.0);
    assert_eq!(sample(&page, r#"sessions{export="default"}"#), 1.0);
    assert!(sample(&page, r#"call_duration_seconds_sum{op="Make"}"#) > 0.0);
    assert!(sample(&page, "committed_changes_total") >= 2.0 && sample(&page, "commits_total") >= 2.0);
    assert!(sample(&page, r#"space_used_bytes{export="default",mount="/"}"#) >= 100_000.0);
    assert!(get(&server, "/healthz").await.starts_with("HTTP/1.1 200"));
    assert!(get(&server, "/").await.starts_with("HTTP/1.1 404"));
}

const AUDITED: &str = r#"
audit_log = "audit.log"
[export.main]
mounts = [{ at = "/", volume = "main" }, { at = "/work", volume = "work" }]
allow = [{ name = "admin", uid = 0 }, { name = "guest", uid = 7, root = "/work" }]
"#;

fn records(server: &TestServer, file: &str) -> Vec<Value> {
    let text = fs::read_to_string(server.folder().join(file)).unwrap();
    assert!(!text.contains('\x1b'));
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[tokio::test]
async fn the_audit_log_has_each_change_and_refusal_and_no_read() {
    let mut server = TestServer::with_tls(AUDITED).await;
    let connect = async |name| server.certified(name).cache_bytes(0).connect().await;
    let (admin, guest) = (connect("admin").await.unwrap(), connect("guest").await.unwrap());
    let dir = admin.create_dir("/work/dir").await.unwrap();
    admin.set_attributes(&dir, &SetAttr::new().mode(Mode::new(0o700))).await.unwrap();
    admin.write("/a\n\x1b\"", "four").await.unwrap();
    admin.rename("/a\n\x1b\"", "/b").await.unwrap();
    admin.read("/b").await.unwrap();
    admin.metadata("/absent").await.unwrap_err();
    guest.metadata("/dir/secret").await.unwrap_err();
    guest.metadata(&dir).await.unwrap_err();
    connect("stranger").await.err().unwrap();
    server.builder().connect().await.err().unwrap();
    let log = server.folder().join("audit.log");
    eventually("the last refusal is in", async || fs::read_to_string(&log).unwrap().contains("Connect")).await;
    server.stop().await;

    let expected = [
        json!({ "op": "Make", "result": "ok", "client": "admin", "uid": 0, "export": "main", "path": "/work/dir" }),
        json!({ "op": "SetAttributes", "result": "ok", "path": "/work/dir", "mode": "0700" }),
        json!({ "op": "Write", "result": "ok", "path": "/a\\n\\x1b\"", "bytes": 4 }),
        json!({ "op": "Rename", "result": "ok", "to": "/b" }),
        json!({ "result": "EACCES", "client": "guest", "uid": 7, "path": "/work/dir/secret" }),
        json!({ "result": "ESTALE", "client": "guest", "path": "(foreign handle)" }),
        json!({ "op": "Session", "result": "EKEYREJECTED", "client": "stranger" }),
        json!({ "op": "Connect", "result": "EKEYREJECTED", "reason": "the client does not speak TLS" }),
    ];
    let records = records(&server, "audit.log");
    assert_eq!(records.len(), expected.len(), "{records:#?}");
    for (record, expected) in records.iter().zip(expected) {
        assert!(record["time"].is_string() && record["address"].is_string());
        assert!(expected.as_object().unwrap().iter().all(|(key, value)| record[key] == *value), "{record} {expected}");
    }
    assert_eq!(log.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[tokio::test]
async fn a_reload_reopens_the_audit_log() {
    let mut server = TestServer::with_config("audit_log = 'audit.log'").await;
    let client = server.uncached_client().await;
    client.create_dir("/before").await.unwrap();
    fs::rename(server.folder().join("audit.log"), server.folder().join("rotated")).unwrap();
    server.reload("audit_log = 'audit.log'").await.unwrap();
    client.create_dir("/after").await.unwrap();
    server.stop().await;
    let paths = |file| records(&server, file).iter().map(|record| record["path"].clone()).collect::<Vec<_>>();
    assert_eq!((paths("rotated"), paths("audit.log")), (vec![json!("/before")], vec![json!("/after")]));
}
