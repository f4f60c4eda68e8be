//! The part of a path that is still to be walked.

use std::{borrow::Cow, ops::Range};

use smallvec::SmallVec;

use super::{Flags, Limits, Position};
use crate::{Errno, Error, Result};

pub(super) fn check(path: &[u8], limits: Limits) -> Result<()> {
    Errno::ENOENT.when(path.is_empty())?;
    if path.contains(&0) {
        return Err(Error::new(Errno::EINVAL, "the path contains a NUL"));
    }
    if path.len() > limits.max_path as usize {
        return Err(Error::new(Errno::ENAMETOOLONG, format_args!("a path has at most {} bytes", limits.max_path)));
    }
    Ok(())
}

/// The relative path that `lookup_for_nfsd` walks in place of `path`.
pub fn without_leading_slashes(path: &[u8]) -> &[u8] {
    match path.iter().position(|byte| *byte != b'/') {
        Some(first) => &path[first..],
        None if path.is_empty() => path,
        None => b".",
    }
}

/// Borrows the caller's path until a link is spliced in, so a walk allocates per link at most.
pub(super) struct Unwalked<'a> {
    text: Cow<'a, [u8]>,
    cursor: usize,
    links_followed: u32,
    /// For each link being walked, how many bytes are left when its target ends.
    link_tails: SmallVec<[usize; 4]>,
}

pub(super) struct Component {
    span: Range<usize>,
    /// The number of links whose targets it is inside.
    pub(super) depth: usize,
    pub(super) is_last: bool,
    pub(super) trailing_slash: bool,
}

/// Where in the text the current directory's name stands. Empty for the start and the root.
pub(super) struct DirName(Range<usize>);

impl From<Component> for DirName {
    #[inline]
    fn from(component: Component) -> Self {
        Self(component.span)
    }
}

impl<'a> Unwalked<'a> {
    #[inline]
    pub(super) fn new(path: &'a [u8], links_followed: u32) -> Self {
        Self { text: Cow::Borrowed(path), cursor: 0, links_followed, link_tails: SmallVec::new() }
    }

    /// Meaningful before the first component, and right after a splice.
    #[inline]
    pub(super) fn is_absolute(&self) -> bool {
        self.text.get(self.cursor) == Some(&b'/')
    }

    pub(super) fn links_followed(&self) -> u32 {
        self.links_followed
    }

    pub(super) fn depth(&self) -> usize {
        self.link_tails.len()
    }

    #[inline]
    pub(super) fn peek(&self) -> Option<Component> {
        let text = &*self.text;
        let start = self.cursor + text[self.cursor..].iter().position(|byte| *byte != b'/')?;
        let end = text[start..].iter().position(|byte| *byte == b'/').map_or(text.len(), |len| start + len);
        let depth = self.link_tails.iter().rposition(|tail| *tail < text.len() - start).map_or(0, |link| link + 1);
        let is_last = text[end..].iter().all(|byte| *byte == b'/');
        Some(Component { span: start..end, depth, is_last, trailing_slash: is_last && end < text.len() })
    }

    #[inline]
    pub(super) fn move_past(&mut self, component: &Component) {
        self.cursor = component.span.end;
        self.link_tails.truncate(component.depth);
    }

    #[inline]
    pub(super) fn text(&self, component: &Component) -> &[u8] {
        &self.text[component.span.clone()]
    }

    #[inline]
    pub(super) fn position(&self, component: &Component, flags: Flags) -> Position<'_> {
        Position {
            rest: &self.text[component.span.start..],
            links_followed: self.links_followed,
            crosses_mounts: !flags.contains(Flags::NO_CROSS_MOUNT),
            makes_entry: !(component.is_last && flags.contains(Flags::NO_CACHE)),
            is_last: component.is_last,
        }
    }

    /// The name of a directory that no component led to.
    #[inline]
    pub(super) fn no_component(&self) -> DirName {
        DirName(self.cursor..self.cursor)
    }

    pub(super) fn dir_name(&self, name: &DirName) -> &[u8] {
        match &self.text[name.0.clone()] {
            b"" if self.text.get(name.0.start) == Some(&b'/') => b"/",
            b"" => b".",
            name => name,
        }
    }

    /// Puts a link's target in place of the component just read. The directory's name is carried
    /// over in front of the cursor, and its new place returned.
    pub(super) fn splice(&mut self, target: &[u8], dir_name: &DirName) -> DirName {
        let (dir_name, tail) = (self.dir_name(dir_name), &self.text[self.cursor..]);
        let (text, cursor, tail_len) = ([dir_name, target, tail].concat(), dir_name.len(), tail.len());
        (self.text, self.cursor) = (Cow::Owned(text), cursor);
        self.link_tails.push(tail_len);
        self.links_followed += 1;
        DirName(0..cursor)
    }
}
