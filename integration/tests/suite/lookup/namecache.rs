//! What lookups enter in the server's namecache.

use farwalk_client::{Errno, Flags, Lookup, Op, Walk};

use super::fixture::{self, ALICE, BOB, connect, errno};

#[tokio::test(flavor = "multi_thread")]
async fn each_mode_enters_only_what_it_may() {
    let server = fixture::start().await;
    let (client, store) = (connect(&server, "main").await, server.monitor().store());
    for (op, flags, present, absent) in [
        (Op::Lookup, Flags::empty(), true, true),
        (Op::Lookup, Flags::NO_CACHE, false, false),
        (Op::Create, Flags::empty(), true, false),
        (Op::Create, Flags::NO_CACHE, false, false),
        (Op::Delete, Flags::empty(), false, false),
        (Op::Rename, Flags::empty(), false, false),
    ] {
        for (path, is_entered) in [("/open/file", present), ("/open/white", present), ("/open/new", absent)] {
            for walk in [Walk::Server, Walk::Client] {
                store.caches().clear();
                let how = Lookup::new().op(op).with(flags).walk(walk);
                let _ = client.lookup(path, &how).await;
                // A step does not tell the server its mode, so in a changing mode it enters nothing.
                let is_entered = is_entered && (walk == Walk::Server || op == Op::Lookup);
                assert_eq!(store.stats().cached_names, 1 + u64::from(is_entered), "{path} {how:?}");

                let loads = store.stats().name_loads;
                let _ = client.lookup(path, &how).await;
                assert_eq!(store.stats().name_loads - loads, u64::from(!is_entered), "{path} {how:?}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hit_goes_through_the_checks_of_a_miss() {
    let server = fixture::start().await;
    for root in [connect(&server, "main").await, fixture::connect_cached(&server, "main").await] {
        for (user, op, path, refusal) in [
            (ALICE, Op::Lookup, "/shut/file", Errno::EACCES),
            (ALICE, Op::Lookup, "/shut/new", Errno::EACCES),
            (ALICE, Op::Create, "/dir/new", Errno::EACCES),
            (ALICE, Op::Delete, "/dir/file", Errno::EACCES),
            (BOB, Op::Rename, "/tmp/alices", Errno::EPERM),
            (BOB, Op::Create, "/ro/new", Errno::EROFS),
        ] {
            root.try_exists(path).await.unwrap();
            let loads = server.monitor().store().stats().name_loads;
            assert_eq!(errno(root.as_user(user).lookup(path, &Lookup::new().op(op)).await), refusal, "{path}");
            assert_eq!(server.monitor().store().stats().name_loads, loads, "{path}");
        }
    }
}
