//! The entry points as plain unary calls, as a client in any language makes them.

use bytes::Bytes;
use farwalk_client::Errno;
use farwalk_integration::{TestServer, Wire};
use farwalk_proto::v1::{self, LookupOp, LookupOptions};
use tonic::Code;

use super::fixture;

struct Unary(Wire);

impl Unary {
    fn new(server: &TestServer, export: &str) -> Self {
        Self(Wire::plain(server.address()).token(&server.token_file()).export(export))
    }

    async fn lookup(&self, uid: u32, path: &str, options: LookupOptions) -> tonic::Result<v1::Resolution> {
        let path = Bytes::copy_from_slice(path.as_bytes());
        let request = v1::LookupRequest { caller: user(uid), path, options: Some(options), ..Default::default() };
        Ok(self.0.service().lookup(self.0.request(request)).await?.into_inner().resolution.unwrap())
    }

    async fn node(&self, path: &str) -> v1::Node {
        self.lookup(0, path, LookupOptions::default()).await.unwrap().node.unwrap()
    }

    async fn append(&self, path: &'static str, lock_tokens: Vec<u64>) -> tonic::Result<()> {
        let caller = user(0).map(|caller| v1::Caller { lock_tokens, ..caller });
        let target = Some(v1::Target { path: path.into(), ..Default::default() });
        let request = v1::WriteRequest { caller, target, data: "+".into(), append: true, ..Default::default() };
        self.0.service().write(self.0.request(request)).await.map(drop)
    }
}

fn user(uid: u32) -> Option<v1::Caller> {
    Some(v1::Caller { credentials: Some(v1::Credentials { uid, gid: uid, groups: Vec::new() }), ..Default::default() })
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failure_has_the_nearest_status_with_the_errno_and_component_in_its_details() {
    let server = fixture::start().await;
    let unary = Unary::new(&server, "main");
    for (uid, op, path, code, errno, component) in [
        (0, LookupOp::Lookup, "/dir/new/name", Code::NotFound, Errno::ENOENT, "new"),
        (1001, LookupOp::Lookup, "/shut/file", Code::PermissionDenied, Errno::EACCES, "shut"),
        (1002, LookupOp::Delete, "/tmp/alices", Code::PermissionDenied, Errno::EPERM, "alices"),
        (0, LookupOp::Create, "/ro/new", Code::PermissionDenied, Errno::EROFS, "new"),
        (0, LookupOp::Lookup, "/file/name", Code::FailedPrecondition, Errno::ENOTDIR, "file"),
        (0, LookupOp::Lookup, "/loop/name", Code::FailedPrecondition, Errno::ELOOP, "loop"),
        (0, LookupOp::Rename, "/mnt", Code::FailedPrecondition, Errno::EBUSY, "mnt"),
        (0, LookupOp::Delete, "/dir/..", Code::InvalidArgument, Errno::EINVAL, ".."),
        (0, LookupOp::Lookup, "/".repeat(1024).as_str(), Code::InvalidArgument, Errno::ENAMETOOLONG, ""),
    ] {
        let status = unary.lookup(uid, path, LookupOptions { op: op.into(), ..Default::default() }).await.unwrap_err();
        assert_eq!(status.code(), code, "{path}");
        let details = v1::Error::from(status);
        assert_eq!((details.errno, &details.component[..]), (errno.code(), component.as_bytes()), "{path}");
    }
    let unknown_mode = unary.lookup(0, "/", LookupOptions { op: 99, ..Default::default() }).await;
    assert_eq!(unknown_mode.unwrap_err().code(), Code::InvalidArgument);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_entry_point_answers_a_unary_call() {
    let server = fixture::start().await;
    let unary = Unary::new(&server, "main");
    let (mut rpc, dir, file) = (unary.0.service(), unary.node("/dir").await.handle, unary.node("/dir/file").await);

    let paths = ["file", "new", "/dir/file"].map(Bytes::from).to_vec();
    let many = v1::LookupManyRequest { caller: user(0), paths, start: dir.clone(), options: None };
    let resolutions = rpc.lookup_many(unary.0.request(many)).await.unwrap().into_inner().resolutions;
    let answers: Vec<_> =
        resolutions.into_iter().map(|each| (each.node, each.error.map(|error| error.errno))).collect();
    assert_eq!(answers, [(Some(file.clone()), None), (None, Some(Errno::ENOENT.code())), (Some(file.clone()), None)]);

    let nfsd = v1::LookupForNfsdRequest { caller: user(0), path: "/file".into(), start: dir.clone(), options: None };
    let response = rpc.lookup_for_nfsd(unary.0.request(nfsd)).await.unwrap().into_inner();
    assert_eq!(response.resolution.unwrap().node, Some(file.clone()));

    let one =
        v1::LookupComponentRequest { caller: user(0), name: "absolute".into(), directory: dir.clone(), options: None };
    let response = rpc.lookup_component(unary.0.request(one)).await.unwrap().into_inner();
    assert_eq!(response.resolution.unwrap().node.unwrap().link_target, "/file");

    let options = LookupOptions { op: LookupOp::Delete.into(), follow: true, ..Default::default() };
    let first = unary.lookup(0, "/to-file", options.clone()).await.unwrap();
    let (name, directory) = (first.name.clone(), first.directory.clone());
    let again = v1::RelookupRequest { caller: user(0), name, directory, options: Some(options) };
    assert_eq!(rpc.relookup(unary.0.request(again)).await.unwrap().into_inner().resolution, Some(first));

    let mut forged = dir.to_vec();
    *forged.last_mut().unwrap() ^= 1;
    let guess =
        v1::LookupComponentRequest { caller: user(0), name: "file".into(), directory: forged.into(), options: None };
    assert_eq!(
        v1::Error::from(rpc.lookup_component(unary.0.request(guess)).await.unwrap_err()).errno,
        Errno::ESTALE.code()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_without_a_session_ends_on_release_or_after_one_term() {
    let server = TestServer::with_config("lease_ms = 2000").await;
    server.uncached_client().await.write("/file", "").await.unwrap();
    let unary = Unary::new(&server, "default");
    let lock = async || unary.lookup(0, "/file", LookupOptions { lock_leaf: true, ..Default::default() }).await;

    let lock_token = lock().await.unwrap().lock_token;
    unary.append("/file", vec![lock_token]).await.unwrap();
    unary.0.service().release(unary.0.request(v1::ReleaseRequest { caller: None, lock_token })).await.unwrap();
    assert_eq!(unary.append("/file", vec![lock_token]).await.unwrap_err().code(), Code::Aborted);

    let lock_token = lock().await.unwrap().lock_token;
    unary.append("/file", Vec::new()).await.unwrap();
    assert_eq!(unary.append("/file", vec![lock_token]).await.unwrap_err().code(), Code::Aborted);
    assert_eq!(unary.node("/file").await.size, 2);
}
