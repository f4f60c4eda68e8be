//! What a one-shot command costs on a slow link.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use farwalk_integration::{TestServer, eventually, farwalk};

use crate::shell::Shell;

/// Relays one connection, and passes on what the server sends in turns. An answer that depends on an
/// earlier one needs a turn of its own, so a slow machine can only make the count too high.
fn count_turns(listener: TcpListener, server: SocketAddr, turn: Duration) -> usize {
    let (client, server) = (listener.accept().unwrap().0, TcpStream::connect(server).unwrap());
    let _ = (client.set_nodelay(true), server.set_nodelay(true));
    let (sender, answers) = mpsc::channel();
    thread::scope(|scope| {
        let requests = scope.spawn(|| {
            let _ = io::copy(&mut &client, &mut &server);
            let _ = server.shutdown(Shutdown::Both);
        });
        scope.spawn(|| {
            let (sender, mut buffer) = (sender, [0; 4096]);
            while let Ok(length @ 1..) = (&server).read(&mut buffer) {
                let _ = sender.send(buffer[..length].to_vec());
            }
        });
        let mut turns = 0;
        while let Ok(first) = answers.recv() {
            thread::sleep(turn);
            if requests.is_finished() {
                break;
            }
            let _ = (&client).write_all(&[first, answers.try_iter().flatten().collect()].concat());
            turns += 1;
        }
        turns
    })
}

/// The round trips of a command, with one for the TCP handshake. `D` stands for a deep directory.
fn round_trips(shell: &Shell, command: &str, name: &str, turn: Duration) -> usize {
    shell.ok(&format!("farwalk put -a tree /a/b/c/{name}"));
    let (listener, server) = (TcpListener::bind("127.0.0.1:0").unwrap(), shell.server.address());
    let script = format!("farwalk --server {} {command}", listener.local_addr().unwrap());
    let relay = thread::spawn(move || count_turns(listener, server, turn));
    shell.ok(&script.replace('D', &format!("/link/c/{name}")).replace("LOCAL", name));
    1 + relay.join().unwrap()
}

#[test]
fn a_one_shot_command_costs_at_most_three_round_trips() {
    let shell = Shell::new();
    shell.ok("mkdir -p tree/sub tree/empty; echo hi | tee tree/f tree/g tree/sub/h; ln -s f tree/l");
    shell.ok("farwalk mkdir -p /a/b/c; farwalk ln -s a/b /link");
    let limits = [
        (2, "lookup D/l D/f"),
        (2, "lookup --trace D/l"),
        (2, "lookup --stdin <<< D/f"),
        (2, "ls -la D"),
        (2, "ls -R D"),
        (2, "stat D/f D/g"),
        (2, "cat D/f D/g"),
        (2, "readlink -f D/l"),
        (2, "find D"),
        (2, "du D"),
        (2, "df D"),
        (2, "get -a D LOCAL"),
        (3, "get D/f LOCAL"),
        (3, "put tree/f tree/g D"),
        (3, "put -a tree/f D/new"),
        (3, "put - D/new"),
        (2, "mkdir D/x D/y"),
        (3, "mkdir -p D/x/y/z/w"),
        (2, "rm D/f D/g"),
        (2, "rmdir D/empty"),
        (3, "mv D/f D/g D/empty"),
        (3, "ln -sf g D/l"),
        (3, "chmod u+x D/f D/g"),
        (3, "chown :$(id -g) D/f"),
        (3, "touch D/new"),
        (3, "truncate -s +1 D/f"),
        (2, "xattr set D/f user.a b"),
        (2, "whiteout make D/w"),
    ];
    for (batch, limits) in limits.chunks(7).enumerate() {
        thread::scope(|scope| {
            for (index, (limit, command)) in limits.iter().enumerate() {
                let shell = &shell;
                scope.spawn(move || {
                    // Each is below the second for which a client that waited for its goodbye would wait.
                    let counts = [200, 400, 700, 701, 702, 703].into_iter().map(|ms| {
                        round_trips(shell, command, &format!("{batch}-{index}-{ms}"), Duration::from_millis(ms))
                    });
                    let mut seen = Vec::new();
                    assert!(
                        counts.inspect(|count| seen.push(*count)).any(|count| count <= *limit),
                        "{command}: {seen:?}"
                    );
                });
            }
        });
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_command_that_does_not_wait_for_its_goodbye_still_ends_its_session() {
    // Without a goodbye, a session would outlast this test's patience.
    let server = TestServer::with_config("lease_ms = 60000").await;
    let started = Instant::now();
    for number in 0..10 {
        let mut mkdir = farwalk(server.folder());
        mkdir.args(["mkdir", &number.to_string(), "--server", &server.address().to_string(), "--token-file"]);
        assert!(mkdir.arg(server.token_file()).status().unwrap().success());
    }
    eventually("the sessions end", async || server.monitor().sessions() == 0).await;
    assert!(started.elapsed() < Duration::from_secs(60));
}
