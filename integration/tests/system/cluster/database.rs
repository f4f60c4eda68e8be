//! The PostgreSQL engine by itself.

use std::time::Duration;

use bytes::Bytes;
use farwalk_fsstore::engine::{Batch, Database, Postgres};
use farwalk_integration::{PostgresServer, Relay, backends};
use farwalk_namei::Errno;
use farwalk_server::Authority;
use futures::future::join_all;

async fn open(url: &str) -> Postgres {
    Postgres::open(&url.parse().unwrap()).await.unwrap()
}

async fn refusal(url: &str) -> String {
    Postgres::open(&url.parse().unwrap()).await.err().unwrap().to_string()
}

fn put(key: &'static str, value: impl Into<Bytes>) -> Batch {
    vec![(key.into(), Some(value.into()))]
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn postgres_conforms() {
    let server = PostgresServer::start();
    let url = server.create_database("plain");
    backends::check_database(async || open(&url).await).await;

    // Distributed databases run at this level, or above their default.
    let url = server.create_database("strict");
    server.sql("strict", "ALTER DATABASE strict SET default_transaction_isolation = serializable");
    backends::check_database(async || open(&url).await).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_schema_is_made_once_and_a_newer_one_is_refused() {
    let server = PostgresServer::start();
    let url = server.create_database("files");
    assert!(!Postgres::exists(&url.parse().unwrap()).await.unwrap());
    join_all((0..8).map(|_| open(&url))).await;
    assert_eq!(server.sql("files", "SELECT count(*) FROM farwalk_store"), "1");

    server.sql("files", "UPDATE farwalk_store SET schema_version = 2");
    assert!(refusal(&url).await.contains("schema is version 2"));
    server.sql("files", "UPDATE farwalk_store SET schema_version = 1, format_version = 9");
    assert!(refusal(&url).await.contains("format is version 9"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_claim_is_whole_and_exclusive_and_fences_the_owner_before() {
    let server = PostgresServer::start();
    let database = open(&server.create_database("files")).await;
    let join = async || database.join("server".into(), Vec::new()).await.unwrap();
    let (first, second) = (join().await, join().await);
    let old = first.claim(&["a".into()]).await.unwrap().unwrap().engine("a").await.unwrap();
    old.commit(put("key", "old")).await.unwrap();
    assert!(second.claim(&["a".into(), "b".into()]).await.unwrap().is_none());
    assert_eq!(server.sql("files", "SELECT name FROM farwalk_maps WHERE owner IS NOT NULL"), "a");

    // The first member's own clock still tells it that it is the owner.
    server.sql("files", "UPDATE farwalk_maps SET owner = NULL");
    let new = second.claim(&["a".into(), "b".into()]).await.unwrap().unwrap().engine("a").await.unwrap();
    let late = vec![("key".into(), None), ("late".into(), Some("late".into()))];
    assert_eq!(old.commit(late).await.unwrap_err().errno(), Errno::ENOTCONN);
    assert_eq!(old.get_one("key".into()).await.unwrap_err().errno(), Errno::ENOTCONN);
    assert_eq!(new.get(vec!["key".into(), "late".into()]).await.unwrap(), [Some("old".into()), None]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_serialization_failure_is_retried_and_a_refused_batch_leaves_nothing() {
    let server = PostgresServer::start();
    let engine = open(&server.create_database("files")).await.engine("map").await.unwrap();
    let trap = "CREATE SEQUENCE tries;
        CREATE FUNCTION trap() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF OLD.key = 'contended' AND nextval('tries') <= 3 THEN RAISE serialization_failure; END IF;
            IF OLD.key = 'refused' THEN RAISE disk_full; END IF;
            RETURN OLD;
        END $$;
        CREATE TRIGGER trap BEFORE DELETE ON farwalk_records FOR EACH ROW EXECUTE FUNCTION trap()";
    server.sql("files", trap);
    engine.commit([put("contended", ""), put("refused", "")].concat()).await.unwrap();

    engine.commit([put("a", ""), vec![("contended".into(), None)]].concat()).await.unwrap();
    assert_eq!(server.sql("files", "SELECT last_value FROM tries"), "4");
    let refused = engine.commit([put("b", ""), vec![("refused".into(), None)]].concat()).await;
    assert_eq!(refused.unwrap_err().errno(), Errno::ENOSPC);
    engine.commit(put("c", "")).await.unwrap();
    let keys = "SELECT string_agg(encode(key, 'escape'), ' ' ORDER BY key) FROM farwalk_records";
    assert_eq!(server.sql("files", keys), "a c refused");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_commit_is_settled_wherever_its_connection_breaks() {
    let server = PostgresServer::start();
    server.create_database("files");
    let link = Relay::delayed(server.address(), Duration::from_millis(40));
    let engine = open(&PostgresServer::url_at(link.address(), "files")).await.engine("map").await.unwrap();
    let key = |round: u8| Bytes::from(vec![b'k', round]);
    let batch = |round: u8| vec![(key(round - 1), None), (key(round), Some(vec![round].into()))];
    engine.commit(batch(1)).await.unwrap();
    // The early cuts lose the request, and the late ones the answer.
    for round in 2..12 {
        let cutting = async {
            tokio::time::sleep(Duration::from_millis(4) * round.into()).await;
            link.cut();
        };
        tokio::join!(engine.commit(batch(round)), cutting).0.unwrap();
        let rows = engine.range(farwalk_fsstore::engine::everything(), 9).await.unwrap();
        assert_eq!(rows, [(key(round), vec![round].into())]);
        engine.commit(batch(round)).await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn tls_checks_the_databases_certificate() {
    let (mut server, folder) = (PostgresServer::start(), tempfile::tempdir().unwrap());
    let url = server.create_database("files");
    let trusting = |authority: &str| format!("{url}?sslrootcert={}/{authority}/ca.pem", folder.path().display());
    for authority in ["right", "wrong"] {
        Authority::create(folder.path().join(authority)).unwrap().certify_server(&["127.0.0.1"]).unwrap();
    }
    assert!(refusal(&trusting("right")).await.contains("server does not support TLS"));

    server.use_tls(&folder.path().join("right/server.pem"), &folder.path().join("right/server.key"));
    assert!(refusal(&trusting("wrong")).await.contains("invalid peer certificate"));
    let engine = open(&trusting("right")).await.engine("map").await.unwrap();
    engine.commit(put("key", "value")).await.unwrap();
    let secured =
        "SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'farwalk'";
    assert_eq!(server.sql("files", secured), "t");
}
