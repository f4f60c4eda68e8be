//! A lock outlasts a short cut and a restart, but not a whole term of silence.

use std::time::Duration;

use farwalk_client::{Errno, File, FileLock, OpenOptions};
use farwalk_integration::{Relay, TestServer};

use super::errno;

/// A file that is locked through `Relay`, and the same file as a rival has it open.
async fn contested(server: &TestServer) -> (Relay, File, File) {
    let (relay, options) = (Relay::to(server.address()), OpenOptions::new().read().write().create());
    let holder = server.bare_builder().server(relay.address().to_string()).connect().await.unwrap();
    let held = options.open(&holder, "/file").await.unwrap();
    held.lock(FileLock::exclusive()).await.unwrap();
    (relay, held, options.open(&server.uncached_client().await, "/file").await.unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_survives_a_cut_and_restarts() {
    let mut server = TestServer::with_config("lease_ms = 30000").await;
    let (relay, held, rival) = contested(&server).await;
    for round in 0..4 {
        if round % 2 == 0 {
            relay.cut()
        } else {
            server.restart().await
        }
        assert_eq!(errno(rival.try_lock(FileLock::shared()).await), Some(Errno::EAGAIN));
        held.write_at(0, b"mine").await.and(held.sync_all().await).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_holder_that_lost_its_lock_is_told_and_its_late_writes_are_refused() {
    for (break_link, restarts) in [(Relay::pause as fn(&Relay), false), (Relay::refuse, false), (Relay::refuse, true)] {
        let mut server = TestServer::with_config("lease_ms = 1500").await;
        let (relay, held, rival) = contested(&server).await;
        break_link(&relay);
        held.write_at(0, b"late!").await.unwrap();
        let take_over = async {
            if restarts {
                server.restart().await;
            }
            rival.lock(FileLock::exclusive()).await.unwrap();
            rival.write_at(0, b"rival").await.and(rival.sync_all().await).unwrap();
            relay.restore();
        };
        assert_eq!(errno(tokio::join!(held.sync_all(), take_over).0), Some(Errno::EIO));
        tokio::time::timeout(Duration::from_secs(60), held.lock_lost()).await.unwrap();
        assert_eq!(errno(held.read_at(0, 5).await), Some(Errno::EIO));
        assert_eq!(rival.read_at(0, 5).await.unwrap(), "rival");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unlock_whose_reply_is_lost_loses_no_lock() {
    let server = TestServer::with_config("lease_ms = 30000").await;
    let relay = Relay::delayed(server.address(), Duration::from_millis(400));
    let holder = server.bare_builder().server(relay.address().to_string()).connect().await.unwrap();
    let held = holder.create("/file").await.unwrap();
    held.lock(FileLock::exclusive()).await.unwrap();
    let rival = server.uncached_client().await.open("/file").await.unwrap();
    let cut_once_unlocked = async {
        rival.lock(FileLock::shared()).await.unwrap();
        relay.cut();
    };
    tokio::join!(held.unlock(FileLock::exclusive()), cut_once_unlocked).0.unwrap();
    held.write_at(0, b"mine").await.and(held.sync_all().await).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_lock_does_not_make_up_for_a_lost_one() {
    let server = TestServer::with_config("lease_ms = 1000").await;
    let (relay, held, rival) = contested(&server).await;
    relay.pause();
    let take_over = async {
        rival.lock(FileLock::exclusive()).await.unwrap();
        relay.restore();
    };
    assert_eq!(errno(tokio::join!(held.lock(FileLock::exclusive().range(0..1)), take_over).0), Some(Errno::EIO));
}
