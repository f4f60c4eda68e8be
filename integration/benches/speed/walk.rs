//! A warm walk inside the server, against the kernel's `stat`.

use std::{hint::black_box, sync::Arc, time::Instant};

use farwalk_fsstore::{Caching, Change, Context, MountSpec, Namespace, NewFile, Slot, Store, VolumeOptions};
use farwalk_namei::{
    Credentials, FileType, Mode,
    walk::{self, Entry, Op, Request},
};
use futures::FutureExt;

use crate::measure::{Tree, median, report};

const PASSES: usize = 20;

async fn make(namespace: &Namespace, path: &str, kind: FileType) {
    let (root, user) = (namespace.root().await.unwrap(), Credentials::ROOT);
    let request = Request { op: Op::Create, ..Request::new(path.as_bytes(), &user, &root) };
    let found = walk::walk(&mut namespace.walker(Caching::All), &request, |_| ()).await.unwrap();
    let (dir, name) = found.entry().unwrap();
    let at = Slot { dir: dir.inner(), name: name.into(), was: Entry::Absent };
    let change = Change::Make { at, new: NewFile::new(kind, Mode::new(0o755)) };
    namespace.mount_of(dir).fs.apply(&change, &Context { user: Credentials::ROOT, id: None }).await.unwrap();
}

/// Lookups a second, over all threads.
fn rate(threads: usize, paths: &[String], look: impl Fn(&str) + Sync) -> f64 {
    let started = Instant::now();
    std::thread::scope(|scope| {
        for thread in 0..threads {
            let (look, offset) = (&look, thread * paths.len() / threads);
            scope.spawn(move || {
                paths.iter().cycle().skip(offset).take(PASSES * paths.len()).for_each(|path| look(path))
            });
        }
    });
    (threads * PASSES * paths.len()) as f64 / started.elapsed().as_secs_f64()
}

pub(crate) async fn run() {
    let (folder, tree) = (tempfile::tempdir().unwrap(), Tree::new());
    let store = Store::open_folder(&folder.path().join("data"), 256 << 20).await.unwrap();
    let fs = store.volume("walk", VolumeOptions::default()).await.unwrap();
    let namespace =
        Namespace::new(vec![MountSpec { at: "/".into(), fs, read_only: false }], Arc::clone(store.caches()))
            .await
            .unwrap();
    for level in tree.dirs.chunk_by(|a, b| a.len() == b.len()) {
        futures::future::join_all(level.iter().map(|dir| make(&namespace, dir, FileType::Dir))).await;
    }
    futures::future::join_all(tree.files.iter().map(|file| make(&namespace, file, FileType::File))).await;
    tree.write_to(folder.path());

    // An ordinary user, so that every permission is really checked.
    let (user, local) = (Credentials::new(1000, 1000), std::fs::File::open(folder.path()).unwrap());
    let ours = |path: &str| {
        let lookup = async {
            let root = namespace.root().await?;
            walk::walk(&mut namespace.walker(Caching::All), &Request::new(path.as_bytes(), &user, &root), |_| ()).await
        };
        black_box(lookup.now_or_never().expect("a warm walk does not wait").unwrap());
    };
    let kernel =
        |path: &str| _ = black_box(rustix::fs::statat(&local, &path[1..], rustix::fs::AtFlags::empty()).unwrap());
    let rounds: Vec<_> = (0..9)
        .map(|_| {
            [
                rate(1, &tree.files, kernel),
                rate(1, &tree.files, ours),
                rate(2, &tree.files, ours),
                rate(2, &tree.files, kernel),
            ]
        })
        .collect();
    for (index, name) in ["kernel_stat_per_s", "walk_per_s", "walk_two_threads_per_s", "kernel_stat_two_threads_per_s"]
        .iter()
        .enumerate()
    {
        report(name, median(rounds.iter().map(|round| round[index]).collect()));
    }
}
