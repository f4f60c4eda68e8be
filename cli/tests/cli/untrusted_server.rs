//! `get` writes only under its destination, whatever a server sends.

use std::{convert::Infallible, net::SocketAddr};

use farwalk_client::FileType;
use farwalk_proto::v1::{self, SessionRequest, SessionResponse, session_request::Call, session_response::Answer};
use futures::{StreamExt, TryStreamExt};
use tonic::{
    Request, Response, Status, Streaming,
    server::Grpc,
    transport::{Server, server::TcpIncoming},
};
use tonic_prost::ProstCodec;

use crate::shell::{METADATA, Shell};

fn node(kind: FileType, ino: u64) -> v1::Node {
    v1::Node { handle: "handle".into(), ino, r#type: kind as i32, mode: 0o777, nlink: 2, ..Default::default() }
}

fn entry(depth: u32, name: &str, node: v1::Node) -> v1::ScanEntry {
    let contents = (node.r#type == FileType::File as i32).then(|| "sent".into());
    v1::ScanEntry { depth, name: name.to_owned().into(), node: Some(node), error: None, contents }
}

/// Serves a tree of these entries, and nothing else.
fn mock(runtime: &tokio::runtime::Runtime, entries: Vec<v1::ScanEntry>) -> SocketAddr {
    let answer = move |SessionRequest { id, call, .. }| {
        let top = Some(node(FileType::Dir, 1));
        let answer = match call {
            Some(Call::Hello(_)) => Answer::Welcome(v1::Welcome { root: top, term_ms: 60_000, ..Default::default() }),
            Some(Call::Scan(_)) => {
                Answer::Scan(v1::ScanResponse { node: top, entries: entries.clone(), ..Default::default() })
            }
            _ => Answer::Renew(Default::default()),
        };
        SessionResponse { id, facts: Vec::new(), answer: Some(answer) }
    };
    let session = tower::service_fn(move |requests: Request<Streaming<SessionRequest>>| {
        std::future::ready(Ok::<_, Status>(Response::new(requests.into_inner().map_ok(answer.clone()).boxed())))
    });
    let service = tower::service_fn(move |request| {
        let (mut grpc, session) = (Grpc::new(ProstCodec::default()), session.clone());
        async move { Ok::<_, Infallible>(grpc.streaming(session, request).await) }
    });
    let _context = runtime.enter();
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = incoming.local_addr().unwrap();
    runtime.spawn(Server::builder().serve_with_incoming(service, incoming));
    address
}

#[test]
fn no_name_or_link_leads_a_copy_outside_its_destination() {
    let (shell, runtime) = (Shell::new(), tokio::runtime::Runtime::new().unwrap());
    shell.ok("mkdir -p outside/dir; echo mine > outside/file; chmod 600 outside/file");
    let (outside, victim) =
        (shell.path("outside").display().to_string(), shell.path("outside/file").display().to_string());
    let file = |depth, name: &str| entry(depth, name, node(FileType::File, 2));
    let dir = |depth, name: &str| entry(depth, name, node(FileType::Dir, 3));
    let link = |name: &str, target: &str, ino| {
        entry(1, name, v1::Node { link_target: target.to_owned().into(), ..node(FileType::Symlink, ino) })
    };
    let trees = [
        (1, vec![file(1, "../outside/file")]),
        (1, vec![file(1, &victim)]),
        (1, vec![dir(1, ".."), dir(2, "outside"), file(3, "file")]),
        (1, vec![dir(1, "."), file(1, ""), file(1, "a\0b")]),
        (1, vec![file(0, "outside")]),
        (1, vec![link("x", &outside, 4), file(2, "file")]),
        (1, vec![link("x", &outside, 4), dir(1, "x"), file(2, "file"), dir(2, "dir"), file(3, "new")]),
        (1, vec![dir(1, "x"), file(2, "file"), link("x", &outside, 4), file(1, "again")]),
        (0, vec![link("x", &victim, 4), file(1, "x")]),
        (0, vec![link("x", "../outside/new", 4), file(1, "x")]),
        (0, vec![link("x", &victim, 4), entry(1, "x", node(FileType::Fifo, 5))]),
        // A hard link to a symbolic link, which claims to be a file.
        (0, vec![link("x", &victim, 2), file(1, "y"), entry(1, "y", node(FileType::File, 6))]),
        // Links that were in the destination before.
        (0, vec![file(1, "soft"), entry(1, "hard", node(FileType::File, 6))]),
        (1, vec![dir(1, "way"), file(2, "file")]),
    ];
    let state = format!("ls -A; cat other; cd outside; {METADATA}; cat file");
    for (status, entries) in trees {
        let address = mock(&runtime, entries.clone());
        for option in ["-r", "-a"] {
            shell.ok("rm -rf copy; mkdir copy; ln -s ../outside/file copy/soft; ln -s ../outside copy/way");
            let before = shell.ok(&format!("echo mine > other; ln other copy/hard; {state}"));
            shell.fails(status, &format!("farwalk --server {address} get {option} /. copy"));
            assert_eq!(shell.ok(&state), before, "{option} {entries:?}");
        }
    }
}
