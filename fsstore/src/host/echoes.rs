//! Telling the events that our own changes cause from all others.
//!
//! The host queues an event before the call that caused it returns. So a change empties the queue,
//! says what it expects, makes its calls, and empties the queue again. Only expected events within
//! that window are dropped.
//!
//! Events do not say who caused them, so someone else's write to the same file within the window
//! counts as a part of our change, which reads the file's attributes afterwards. That writer's close
//! is announced all the same.

use std::{
    fs::File,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use farwalk_namei::{Ino, Name, NameBuf};
use parking_lot::Mutex;
use rustix::fs::inotify::ReadFlags as Event;
use smallvec::SmallVec;

use super::{Tree, table::Moment};
use crate::Change;

#[derive(Default)]
pub(super) struct Echoes {
    expected: Mutex<Vec<Echo>>,
    windows: AtomicU64,
}

struct Echo {
    window: u64,
    source: Source,
    events: Event,
    repeats: Repeats,
}

enum Source {
    Name(Ino, NameBuf),
    File(Ino),
}

#[derive(PartialEq, Eq)]
enum Repeats {
    Never,
    Freely,
}

impl Echoes {
    /// Whether an event is ours. It came from `dir` about `name`, which is known to mean `file`.
    pub(super) fn claim(&self, event: Event, dir: Ino, name: Option<&NameBuf>, file: Option<Ino>) -> bool {
        let mut expected = self.expected.lock();
        let fits = |echo: &Echo| match &echo.source {
            Source::Name(in_dir, called) => *in_dir == dir && Some(called) == name,
            Source::File(ino) => Some(*ino) == file,
        };
        let Some(index) = expected.iter().position(|echo| echo.events.intersects(event) && fits(echo)) else {
            return false;
        };
        if expected[index].repeats == Repeats::Never {
            expected.swap_remove(index);
        }
        true
    }
}

/// The time in which a change makes its calls. What it touches stays out of the caches meanwhile,
/// so that nobody sees the new state and then the old.
pub(super) struct Window<'a> {
    tree: &'a Tree,
    id: u64,
    touched: SmallVec<[Ino; 4]>,
    pub(super) since: Moment,
}

impl<'a> Window<'a> {
    pub(super) fn open(tree: &'a Tree, change: &Change) -> Self {
        let window = Self::over(tree, change.touched());
        change.slots().iter().for_each(|slot| tree.caches.forget_name(tree.id, slot.dir, slot.name.as_name()));
        window
    }

    fn over(tree: &'a Tree, touched: SmallVec<[Ino; 4]>) -> Self {
        tree.catch_up();
        let mut table = tree.table.write();
        touched.iter().for_each(|ino| table.begin_change(*ino));
        Self { tree, id: tree.echoes.windows.fetch_add(1, Relaxed), touched, since: table.now() }
    }

    fn expect(&self, source: Source, events: Event, repeats: Repeats) {
        self.tree.echoes.expected.lock().push(Echo { window: self.id, source, events, repeats });
    }

    pub(super) fn expect_on(&self, file: Ino, events: Event) {
        self.expect(Source::File(file), events, Repeats::Freely);
    }

    pub(super) fn expect_once_at(&self, dir: Ino, name: Name<'_>, event: Event) {
        self.expect(Source::Name(dir, name.into()), event, Repeats::Never);
    }

    /// A file is made at this name, and its attributes are set.
    pub(super) fn expect_new_at(&self, dir: Ino, name: Name<'_>) {
        self.expect_once_at(dir, name, Event::CREATE);
        self.expect(Source::Name(dir, name.into()), Event::ATTRIB, Repeats::Freely);
    }

    /// Nobody else knows this name.
    pub(super) fn expect_all_at(&self, dir: Ino, name: Name<'_>) {
        self.expect(Source::Name(dir, name.into()), Event::all(), Repeats::Freely);
    }
}

impl Tree {
    /// Closes a file that a change has written.
    pub(super) fn close_quietly(&self, ino: Ino, contents: File) {
        let window = Window::over(self, SmallVec::new());
        window.expect(Source::File(ino), Event::CLOSE_WRITE, Repeats::Never);
        drop(contents);
    }
}

impl Drop for Window<'_> {
    fn drop(&mut self) {
        self.tree.catch_up();
        self.tree.echoes.expected.lock().retain(|echo| echo.window != self.id);
        let mut table = self.tree.table.write();
        self.touched.iter().for_each(|ino| table.end_change(*ino));
    }
}
