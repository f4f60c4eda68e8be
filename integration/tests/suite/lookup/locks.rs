//! `LOCKPARENT` and `LOCKLEAF` across the network.

use std::{pin::pin, time::Duration};

use farwalk_client::{Client, Errno, Flags, Found, Lookup, Mode, NewNode, Op, Walk};
use farwalk_integration::{Relay, TestServer};
use tokio::time::{sleep, timeout};

use super::fixture::errno;

const TERM: Duration = Duration::from_secs(2);
/// How long a call is watched to see that it waits.
const A_WHILE: Duration = Duration::from_millis(200);

async fn start(term: Duration) -> TestServer {
    let server = TestServer::with_config(&format!("lease_ms = {}", term.as_millis())).await;
    let client = server.uncached_client().await;
    client.create_dir("/dir").await.unwrap();
    client.write("/dir/a", "0").await.unwrap();
    client.write("/dir/b", "0").await.unwrap();
    server
}

async fn lock(client: &Client, path: &str, flags: Flags) -> Found {
    client.lookup(path, &Lookup::new().with(flags)).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn eight_clients_that_lock_and_change_one_name_lose_no_update() {
    let mut server = start(Duration::from_secs(20)).await;
    let mut counters = tokio::task::JoinSet::new();
    for index in 0..8 {
        let client = if index % 2 == 0 { server.client().await } else { server.uncached_client().await };
        let how = Lookup::new().op(Op::Rename).with(Flags::LOCK_PARENT | Flags::LOCK_LEAF);
        let how = how.walk(if index < 6 { Walk::Server } else { Walk::Client });
        counters.spawn(async move {
            for _ in 0..200 {
                let found = client.lookup("/dir/a", &how).await.unwrap();
                let count: u32 = str::from_utf8(&client.read("/dir/a").await.unwrap()).unwrap().parse().unwrap();
                let next = (count + 1).to_string();
                match index % 4 {
                    0 | 1 => client.write(&found, next).await.unwrap(),
                    _ => _ = client.make(&found, NewNode::file(next).replace()).await.unwrap(),
                }
            }
        });
    }
    counters.join_all().await;
    assert_eq!(server.uncached_client().await.read("/dir/a").await.unwrap(), "1600");
    server.stop_and_fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_holds_back_the_changes_of_others_and_nothing_else() {
    let server = start(Duration::from_secs(20)).await;
    let (holder, other) = (server.client().await, server.client().await);

    let leaf = lock(&holder, "/dir/a", Flags::LOCK_LEAF).await;
    let mut changes = pin!(async {
        tokio::try_join!(other.append("/dir/a", "+"), other.set_permissions("/dir/a", Mode::new(0o600)), async {
            other.hard_link("/dir/a", "/linked").await
        })
    });
    assert!(timeout(A_WHILE, &mut changes).await.is_err());
    let unchanged = other.metadata("/dir/a").await.unwrap();
    assert_eq!((unchanged.size, unchanged.mode.bits(), unchanged.nlink), (1, 0o644, 1));
    other.write("/dir/new", "the directory is not locked").await.unwrap();
    holder.write(&leaf, "mine").await.unwrap();
    assert_eq!(other.read("/dir/a").await.unwrap(), "mine");
    leaf.release().await.unwrap();
    changes.await.unwrap();
    assert_eq!(holder.read("/dir/a").await.unwrap(), "mine+");

    let parent = lock(&holder, "/dir/a", Flags::LOCK_PARENT).await;
    let mut removal = pin!(other.remove_file("/dir/b"));
    assert!(timeout(A_WHILE, &mut removal).await.is_err());
    other.write("/dir/a", "the file is not locked").await.unwrap();
    holder.holding(&parent).write("/dir/made", "").await.unwrap();
    drop(parent);
    removal.await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lookup_that_waited_for_a_lock_sees_what_the_holder_did() {
    let server = start(Duration::from_secs(20)).await;
    let (holder, waiter) = (server.client().await, server.client().await);
    let (dir, how) = (waiter.metadata("/dir").await.unwrap(), Lookup::new().op(Op::Create).with(Flags::LOCK_PARENT));
    let held = holder.lookup("/dir/sub", &how).await.unwrap();
    let mut waiting = pin!(waiter.lookup_component(&dir, "sub", &how));
    assert!(timeout(A_WHILE, &mut waiting).await.is_err());
    let made = holder.create_dir(&held).await.unwrap();
    drop(held);
    let found = waiting.await.unwrap();
    assert_eq!((found.node().unwrap().ino, found.parent().unwrap().nlink), (made.ino, 3));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_waiter_keeps_its_place_when_the_file_is_replaced() {
    let server = start(Duration::from_secs(20)).await;
    let (holder, early, late) = (server.client().await, server.client().await, server.client().await);
    let how = Lookup::new().op(Op::Rename).with(Flags::LOCK_PARENT | Flags::LOCK_LEAF);
    let held = holder.lookup("/dir/a", &how).await.unwrap();
    let mut first = pin!(early.lookup("/dir/a", &how));
    assert!(timeout(A_WHILE * 5, &mut first).await.is_err());
    let new = holder.make(&held, NewNode::file("new").replace()).await.unwrap();
    let mut second = pin!(late.lookup("/dir/a", &how));
    assert!(timeout(A_WHILE, &mut second).await.is_err());
    drop(held);
    tokio::select! {
        found = first => assert_eq!(found.unwrap().node().unwrap().ino, new.ino),
        _ = second => panic!("the later lookup went first"),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relookup_under_the_lock_of_its_parent_does_not_wait_for_it() {
    let server = start(TERM).await;
    let (client, how) = (server.client().await, Lookup::new().op(Op::Create).with(Flags::LOCK_PARENT));
    let first = client.lookup("/dir/new", &how).await.unwrap();
    let (holding, made) = (client.holding(&first), client.create_dir(&first).await.unwrap());
    let again = holding.relookup(first.parent().unwrap(), first.name(), &how).await.unwrap();
    assert_eq!(again.node().unwrap().ino, made.ino);
    again.release().await.unwrap();
    holding.remove_dir("/dir/new").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_renews_its_lock_and_ends_it() {
    let server = start(TERM).await;
    let (holder, other) = (server.uncached_client().await, server.uncached_client().await);
    let held = lock(&holder, "/dir/a", Flags::LOCK_LEAF).await;
    sleep(TERM * 3 / 2).await;
    let mut change = pin!(other.append("/dir/a", "+"));
    assert!(timeout(A_WHILE, &mut change).await.is_err());
    holder.write(&held, "mine").await.unwrap();
    holder.close().await;
    change.await.unwrap();
    assert_eq!(other.read("/dir/a").await.unwrap(), "mine+");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_is_dropped_leaves_no_lock_to_be_waited_out() {
    let server = start(Duration::from_secs(60)).await;
    for _ in 0..100 {
        let client = server.client().await;
        let held = timeout(Duration::from_secs(30), lock(&client, "/dir/a", Flags::LOCK_LEAF)).await;
        client.write(&held.expect("the last client's goodbye was lost"), "mine").await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_holder_that_dies_is_waited_out_and_its_late_token_is_refused() {
    // To the server, a killed process is a link that breaks, and a dead machine one that falls silent.
    for kill in [Relay::refuse, Relay::pause] {
        let server = start(TERM).await;
        let (relay, other) = (Relay::to(server.address()), server.uncached_client().await);
        let holder = server.bare_builder().server(relay.address().to_string()).connect().await.unwrap();
        let held = lock(&holder, "/dir/a", Flags::LOCK_LEAF).await;
        kill(&relay);
        // A wait gives up after three terms, so this also bounds the delay.
        other.write("/dir/a", "the survivor's").await.unwrap();
        relay.restore();
        assert_eq!(errno(holder.write(&held, "too late").await), Errno::ENOLCK);
        assert_eq!(other.read("/dir/a").await.unwrap(), "the survivor's");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn locking_in_opposite_orders_gives_an_error_and_not_a_hang() {
    let server = start(TERM).await;
    let (one, two) = (server.uncached_client().await, server.uncached_client().await);
    let (a, b) = (lock(&one, "/dir/a", Flags::LOCK_LEAF).await, lock(&two, "/dir/b", Flags::LOCK_LEAF).await);
    let cross = async |client: &Client, held: Found, path| {
        let second = client.holding(&held).lookup(path, &Lookup::new().with(Flags::LOCK_LEAF)).await;
        second.map(drop).map_err(|error| error.errno())
    };
    let results = <[_; 2]>::from(tokio::join!(cross(&one, a, "/dir/b"), cross(&two, b, "/dir/a")));
    assert!(results.contains(&Err(Errno::EDEADLK)), "{results:?}");
    assert!(results.iter().all(|result| matches!(result, Ok(()) | Err(Errno::EDEADLK))), "{results:?}");
    one.exchange("/dir/a", "/dir/b").await.unwrap();
}
