//! The path walker: BSD's `namei`, over any [`Source`] of single steps.
//!
//! `request` holds what a walk is asked and what it answers, `source` what it runs over, `path`
//! the text that it has left, `way` the short cut through cached directories, and `last` the rules
//! of the four modes.

mod last;
mod path;
mod request;
mod source;
mod way;

pub use path::without_leading_slashes;
pub use request::{Flags, Hint, Limits, Op, Request, Resolved};
pub use source::{Entry, Node, Position, Source, Visit};
pub use way::Way;

use self::path::{Component, Unwalked};
use crate::{Access, Errno, Error, Name, Result};

/// Resolves a path. `observe` is told of every node on the way, in order, but for those that the
/// source [skims](Source::skim).
pub async fn walk<S: Source>(
    source: &mut S,
    request: &Request<'_, S::Node>,
    observe: impl FnMut(Visit<'_, S::Node>),
) -> Result<Resolved<S::Node>> {
    path::check(request.path, request.limits)?;
    let mut walker = Walker { source, request, observe };
    if let Some(emulation_root) = request.emulation_root_to_try() {
        match walker.walk_under(emulation_root).await {
            Ok(resolved) if resolved.node.as_ref().is_some_and(|node| node.is(emulation_root)) => {
                return Ok(Resolved::root(request.root.clone()));
            }
            Err(error) if error.errno() != Errno::ELOOP => {}
            settled => return settled,
        }
    }
    walker.walk_under(request.root).await
}

struct Walker<'a, S: Source, O> {
    source: &'a mut S,
    request: &'a Request<'a, S::Node>,
    observe: O,
}

impl<S: Source, O: FnMut(Visit<'_, S::Node>)> Walker<'_, S, O> {
    /// One whole attempt, in which `root` is where `/` leads and `..` stops.
    async fn walk_under(&mut self, root: &S::Node) -> Result<Resolved<S::Node>> {
        let request = self.request;
        let confined = !self.source.is_top(root);
        let mut path = Unwalked::new(request.path, request.links_followed);
        let mut dir = if path.is_absolute() { self.enter_root(root, &path) } else { request.start.clone() };
        if confined && !path.is_absolute() {
            self.confine(&dir, root).await?;
        }
        // Where `dir` got its name from, to blame it for a denial.
        let mut dir_name = path.no_component();

        loop {
            self.source.skim(&mut dir, Way { path: &mut path, dir_name: &mut dir_name, user: request.user });
            let Some(component) = path.peek() else { break };
            path.move_past(&component);
            check_searchable(dir.attr(), request).map_err(|error| error.at(path.dir_name(&dir_name)))?;
            let name = path.text(&component);
            let position = path.position(&component, request.flags);
            let entry = match name {
                b"." => Ok(Entry::Found(dir.clone())),
                b".." => self.go_up(&dir, root, &position).await.map(Entry::Found),
                // A directory that has been removed has no names, and takes none.
                _ if dir.attr().nlink == 0 => Err(Errno::ENOENT.into()),
                _ => self.source.child(&dir, Name::component(name)?, &position).await,
            };
            let entry = entry.map_err(|error| error.at(name))?;
            (self.observe)(Visit { depth: component.depth, dir: Some(&dir), name, entry: entry.as_ref() });

            match entry {
                Entry::Found(link) if link.attr().is_symlink() && self.follows(&component) => {
                    self.check_link(&link, &path).map_err(|error| error.at(name))?;
                    dir_name = path.splice(link.link_target(), &dir_name);
                    if path.is_absolute() {
                        dir = self.enter_root(root, &path);
                        dir_name = path.no_component();
                    }
                }
                entry if component.is_last => {
                    if confined {
                        self.confine(&dir, root).await.map_err(|error| error.at(name))?;
                    }
                    let last = last::Last { dir, name, entry, trailing_slash: component.trailing_slash };
                    return last.resolve(request, root).map_err(|error| error.at(name));
                }
                Entry::Found(next) => (dir, dir_name) = (next, component.into()),
                Entry::Absent | Entry::Whiteout => return Err(Error::from(Errno::ENOENT).at(name)),
            }
        }
        // Only slashes were left.
        match request.op {
            Op::Lookup | Op::Create => Ok(Resolved::root(dir)),
            Op::Delete | Op::Rename => Err(Error::from(Errno::EBUSY).at(b"/")),
        }
    }

    fn enter_root(&mut self, root: &S::Node, path: &Unwalked<'_>) -> S::Node {
        (self.observe)(Visit { depth: path.depth(), dir: None, name: b"/", entry: Entry::Found(root) });
        root.clone()
    }

    async fn go_up(&mut self, dir: &S::Node, root: &S::Node, position: &Position<'_>) -> Result<S::Node> {
        if dir.is(root) {
            return Ok(dir.clone());
        }
        let parent = self.source.parent(dir, position).await?;
        if !self.source.is_top(root) {
            self.confine(&parent, root).await?;
        }
        Ok(parent)
    }

    /// A rename may carry a directory out of the root while a walk stands in it.
    async fn confine(&mut self, dir: &S::Node, root: &S::Node) -> Result<()> {
        if !dir.attr().is_dir() || self.source.is_beneath(dir, root).await? {
            return Ok(());
        }
        Err(Error::new(Errno::ENOENT, "the directory is outside the root"))
    }

    fn follows(&self, component: &Component) -> bool {
        !component.is_last
            || self.request.flags.intersects(Flags::FOLLOW | Flags::NEVER_FOLLOW)
            || (component.trailing_slash && self.request.op == Op::Lookup)
    }

    fn check_link(&self, link: &S::Node, path: &Unwalked<'_>) -> Result<()> {
        Errno::EINVAL.when(self.request.flags.contains(Flags::NEVER_FOLLOW))?;
        Errno::ELOOP.when(path.links_followed() >= self.request.limits.max_links)?;
        Errno::ENOENT.when(link.link_target().is_empty())
    }
}

#[inline]
fn check_searchable<N>(dir: &crate::Attr, request: &Request<'_, N>) -> Result<()> {
    Errno::ENOTDIR.when(!dir.is_dir())?;
    dir.check(request.user, Access::EXECUTE)
}
