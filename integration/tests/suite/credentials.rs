//! Every RPC, unary and streamed, against every sort of client that must not get all it asks for.

use std::collections::BTreeSet;

use bytes::Bytes;
use farwalk_client::{Client, ScanOptions, XattrMode};
use farwalk_integration::{TestServer, Wire};
use farwalk_proto::v1::{self, Errno, session_request::Call};
use farwalk_server::Authority;
use prost::Message;

/// Both exports have one volume, so that only a handle's MAC tells them apart.
const EXPORTS: &str = r#"
lease_ms = 200
[export.main]
mounts = [{ at = "/", volume = "shared" }]
allow = [
  { name = "admin", uid = 0, admin = true },
  { name = "reader", uid = 0, read_only = true },
  { name = "confined", uid = 0, root = "/jail" },
]
[export.other]
mounts = [{ at = "/", volume = "shared" }]
allow = [{ name = "neighbour", uid = 0 }]
"#;

#[derive(Clone)]
struct Handles {
    dir: Bytes,
    file: Bytes,
}

enum Request {
    /// Calls that are made in turn, by unary RPCs and again on a `Session` stream. The last counts.
    Calls(Vec<Call>),
    Session,
    Watch(Box<v1::WatchRequest>),
    Backup,
    Status,
}

/// What a request needs in order to succeed.
#[derive(Clone, Copy, PartialEq)]
enum Needs {
    /// It concerns no one export.
    Credential,
    /// It takes no handle, or skips a bad one.
    Admission,
    Handle,
    /// A handle, to open the file with beforehand.
    OpenFile,
    /// A handle, and the right to change things.
    Change,
    Admin,
}

/// One or more valid requests for each RPC. They succeed in this order on the tree of [`plant`].
fn rows(Handles { dir, file }: &Handles) -> Vec<(&'static str, Needs, Request)> {
    use Needs::*;
    let caller = Some(v1::Caller { client_id: Bytes::from_static(b"sixteen bytes..."), ..Default::default() });
    let at = |handle: &Bytes, path: &'static str| {
        Some(v1::Target { handle: handle.clone(), path: path.into(), ..Default::default() })
    };
    macro_rules! call {
        ($request:ident { $($field:ident: $value:expr),* }) => {{
            let mut request = v1::$request { caller: caller.clone(), ..Default::default() };
            $(request.$field = $value.into();)*
            Call::from(std::mem::take(&mut request))
        }};
    }
    macro_rules! row {
        ($needs:ident, $request:ident $fields:tt) => {
            (<v1::$request as farwalk_proto::Rpc>::NAME, $needs, Request::Calls(vec![call!($request $fields)]))
        };
    }
    let from = |caller: v1::Caller, path: &'static str| {
        let options = Some(v1::LookupOptions { try_emulation_root: true, ..Default::default() });
        let lookup = v1::LookupRequest { caller: Some(caller), path: path.into(), options, ..Default::default() };
        ("Lookup", Handle, Request::Calls(vec![lookup.into()]))
    };
    let opened = vec![v1::OpenFile { open_id: 7, handle: file.clone(), read: true, ..Default::default() }];
    let lock = v1::FileLock { kind: v1::LockKind::Shared.into(), ..Default::default() };
    let locking = v1::LookupOptions { lock_leaf: true, ..Default::default() };
    let chmod = v1::NewAttributes { mode: Some(0o600), ..Default::default() };
    vec![
        row!(Handle, LookupRequest { start: dir.clone(), path: "file" }),
        from(v1::Caller { root: dir.clone(), ..Default::default() }, "/file"),
        from(v1::Caller { working_directory: dir.clone(), ..Default::default() }, "file"),
        from(v1::Caller { emulation_root: dir.clone(), ..Default::default() }, "/file"),
        row!(Handle, LookupManyRequest { start: dir.clone(), paths: [Bytes::from("file")] }),
        row!(Handle, LookupForNfsdRequest { start: dir.clone(), path: "/file" }),
        row!(Handle, LookupComponentRequest { directory: dir.clone(), name: "file" }),
        row!(Handle, RelookupRequest { directory: dir.clone(), name: "file" }),
        row!(Admission, ReleaseRequest { lock_token: 1u64 }),
        row!(Handle, GetAttributesRequest { target: at(file, "") }),
        row!(Handle, AccessRequest { target: at(file, ""), access: 4u32 }),
        row!(Change, AccessRequest { target: at(file, ""), access: 2u32 }),
        row!(Handle, StatFsRequest { target: at(dir, "") }),
        row!(Handle, GetXattrRequest { target: at(file, ""), name: "user.old" }),
        row!(Handle, ListXattrsRequest { target: at(file, "") }),
        row!(Handle, ListRequest { target: at(dir, "") }),
        row!(Handle, ScanRequest { target: at(dir, ""), contents_up_to: 100u32 }),
        row!(Handle, OpenRequest { target: at(file, ""), open_id: 1u64, read: true }),
        row!(Handle, ReadRequest { target: at(file, "") }),
        row!(Handle, SeekRequest { target: at(file, "") }),
        row!(Admission, RenewRequest { opened: opened.clone() }),
        row!(Admission, PrefetchRequest { handles: [dir.clone(), file.clone()], recursive: true }),
        (
            "Lock",
            OpenFile,
            Request::Calls(vec![
                call!(RenewRequest { opened: opened }),
                call!(LockRequest { open_id: 7u64, lock: lock }),
            ]),
        ),
        row!(Change, SetAttributesRequest { target: at(file, ""), attributes: chmod }),
        row!(Change, SetXattrRequest { target: at(file, ""), name: "user.new" }),
        row!(Change, RemoveXattrRequest { target: at(file, ""), name: "user.old" }),
        row!(Change, MakeRequest { target: at(dir, "made"), r#type: v1::FileType::Dir }),
        row!(Change, LinkRequest { from: at(file, ""), to: at(dir, "linked") }),
        row!(Change, RenameRequest { from: at(dir, "spare"), to: at(dir, "renamed") }),
        row!(Change, RemoveRequest { target: at(dir, "doomed") }),
        row!(Change, OpenRequest { target: at(file, ""), open_id: 2u64, write: true }),
        row!(Change, OpenRequest { target: at(file, ""), open_id: 3u64, read: true, truncate: true }),
        row!(Change, OpenRequest { target: at(dir, "opened"), open_id: 4u64, create_mode: 0o644 }),
        row!(Change, OpenRequest { target: at(dir, ""), open_id: 5u64, create_mode: 0o644, unnamed: true }),
        row!(Change, WriteRequest { target: at(file, ""), data: "new" }),
        row!(Change, WriteRequest { target: at(dir, "written"), create_mode: 0o644 }),
        row!(Change, AllocateRequest { target: at(file, ""), length: 100u64 }),
        row!(Change, LookupRequest { start: dir.clone(), path: "file", options: locking }),
        ("Session", Admission, Request::Session),
        ("Watch", Handle, Request::Watch(Box::new(v1::WatchRequest { caller: None, target: at(dir, "") }))),
        ("Backup", Admin, Request::Backup),
        ("Status", Credential, Request::Status),
    ]
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Unary,
    Streamed,
}

/// The outcome, and whether any facts came with it.
async fn send(wire: &Wire, way: Way, request: Request) -> Result<bool, v1::Error> {
    let hello = v1::Hello { takes_leases: true, ..Default::default() };
    match request {
        Request::Calls(mut calls) if way == Way::Streamed => {
            let (mut session, last) = (wire.session(hello).await?, calls.pop().unwrap());
            for call in calls {
                session.call(call).await?;
            }
            let answer = session.call(last).await;
            assert!(
                answer.is_ok()
                    || answer.as_ref().is_err_and(|error| error.errno() == Errno::Erofs)
                    || session.facts.is_empty()
            );
            // The end of the session frees its leases and locks for the next row.
            let _ = session.call(Call::Goodbye(v1::Goodbye {})).await;
            return answer.map(|_| !session.facts.is_empty());
        }
        Request::Calls(calls) => {
            for call in calls {
                wire.unary(call).await?;
            }
        }
        Request::Session => drop(wire.session(hello).await?),
        Request::Watch(watch) => drop(wire.service().watch(wire.request(*watch)).await?.into_inner().message().await?),
        Request::Status => drop(wire.service().status(wire.request(v1::StatusRequest {})).await?),
        Request::Backup => {
            let mut chunks = wire.service().backup(wire.request(v1::BackupRequest {})).await?.into_inner();
            while chunks.message().await?.is_some() {}
        }
    }
    Ok(false)
}

async fn check(wire: &Wire, handles: &Handles, way: Way, expected: impl Fn(Needs) -> Option<Errno>) {
    let has_bad_handles = expected(Needs::Handle).is_some();
    for (index, (name, needs, request)) in rows(handles).into_iter().enumerate() {
        let outcome = send(wire, way, request).await;
        assert_eq!(
            outcome.as_ref().err().map(v1::Error::errno),
            expected(needs),
            "{way:?} {name} ({index}): {outcome:?}"
        );
        assert!(!has_bad_handles || outcome != Ok(true), "{name} gave away facts");
    }
}

/// What a client gets that is admitted, and whose handles are worthless.
fn stale(needs: Needs) -> Option<Errno> {
    match needs {
        Needs::Credential | Needs::Admission => None,
        Needs::Handle | Needs::Change => Some(Errno::Estale),
        Needs::OpenFile => Some(Errno::Ebadf),
        Needs::Admin => Some(Errno::Ekeyrejected),
    }
}

async fn plant(client: &Client, dir: &str) {
    client.create_dir_all(dir).await.unwrap();
    for name in ["file", "spare", "doomed"] {
        client.write(format!("{dir}/{name}"), "secret").await.unwrap();
    }
    client.set_xattr(format!("{dir}/file"), "user.old", "secret", XattrMode::default()).await.unwrap();
}

async fn handles(wire: &Wire, dir: &str) -> Handles {
    Handles { dir: wire.handle(dir).await, file: wire.handle(&format!("{dir}/file")).await }
}

struct Scene {
    server: TestServer,
    admin: Client,
    /// The administrator's handles of `/outside`.
    outside: Handles,
}

impl Scene {
    async fn new() -> Self {
        let server = TestServer::with_tls(EXPORTS).await;
        let admin = server.certified("admin").cache_bytes(0).connect().await.unwrap();
        plant(&admin, "/outside").await;
        plant(&admin, "/jail/inside").await;
        Self { outside: handles(&server.certified_wire("admin"), "/outside").await, server, admin }
    }

    /// Checks both ways, and that nothing has changed by the end.
    async fn refuses(&self, wire: &Wire, handles: &Handles, expected: impl Fn(Needs) -> Option<Errno>) {
        let before = self.tree().await;
        check(wire, handles, Way::Unary, &expected).await;
        check(wire, handles, Way::Streamed, &expected).await;
        assert_eq!(self.tree().await, before);
    }

    async fn tree(&self) -> Vec<String> {
        let (mut scan, mut tree) = (self.admin.scan("/", &ScanOptions::new()).await.unwrap(), Vec::new());
        while let Some(entry) = scan.next_entry().await.unwrap() {
            tree.push(format!("{entry:?}"));
        }
        tree
    }
}

#[test]
fn the_matrix_has_every_rpc_of_the_protocol() {
    let files = prost_types::FileDescriptorSet::decode(farwalk_proto::DESCRIPTORS).unwrap().file;
    let methods = files.iter().flat_map(|file| &file.service).flat_map(|service| &service.method);
    let covered = rows(&Handles { dir: Bytes::new(), file: Bytes::new() }).into_iter().map(|(name, ..)| name);
    assert_eq!(covered.collect::<BTreeSet<_>>(), methods.map(|method| method.name()).collect());
}

#[tokio::test]
async fn every_request_of_the_matrix_succeeds_for_a_client_with_all_rights() {
    let scene = Scene::new().await;
    let wire = scene.server.certified_wire("admin");
    check(&wire, &scene.outside, Way::Unary, |_| None).await;
    check(&wire, &handles(&wire, "/jail/inside").await, Way::Streamed, |_| None).await;
}

#[tokio::test]
async fn without_the_token_everything_is_refused() {
    let (server, other) = (TestServer::start().await, TestServer::start().await);
    plant(&server.uncached_client().await, "/outside").await;
    let outside = handles(&server.wire(), "/outside").await;
    for wire in [Wire::plain(server.address()), Wire::plain(server.address()).token(&other.token_file())] {
        for way in [Way::Unary, Way::Streamed] {
            check(&wire, &outside, way, |_| Some(Errno::Ekeyrejected)).await;
        }
    }
}

#[tokio::test]
async fn without_a_certificate_or_with_one_from_a_foreign_ca_no_call_arrives() {
    let scene = Scene::new().await;
    let (address, folder) = (scene.server.address(), scene.server.folder());
    let forged = Authority::create(folder.join("foreign")).unwrap().certify_client("admin").unwrap();
    let ca = folder.join("tls/ca.pem");
    for wire in [Wire::plain(address), Wire::secure(address, &ca, None), Wire::secure(address, &ca, Some(&forged))] {
        scene.refuses(&wire, &scene.outside, |_| Some(Errno::Enotconn)).await;
    }
}

#[tokio::test]
async fn a_certificate_that_no_rule_names_is_refused() {
    let scene = Scene::new().await;
    scene.refuses(&scene.server.certified_wire("stranger"), &scene.outside, |_| Some(Errno::Ekeyrejected)).await;
}

#[tokio::test]
async fn a_read_only_client_reads_all_and_changes_nothing() {
    let scene = Scene::new().await;
    let expected = |needs| match needs {
        Needs::Change => Some(Errno::Erofs),
        Needs::Admin => Some(Errno::Ekeyrejected),
        _ => None,
    };
    scene.refuses(&scene.server.certified_wire("reader"), &scene.outside, expected).await;
}

#[tokio::test]
async fn a_client_of_another_export_can_use_neither_this_one_nor_its_handles() {
    let scene = Scene::new().await;
    let wire = scene.server.certified_wire("neighbour");
    let expected = |needs| (needs != Needs::Credential).then_some(Errno::Ekeyrejected);
    scene.refuses(&wire.clone().export("main"), &scene.outside, expected).await;
    scene.refuses(&wire, &scene.outside, stale).await;
}

#[tokio::test]
async fn a_confined_client_cannot_use_a_handle_from_outside_its_root() {
    let scene = Scene::new().await;
    scene.refuses(&scene.server.certified_wire("confined"), &scene.outside, stale).await;
}

#[tokio::test]
async fn an_altered_handle_is_stale() {
    let scene = Scene::new().await;
    let wire = scene.server.certified_wire("reader");
    let altered = |handle: &Bytes, bit: usize| {
        let mut bytes = handle.to_vec();
        bytes[bit / 8] ^= 1 << (bit % 8);
        Bytes::from(bytes)
    };
    let Handles { dir, file } = &scene.outside;
    // One bit of the inode number, and one of the MAC.
    for bit in [8, file.len() * 8 - 1] {
        scene.refuses(&wire, &Handles { dir: altered(dir, bit), file: altered(file, bit) }, stale).await;
    }
    for bit in 0..file.len() * 8 {
        let target = Some(v1::Target { handle: altered(file, bit), ..Default::default() });
        let read = wire.unary(v1::ReadRequest { target, ..Default::default() }).await;
        assert_eq!(read.unwrap_err().errno(), Errno::Estale);
    }
}
