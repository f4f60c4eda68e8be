//! What a call acted on, in words for the audit log.

use farwalk_fsstore::Namespace;
use farwalk_namei::{Escaped, Ino, NameBuf};
use farwalk_proto::v1::{self, session_request::Call as Request};
use serde_json::{Map, Value};

use crate::{call::Call, coherence::watchers::trails};

/// No path that a walk accepts is longer.
const MAX_TEXT: usize = 4096;

pub(super) type Subject = Map<String, Value>;

pub(super) fn changes_something(request: &Request) -> bool {
    use Request::*;
    match request {
        Open(open) => open.truncate || open.create_mode.is_some(),
        SetAttributes(_) | SetXattr(_) | RemoveXattr(_) | Write(_) | Allocate(_) => true,
        Make(_) | Link(_) | Remove(_) | Rename(_) => true,
        _ => false,
    }
}

pub(super) async fn of(call: &Call<'_>, request: &Request) -> Subject {
    use Request::*;
    let at = |handle: &bytes::Bytes, path: &bytes::Bytes| {
        Some(v1::Target { handle: handle.clone(), path: path.clone(), ..Default::default() })
    };
    let (target, to) = match request {
        Lookup(v1::LookupRequest { start, path, .. })
        | LookupComponent(v1::LookupComponentRequest { directory: start, name: path, .. })
        | Relookup(v1::RelookupRequest { directory: start, name: path, .. }) => (at(start, path), None),
        LookupForNfsd(v1::LookupForNfsdRequest { start, path, .. }) => {
            (at(start, &path.slice_ref(farwalk_namei::walk::without_leading_slashes(path))), None)
        }
        Link(v1::LinkRequest { from, to, .. }) | Rename(v1::RenameRequest { from, to, .. }) => {
            (from.clone(), to.clone())
        }
        GetAttributes(v1::GetAttributesRequest { target, .. })
        | SetAttributes(v1::SetAttributesRequest { target, .. })
        | Access(v1::AccessRequest { target, .. })
        | StatFs(v1::StatFsRequest { target, .. })
        | GetXattr(v1::GetXattrRequest { target, .. })
        | ListXattrs(v1::ListXattrsRequest { target, .. })
        | SetXattr(v1::SetXattrRequest { target, .. })
        | RemoveXattr(v1::RemoveXattrRequest { target, .. })
        | List(v1::ListRequest { target, .. })
        | Scan(v1::ScanRequest { target, .. })
        | Make(v1::MakeRequest { target, .. })
        | Remove(v1::RemoveRequest { target, .. })
        | Open(v1::OpenRequest { target, .. })
        | Read(v1::ReadRequest { target, .. })
        | Write(v1::WriteRequest { target, .. })
        | Allocate(v1::AllocateRequest { target, .. })
        | Seek(v1::SeekRequest { target, .. }) => (target.clone(), None),
        _ => (None, None),
    };
    let mut subject = details(request);
    for (key, target) in [("path", target), ("to", to)] {
        if let Some(target) = target {
            subject.insert(key.into(), text(&path_of(call, &target).await));
        }
    }
    subject
}

fn text(bytes: &[u8]) -> Value {
    Escaped(&bytes[..bytes.len().min(2 * MAX_TEXT)]).to_string().into()
}

fn details(request: &Request) -> Subject {
    let octal = |mode: u32| Value::from(format!("{:04o}", mode & 0o7777));
    let (set, fields) = match request {
        Request::SetAttributes(set) => (set.attributes, vec![]),
        Request::SetXattr(v1::SetXattrRequest { name, .. })
        | Request::RemoveXattr(v1::RemoveXattrRequest { name, .. }) => (None, vec![("xattr", text(name))]),
        Request::Make(make) => {
            let kind = farwalk_namei::FileType::from_code(make.r#type as u32).map_or("unknown", |kind| kind.name());
            let link = (make.r#type() == v1::FileType::Symlink).then(|| ("link_target", text(&make.contents)));
            (make.attributes, [("type", kind.into()), ("mode", octal(make.mode))].into_iter().chain(link).collect())
        }
        Request::Write(write) => (write.attributes, vec![("bytes", write.data.len().into())]),
        _ => (None, vec![]),
    };
    let v1::NewAttributes { mode, uid, gid, size, .. } = set.unwrap_or_default();
    let (owner, group) = (uid.map(Value::from), gid.map(Value::from));
    let set = [("mode", mode.map(octal)), ("owner", owner), ("group", group), ("size", size.map(Value::from))];
    let set = set.into_iter().filter_map(|(key, value)| Some((key, value?)));
    fields.into_iter().chain(set).map(|(key, value)| (key.into(), value)).collect()
}

/// The path as it was sent, after the place in the export that it started from.
async fn path_of(call: &Call<'_>, target: &v1::Target) -> Vec<u8> {
    let (grant, caller) = (&call.client.grant, &call.caller);
    let starts = [&target.handle, &caller.working_directory, &caller.root];
    let starts = &starts[if target.path.starts_with(b"/") { 2 } else { 0 }..];
    let start = match starts.iter().find(|handle| !handle.is_empty()) {
        Some(handle) => grant.handles.open(call.namespace(), handle).ok().map(|(ino, _)| ino),
        None => Some(grant.root),
    };
    let mut path = match start {
        Some(ino) => place(call.namespace(), ino).await.unwrap_or_else(|| format!("(inode {})", ino.0).into()),
        None => b"(foreign handle)".into(),
    };
    let rest = farwalk_namei::walk::without_leading_slashes(&target.path);
    if path.is_empty() || !rest.is_empty() {
        path.push(b'/');
    }
    path.extend(rest.iter().take(MAX_TEXT));
    path
}

/// One of a file's paths in the export. The root's is empty.
async fn place(namespace: &Namespace, ino: Ino) -> Option<Vec<u8>> {
    let (mount, inner) = namespace.split(ino).ok()?;
    let names: Vec<NameBuf> =
        trails(&*mount.fs, inner).await.ok()?.pop()?.steps.into_iter().map(|step| step.1).collect();
    let mut path = if mount.covers.is_some() { mount.at.clone() } else { Vec::new() };
    names.iter().rev().for_each(|name| path.extend(b"/".iter().chain(name.iter())));
    Some(path)
}
