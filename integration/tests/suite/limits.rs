//! Limits: past one there is a quick refusal that names it, and nobody else is the worse for it.

use std::time::Duration;

use bytes::Bytes;
use farwalk_client::Errno;
use farwalk_integration::{TestServer, Wire, eventually};
use farwalk_proto::{limits, v1};
use tokio::{io::AsyncReadExt, net::TcpStream, time::timeout};

const LONG: Duration = Duration::from_secs(60);
const EXPORT: &str = r#"
[export.main]
mounts = [{ at = "/", volume = "main" }]
allow = [{ name = "one", uid = 0, admin = true }, { name = "two", uid = 0 }]
"#;

fn at(path: &'static str) -> Option<v1::Target> {
    Some(v1::Target { path: path.into(), ..Default::default() })
}

fn lookup() -> v1::LookupRequest {
    v1::LookupRequest { path: "/".into(), ..Default::default() }
}

#[track_caller]
fn assert_refusal<T>(outcome: Result<T, impl Into<v1::Error>>, errno: v1::Errno, words: &str) {
    let error: v1::Error = outcome.err().unwrap().into();
    assert!(error.errno() == errno && error.detail.contains(words), "{error:?}");
}

async fn assert_closed(socket: &mut TcpStream) {
    let _ = timeout(LONG, socket.read_to_end(&mut Vec::new())).await.unwrap();
}

#[tokio::test]
async fn a_connection_too_many_is_told_so() {
    let server =
        TestServer::with_tls(&format!("limits = {{ connections = 3, connections_per_client = 2 }}{EXPORT}")).await;
    let connect = async |name| server.certified(name).connect().await;
    let (first, _second) = (connect("one").await.unwrap(), connect("one").await.unwrap());
    let error = connect("one").await.err().unwrap();
    assert_eq!(
        (error.errno(), error.detail()),
        (Errno::EAGAIN, Some("this client has reached its limit of connections: 2"))
    );
    let _third = connect("two").await.unwrap();
    assert_eq!(
        connect("two").await.err().unwrap().detail(),
        Some("the server has reached its limit of connections: 3")
    );
    first.close().await;
    eventually("there is room again", async || connect("two").await.is_ok()).await;
}

#[tokio::test]
async fn a_connection_that_proves_nothing_is_closed() {
    let limit = "limits.handshake_ms = 200";
    for server in [TestServer::with_config(limit).await, TestServer::with_tls(&format!("{limit}{EXPORT}")).await] {
        assert_closed(&mut TcpStream::connect(server.address()).await.unwrap()).await;
    }
}

#[tokio::test]
async fn silent_sockets_do_not_keep_a_client_from_its_handshake() {
    let server = TestServer::with_tls(&format!("limits.handshake_ms = 600000{EXPORT}")).await;
    let most = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum;
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: most, maximum: most },
    )
    .unwrap();
    let mut silent = Vec::new();
    for _ in 0..520 {
        silent.push(TcpStream::connect(server.address()).await.unwrap());
        tokio::task::yield_now().await;
    }
    server.certified("one").connect().await.unwrap();
    assert_closed(&mut silent[0]).await;
}

#[tokio::test]
async fn an_idle_connection_is_closed_and_one_that_watches_is_not() {
    let server = TestServer::with_config("limits = { idle_ms = 1000, connections = 2 }").await;
    let (watcher, idler) = (server.wire(), server.wire());
    let watching = watcher.service().watch(watcher.request(v1::WatchRequest { caller: None, target: at("/") })).await;
    let mut events = watching.unwrap().into_inner();
    idler.unary(lookup()).await.unwrap();
    let write = v1::WriteRequest { target: at("/file"), create_mode: Some(0o644), ..Default::default() };
    eventually("the idler's place is free", async || server.wire().unary(write.clone()).await.is_ok()).await;
    assert_eq!(events.message().await.unwrap().unwrap().kind(), v1::EventKind::Started);
    assert_eq!(events.message().await.unwrap().unwrap().path, "file");
}

#[tokio::test]
async fn calls_watches_and_backups_are_counted_until_they_end() {
    let limits = "lease_ms = 60000\nlimits = { calls_per_client = 1, watches_per_client = 1, backups = 1 }";
    let server = TestServer::with_tls(&format!("{limits}{EXPORT}")).await;
    let (one, two) = (server.certified_wire("one"), server.certified_wire("two"));
    let client = server.certified("two").cache_bytes(0).connect().await.unwrap();
    client.write("/large", vec![1; 12 << 20]).await.unwrap();

    let watch = async |wire: &Wire| {
        wire.service().watch(wire.request(v1::WatchRequest { caller: None, target: at("/") })).await
    };
    let (first, _others) = (watch(&one).await.unwrap(), watch(&two).await.unwrap());
    assert_refusal(watch(&server.certified_wire("one")).await, v1::Errno::Eagain, "limit of watches: 1");
    drop(first);
    eventually("a watch is allowed", async || watch(&one).await.is_ok()).await;

    let backup = async || one.service().backup(one.request(v1::BackupRequest {})).await;
    let unread = backup().await.unwrap();
    assert_refusal(backup().await, v1::Errno::Eagain, "limit of backups at a time: 1");
    drop(unread);
    eventually("a backup is allowed", async || backup().await.is_ok()).await;

    // A change that waits for a lock stays counted, though its caller has gone.
    let locked = client.lookup("/large", &farwalk_client::Lookup::new().with(farwalk_client::Flags::LOCK_LEAF)).await;
    let calls = server.monitor().calls();
    tokio::select! {
        _ = one.unary(v1::WriteRequest { target: at("/large"), ..Default::default() }) => panic!("it did not wait"),
        () = eventually("the write has begun", async || server.monitor().calls() > calls) => {}
    }
    assert_refusal(one.unary(lookup()).await, v1::Errno::Eagain, "limit of unary calls in flight: 1");
    two.unary(lookup()).await.unwrap();
    locked.unwrap().release().await.unwrap();
    eventually("a call is allowed", async || one.unary(lookup()).await.is_ok()).await;
}

#[tokio::test]
async fn a_request_that_is_too_large_is_refused() {
    let server = TestServer::start().await;
    let (wire, too_big) = (server.wire(), v1::Errno::E2big);
    let write = |bytes| v1::WriteRequest {
        target: at("/f"),
        create_mode: Some(0),
        data: vec![0; bytes].into(),
        ..Default::default()
    };
    assert_refusal(wire.unary(write(limits::MAX_TRANSFER + 1)).await, too_big, "4194304 bytes of data");
    assert_refusal(wire.unary(write(limits::MAX_REQUEST)).await, too_big, "too large");
    let paths = vec![Bytes::from("/"); limits::MAX_BATCH + 1];
    assert_refusal(wire.unary(v1::LookupManyRequest { paths, ..Default::default() }).await, too_big, "4096 paths");
    let caller = Some(v1::Caller { lock_tokens: vec![1; limits::MAX_LOCK_TOKENS + 1], ..Default::default() });
    assert_refusal(wire.unary(v1::LookupRequest { caller, ..lookup() }).await, too_big, "4096 lock tokens");
    wire.unary(write(limits::MAX_TRANSFER)).await.unwrap();
}

#[tokio::test]
async fn a_stream_has_a_limit_of_calls_and_a_connection_of_streams() {
    let server = TestServer::with_config("lease_ms = 60000").await;
    let (wire, client) = (server.wire(), server.uncached_client().await);
    let _lock =
        client.lookup("/", &farwalk_client::Lookup::new().with(farwalk_client::Flags::LOCK_LEAF)).await.unwrap();
    let mut streams = Vec::new();
    for _ in 0..16 {
        streams.push(wire.session(v1::Hello::default()).await.unwrap());
    }
    assert_refusal(wire.session(v1::Hello::default()).await, v1::Errno::Eagain, "limit of Session streams: 16");
    let options = Some(v1::LookupOptions { lock_leaf: true, ..Default::default() });
    (0..limits::MAX_IN_FLIGHT)
        .for_each(|_| streams[0].send(v1::LookupRequest { options: options.clone(), ..lookup() }));
    assert_refusal(streams[0].call(lookup()).await, v1::Errno::Eagain, "too many calls are in flight");
    streams[1].call(lookup()).await.unwrap();
}

/// Each read that the server starts is 4 MiB that it must hold, so their number bounds its memory.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_client_that_never_reads_costs_bounded_memory_and_holds_nobody_up() {
    const OTHERS_CALLS: u64 = 200;
    let read = v1::ReadRequest { target: at("/large"), ..Default::default() };

    for is_streamed in [true, false] {
        // A server for each, since a stream that is dropped still has its queued reads served.
        let server = TestServer::start().await;
        let other = server.uncached_client().await;
        other.write("/large", vec![1; limits::MAX_TRANSFER]).await.unwrap();
        let (wire, before) = (server.wire(), server.monitor().calls());
        let (mut stream, mut unread) = (wire.session(v1::Hello::default()).await.unwrap(), Vec::new());
        for _ in 0..200 {
            if is_streamed {
                stream.send(read.clone());
            } else {
                // As a streaming call, it resolves with the headers and leaves the message unread.
                let (mut grpc, request) = (tonic::client::Grpc::new(wire.channel()), wire.request(read.clone()));
                unread.push(tokio::spawn(async move {
                    let codec = tonic_prost::ProstCodec::<_, v1::ReadResponse>::default();
                    grpc.ready().await.unwrap();
                    grpc.server_streaming(request, "/farwalk.v1.FarwalkService/Read".parse().unwrap(), codec).await
                }));
            }
        }
        eventually("the server has begun to read", async || server.monitor().calls() > before).await;
        for _ in 0..OTHERS_CALLS / 2 {
            timeout(LONG, other.write("/small", "x")).await.unwrap().unwrap();
            timeout(LONG, other.metadata("/large")).await.unwrap().unwrap();
        }
        let started = server.monitor().calls() - before - OTHERS_CALLS;
        assert!(started <= 20, "{started} reads were started; streamed: {is_streamed}");
        unread.iter().for_each(tokio::task::JoinHandle::abort);
    }
}
