//! Copying what an export holds at the start to the local tree.

use std::collections::HashMap;

use farwalk_client::{Client, Credentials, FileType, ScanEntry, ScanOptions, XattrMode};
use futures::TryStreamExt;

use super::{
    kernel::Kernel,
    remote::text,
    step::{At, Data, Step},
};

fn path_of(entry: &ScanEntry) -> String {
    format!("/{}", text(entry.path()))
}

fn is_inner_mount(entry: &ScanEntry) -> bool {
    entry.depth() > 0 && entry.node().is_mount_point()
}

pub(super) async fn mirror(client: &Client, kernel: &Kernel, admin: &Credentials) {
    let take = async |step: Step| {
        let failed = move |step, error| panic!("cannot copy the export: {step:?}: {error}");
        kernel.run(admin, move |local| local.perform(&step).unwrap_or_else(|error| failed(step, error))).await;
    };
    let scan = client.scan("/", &ScanOptions::new()).await.unwrap();
    let entries: Vec<_> = scan.into_stream().try_collect().await.unwrap();
    let mut first_names = HashMap::new();
    for entry in entries.iter().skip(1) {
        let (node, path) = (entry.node(), path_of(entry));
        take(match (first_names.insert(node.ino, path.clone()), node.kind) {
            (Some(earlier), _) => Step::Link(At::NoFollow(earlier), path.clone()),
            (_, FileType::File) => Step::Write(path.clone(), Data(client.read(node).await.unwrap())),
            (_, FileType::Symlink) => Step::Symlink { target: text(node.link_target().unwrap()), path: path.clone() },
            (_, kind) => Step::Make(path.clone(), kind, 0o700),
        })
        .await;
        if node.is_dir() {
            let at = At::NoFollow(path.clone());
            kernel.run(admin, move |local| local.note_original_dir(&at)).await;
        }
        if is_inner_mount(entry) {
            kernel.run(admin, move |local| local.mount_tmpfs(&path)).await;
        }
    }
    // Children go first, since a parent's mode may shut them off.
    for entry in entries.iter().rev() {
        let (node, path) = (entry.node(), path_of(entry));
        let at = || At::NoFollow(path.clone());
        for name in
            client.list_xattrs(node).await.unwrap().iter().map(text).filter(|name| !name.starts_with("security."))
        {
            let value = Data(client.get_xattr(node, &name).await.unwrap());
            take(Step::SetXattr(at(), name, value, XattrMode::Any)).await;
        }
        take(Step::SetTimes(at(), None, Some(node.mtime.into()))).await;
        take(Step::Chown(at(), Some(node.uid), Some(node.gid))).await;
        if !node.is_symlink() {
            take(Step::Chmod(at(), node.mode.bits())).await;
        }
        if is_inner_mount(entry) && node.is_read_only() {
            kernel.run(admin, move |local| local.make_read_only(&path)).await;
        }
    }
}
