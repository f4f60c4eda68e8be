//! The embedded database and a directory of blobs. `system/cluster` has their shared counterparts.

use farwalk_fsstore::{BlobsUrl, engine::Embedded};
use farwalk_integration::{TestServer, backends};
use farwalk_server::{Config, Server};

#[tokio::test]
async fn the_embedded_database_conforms() {
    let folder = tempfile::tempdir().unwrap();
    backends::check_database(async || Embedded::open(folder.path().into(), 1 << 20).await.unwrap()).await;
}

#[tokio::test]
async fn a_directory_of_blobs_conforms() {
    let folder = tempfile::tempdir().unwrap();
    let url: BlobsUrl = format!("file://{}/new", folder.path().display()).parse().unwrap();
    backends::check_blob_store(url.open().await.unwrap()).await;
}

#[tokio::test]
async fn an_embedded_store_keeps_to_the_blob_store_that_it_began_with() {
    let (blobs, others) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let url = |folder: &tempfile::TempDir| format!("file://{}", folder.path().display());
    let mut server = TestServer::with_config(&format!("blobs = {:?}", url(&blobs))).await;
    server.uncached_client().await.write("/file", vec![7; 1 << 20]).await.unwrap();
    server.stop_and_fsck().await;

    let refusal = async |config| Server::bind(config).await.err().unwrap().to_string();
    let plain =
        Config::default().listen(server.address()).data(server.folder().join("data")).token_file(server.token_file());
    assert!(refusal(plain.clone()).await.contains("name the place with --blobs"));
    assert!(refusal(plain.blobs(&url(&others)).unwrap()).await.contains("keeps its blobs elsewhere"));
    server.resume().await;
    assert!(server.uncached_client().await.read("/file").await.unwrap() == vec![7; 1 << 20]);

    let mut local = TestServer::start().await;
    local.stop().await;
    assert!(refusal(local.config().blobs(&url(&others)).unwrap()).await.contains("keeps its blobs in its folder"));
}

#[tokio::test]
async fn the_read_cache_answers_for_the_blob_store_and_keeps_to_its_size() {
    let blobs = tempfile::tempdir().unwrap();
    let server = TestServer::with_config(&format!("cache_mib = 16\nblobs = 'file://{}'", blobs.path().display())).await;
    let (client, data) =
        (server.uncached_client().await, (0..12 << 20).map(|index| (index % 251) as u8).collect::<Vec<_>>());
    client.write("/small", &data[..200_001]).await.unwrap();
    let small = client.open("/small").await.unwrap();
    for part in [70_000..70_001, 199_999..200_001, 1..200_000] {
        assert!(small.read_at(part.start as u64, part.len()).await.unwrap() == data[part]);
    }
    let away = blobs.path().with_extension("away");
    std::fs::rename(&blobs, &away).unwrap();
    assert!(client.read("/small").await.unwrap() == data[..200_001]);
    std::fs::rename(away, &blobs).unwrap();

    client.write("/large", &data).await.unwrap();
    assert!(client.read("/large").await.unwrap() == data);
    assert!((1..=4 << 20).contains(&server.monitor().store().stats().cached_blob_bytes));
}

#[tokio::test]
async fn a_lone_server_reports_itself_as_the_owner_of_every_export() {
    let exports = "export.a.mounts = [{ at = '/', volume = 'a' }]\nexport.b.mounts = [{ at = '/', volume = 'b' }]";
    let server = TestServer::with_config(exports).await;
    let status = server.builder().connect_lazily().unwrap().status().await.unwrap();
    let [only] = &status.servers[..] else { panic!("{status:?}") };
    assert_eq!((&only.address, &only.exports[..]), (&server.address().to_string(), &["a".into(), "b".into()][..]));
}

#[tokio::test]
async fn a_certificate_learns_only_of_the_exports_that_allow_it() {
    let export = |name| {
        format!(
            "[export.{name}]\nmounts = [{{ at = '/', volume = '{name}' }}]\nallow = [{{ name = '{name}', uid = 1 }}]\n"
        )
    };
    let server = TestServer::with_tls(&(export("mine") + &export("theirs"))).await;
    let status = server.certified("mine").connect_lazily().unwrap().status().await.unwrap();
    assert_eq!((&status.servers[0].exports[..], status.unowned.len()), (&["mine".into()][..], 0));
    let refused = server.certified("stranger").connect_lazily().unwrap().status().await.unwrap_err();
    assert_eq!(refused.errno(), farwalk_client::Errno::EKEYREJECTED);
}

#[test]
fn a_mistake_in_the_configuration_does_not_quote_a_secret() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for line in [
        "meta = 'postgress://me:hunter2@db/files'",
        "meta = 'postgres://me@db/files?password=hunter2&sslmode=never'",
        "metta = 'postgres://me:hunter2@db/files'",
        "blobs = 's3://key:hunter2@files",
    ] {
        std::fs::write(&file, line).unwrap();
        let message = Config::from_file(&file).unwrap_err().to_string();
        assert!(message.contains("line 1") && !message.contains("hunter2"), "{message}");
    }
}
