//! Seeded changes of every kind, over a few names.

use bytes::Bytes;
use farwalk_fsstore::{Change, Data, NewFile, Slot, Update, WritePosition};
use farwalk_namei::{FileType, Ino, Mode, SetAttr};
use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};

use crate::rig::{LARGE, Rig, Tree, bytes};

fn data(random: &mut StdRng) -> Bytes {
    bytes(random.random(), *[10, 5000, LARGE, 3 * LARGE].choose(random).unwrap())
}

/// Any name in any directory, and the type of what it names.
async fn slot(rig: &Rig, tree: &Tree, random: &mut StdRng) -> (Slot, Option<FileType>) {
    let dirs: Vec<_> = tree.iter().filter(|(_, (vnode, _))| vnode.attr.is_dir()).collect();
    let ((path, (dir, _)), name) = (dirs.choose(random).unwrap(), ["a", "b", "c"].choose(random).unwrap());
    (rig.slot(dir.attr.ino, name).await, tree.get(&format!("{path}/{name}")).map(|(vnode, _)| vnode.attr.kind))
}

fn update(ino: Ino, random: &mut StdRng) -> Change {
    let (offset, mut update) = (random.random_range(0..3 * LARGE as u64), Update::default());
    match random.random_range(0..6) {
        0 => update.set = SetAttr::new().size(offset),
        1 => update.data = Some(Data::Punch(offset / 2..offset + 1)),
        2 => update.data = Some(Data::Write(WritePosition::End, data(random))),
        3 => (update.truncate, update.data) = (true, Some(Data::Write(WritePosition::At(0), data(random)))),
        _ => update.data = Some(Data::Write(WritePosition::At(offset), data(random))),
    }
    Change::Update { ino, update }
}

/// A change to `tree` that keeps to the types. The volume may still refuse it.
pub(crate) async fn next_change(rig: &Rig, tree: &Tree, random: &mut StdRng) -> Change {
    use FileType::{Dir, File};
    let new = |kind, contents| NewFile { contents, ..NewFile::new(kind, Mode::new(0o755)) };
    loop {
        let ((at, kind), (to, other)) = (slot(rig, tree, random).await, slot(rig, tree, random).await);
        let (ino, differ) = (at.was.found().unwrap_or_default(), at.was != to.was);
        return match (random.random_range(0..16), kind) {
            (0, None) => Change::Make { at, new: new(Dir, Bytes::new()) },
            (1 | 2, None | Some(File)) => Change::Make { at, new: new(File, data(random)) },
            (3 | 4, Some(File)) if differ && other != Some(Dir) => Change::Link { ino, at: to },
            (5 | 6, Some(_)) => Change::Remove { at },
            (7 | 8, Some(_)) if differ && (other.is_none() || other == kind) => {
                Change::Rename { from: at, to, exchange: false }
            }
            (9, Some(_)) if differ && other.is_some() => Change::Rename { from: at, to, exchange: true },
            (10, Some(_)) => Change::SetXattr {
                ino,
                name: "user.x".into(),
                value: Some(bytes(random.random(), 99)),
                must_exist: None,
            },
            (11.., Some(File)) => update(ino, random),
            _ => continue,
        };
    }
}
