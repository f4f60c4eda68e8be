//! What inotify reports, turned into corrections of the table and notices.
//!
//! An event is old when it is read, so it only says where to look. What is there now goes into the
//! table, and the order of moves does not matter.

use std::{collections::hash_map::Entry, ffi::CStr};

use farwalk_namei::{Ino, NameBuf};
use foldhash::HashMap;
use rustix::fs::inotify::{ReadFlags as Event, Reader};
use smallvec::SmallVec;

use super::{
    Tree,
    table::{Table, Witness},
    watcher::{Visit, Watcher},
};
use crate::{Notice, NoticeKind};

/// The events at one name.
#[derive(Default)]
struct Site {
    events: Event,
    before: Option<Ino>,
    after: Option<Ino>,
    last: Option<NoticeKind>,
    /// Its places in the story.
    told: SmallVec<[usize; 4]>,
    /// Whether its directory could still be opened.
    was_seen: bool,
}

#[derive(Default)]
struct Batch {
    sites: HashMap<(Ino, NameBuf), Site>,
    /// What to tell, in order.
    story: Vec<((Ino, NameBuf), NoticeKind)>,
    /// The files that changed with nothing to tell.
    outdated: Vec<Ino>,
    overflowed: bool,
}

/// Of a name that keeps changing within one batch, the first few changes and the last are told.
const MAX_TOLD: usize = 16;
const NAME_EVENTS: Event = Event::CREATE.union(Event::DELETE).union(Event::MOVED_FROM).union(Event::MOVED_TO);

fn kind_of(event: Event) -> Option<NoticeKind> {
    Some(match event.difference(Event::ISDIR) {
        Event::CREATE | Event::MOVED_TO => NoticeKind::Created,
        Event::DELETE | Event::MOVED_FROM => NoticeKind::Removed,
        Event::ATTRIB => NoticeKind::Attributes,
        _ if event.contains(Event::MODIFY) => NoticeKind::Modified,
        _ => return None,
    })
}

impl Tree {
    /// Acts on every event that is queued now.
    pub(super) fn catch_up(&self) {
        let Some(watcher) = &self.watcher else { return };
        let _pumping = self.pumping.lock();
        let Some(mut batch) = self.read_events(watcher) else { return };
        if batch.overflowed {
            tracing::warn!("the host changed faster than its events were read, so the caches start afresh");
            return self.start_afresh();
        }
        // A name in a directory that has moved can be looked at only once that move is entered.
        while self.look_at_sites(&mut batch) {}
        self.conclude(batch);
    }

    fn read_events(&self, watcher: &Watcher) -> Option<Batch> {
        let queued = rustix::io::ioctl_fionread(&watcher.inotify).ok().filter(|bytes| *bytes > 0)?;
        // One read takes them all, so a storm of events cannot keep a change here.
        let mut buffer = Vec::with_capacity(queued as usize + 1024);
        let (mut reader, mut batch) = (Reader::new(&watcher.inotify, buffer.spare_capacity_mut()), Batch::default());
        let mut table = self.table.write();
        while let Ok(event) = reader.next() {
            self.note(&mut table, &mut batch, event.wd(), event.events(), event.file_name().map(CStr::to_bytes));
            if reader.is_buffer_empty() {
                break;
            }
        }
        Some(batch)
    }

    /// Drops from the caches what an event outdates.
    fn note(&self, table: &mut Table, batch: &mut Batch, watch: i32, event: Event, name: Option<&[u8]>) {
        batch.overflowed |= event.contains(Event::QUEUE_OVERFLOW);
        let Some(&dir) = table.watches.get(&watch) else { return };
        if event.contains(Event::IGNORED) {
            table.doubt(dir);
            return table.unwatch(dir);
        }
        let Some(name) = name.and_then(|name| NameBuf::new(name).ok()) else {
            // This is about the directory itself, whose parent reports it by name as well.
            if !self.echoes.claim(event, dir, None, Some(dir)) {
                table.touch(dir);
                batch.outdated.push(dir);
            }
            return;
        };
        let site = batch.sites.entry((dir, name));
        let file = match &site {
            Entry::Occupied(site) => site.get().before,
            Entry::Vacant(_) if !table.is_watched(dir) => return,
            Entry::Vacant(site) => table.child(dir, site.key().1.as_name()),
        };
        let place = site.key().clone();
        if self.echoes.claim(event, dir, Some(&place.1), file) {
            return;
        }
        let site = site.or_insert_with(|| {
            file.into_iter().for_each(|ino| table.touch(ino));
            Site { before: file, ..Site::default() }
        });
        if event.intersects(NAME_EVENTS) && !site.events.intersects(NAME_EVENTS) {
            self.caches.forget_name(self.id, dir, place.1.as_name());
            table.touch(dir);
        }
        site.events |= event;
        // A close tells of writes through a mapping, but also follows those that were reported.
        let Some(kind) = kind_of(event).filter(|kind| site.last.replace(*kind) != Some(*kind)) else { return };
        match site.told.last().filter(|_| site.told.len() == MAX_TOLD) {
            Some(latest) => batch.story[*latest].1 = kind,
            None => {
                site.told.push(batch.story.len());
                batch.story.push((place, kind));
            }
        }
    }

    /// Enters what the names mean now, and says whether another round could see more.
    fn look_at_sites(&self, batch: &mut Batch) -> bool {
        let mut unseen: Vec<_> = batch.sites.iter_mut().filter(|(_, site)| !site.was_seen).collect();
        unseen.sort_unstable_by_key(|((dir, _), _)| *dir);
        let (mut saw_some, mut missed_some) = (false, false);
        for sites in unseen.chunk_by_mut(|a, b| a.0.0 == b.0.0) {
            let Ok(Some(dir)) = self.reach_by_places(sites[0].0.0) else {
                missed_some = true;
                continue;
            };
            saw_some = true;
            for ((_, name), site) in sites {
                site.was_seen = true;
                let since = self.now();
                let Ok(Some(file)) = dir.spot.child(name.as_name(), &self.root.mounts) else { continue };
                let mut table = self.table.write();
                site.after =
                    table.enter(dir.ino(), name.as_name(), &file, since, Witness::Event).ok().map(|()| file.ino());
                table.touch(file.ino());
            }
        }
        saw_some && missed_some
    }

    fn conclude(&self, Batch { sites, story, mut outdated, .. }: Batch) {
        let mut table = self.table.write();
        for ((dir, name), site) in &sites {
            let renamed = site.events.intersects(NAME_EVENTS);
            // A change of ours may have given the name to a third file since it was looked at.
            if site.after.is_none()
                && renamed
                && site.before.is_some()
                && table.child(*dir, name.as_name()) == site.before
            {
                table.vacate(*dir, name.as_name()).into_iter().for_each(|ino| table.strand(ino));
            }
            let was_removed = renamed && !site.events.contains(Event::MOVED_FROM);
            if let Some(file) = site.before.and_then(|ino| table.files.get_mut(&ino)).filter(|_| was_removed) {
                file.lost |= file.places.is_empty() && !file.linked;
            }
            // A lookup that is under way may be about to cache a file that this event was about.
            if !site.was_seen {
                table.touch(*dir);
            }
            if site.last.is_none() || !site.was_seen {
                outdated.extend([site.before, site.after, renamed.then_some(*dir)].into_iter().flatten());
            }
        }
        for (place, kind) in story {
            let Some(site) = sites.get(&place) else { continue };
            let inos: Vec<_> =
                [site.after, site.before.filter(|_| site.before != site.after)].into_iter().flatten().collect();
            // What happened in a directory that is gone is told as the removal of that directory. A
            // file that never had a name has events too, under one that is made up.
            if site.was_seen && (site.events.intersects(NAME_EVENTS) || !inos.is_empty()) {
                table.announce(Notice::Name { dir: place.0, name: place.1, inos, kind });
            }
        }
        for ((dir, _), site) in &sites {
            let arrived = site.events.contains(Event::ISDIR) && site.events.intersects(Event::CREATE | Event::MOVED_TO);
            if let Some(ino) = site.after.filter(|_| arrived && table.is_observed(*dir)) {
                self.visit_soon(if site.events.contains(Event::CREATE) {
                    Visit::to_new(ino)
                } else {
                    Visit::quiet(ino)
                });
            }
        }
        table.announce(Notice::Files(outdated));
    }

    /// For when changes may have gone unnoticed.
    pub(super) fn start_afresh(&self) {
        let mut table = self.table.write();
        table.doubt_everything();
        table.observed.keys().for_each(|dir| self.visit_soon(Visit::quiet(*dir)));
    }
}
