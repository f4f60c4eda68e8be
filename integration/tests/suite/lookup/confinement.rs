//! No walk leaves its root.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use farwalk_client::{Client, Errno, Lookup, Target, Walk};
use farwalk_integration::TestServer;

use super::fixture::errno;

/// Both roots have a `prize`. `/jail/room` is what moves out and in.
async fn build(client: &Client) {
    client.create_dir_all("/jail/room/a/b").await.unwrap();
    client.create_dir("/outside").await.unwrap();
    for (path, contents) in [("/jail/prize", "inside"), ("/outside/prize", "outside!"), ("/prize", "outside!")] {
        client.write(path, contents).await.unwrap();
    }
    client.symlink("../../..", "/jail/room/a/b/up").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directory_that_was_moved_out_leads_nowhere() {
    let server = TestServer::start().await;
    let mover = server.uncached_client().await;
    build(&mover).await;
    for client in [server.client().await, server.uncached_client().await] {
        let jailed = client.chroot("/jail").await.unwrap().with_current_dir("/room/a").await.unwrap();
        let (room, paths) = (jailed.metadata("/room").await.unwrap(), ["../../prize", "b/up/prize", "..", "b"]);
        for path in paths {
            jailed.metadata(path).await.unwrap();
        }
        mover.rename("/jail/room", "/outside/room").await.unwrap();
        for path in paths {
            for walk in [Walk::Server, Walk::Client] {
                assert_eq!(errno(jailed.lookup(path, &Lookup::new().walk(walk)).await), Errno::ENOENT, "{path}");
            }
        }
        assert_eq!(errno(jailed.lookup_for_nfsd(&room, "../prize", &Lookup::new()).await), Errno::ENOENT);
        assert_eq!(errno(jailed.lookup_component(&room, "..", &Lookup::new()).await), Errno::ENOENT);
        assert_eq!(errno(jailed.write(Target::at(&room, "../planted"), "").await), Errno::ENOENT);
        mover.rename("/outside/room", "/jail/room").await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_walk_stays_in_its_root_while_directories_move_out_and_in() {
    let server = TestServer::start().await;
    let (mover, is_over) = (server.uncached_client().await, AtomicBool::new(false));
    build(&mover).await;
    let prize = mover.metadata("/jail/prize").await.unwrap().ino;
    // It lingers in the room, to be carried out with it.
    let lingering = format!("/room/a/{}b/up/prize", "b/../".repeat(20));
    let walking = async |client: Client, walk| {
        let (jailed, mut found) = (client.chroot("/jail").await.unwrap(), 0);
        let room = loop {
            if let Ok(room) = jailed.metadata("/room").await {
                break room;
            }
        };
        while !is_over.load(SeqCst) || found == 0 {
            for path in [lingering.as_str(), "../prize", "a/b/up/../prize"] {
                match jailed.lookup(path, &Lookup::new().at(&room).walk(walk)).await {
                    Ok(result) => {
                        assert_eq!(result.node().unwrap().ino, prize, "{path} led out");
                        found += 1;
                    }
                    Err(error) => assert_eq!(error.errno(), Errno::ENOENT, "{error}"),
                }
            }
            tokio::task::yield_now().await;
        }
    };
    let moving = async {
        for _ in 0..300 {
            mover.rename("/jail/room", "/outside/room").await.unwrap();
            mover.rename("/outside/room", "/jail/room").await.unwrap();
        }
        is_over.store(true, SeqCst);
    };
    let (cached, plain) = (server.client().await, server.uncached_client().await);
    tokio::join!(
        moving,
        walking(cached, Walk::Server),
        walking(plain.clone(), Walk::Server),
        walking(plain, Walk::Client)
    );
}
