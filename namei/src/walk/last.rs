//! The last component, where the mode applies.

use super::{Entry, Flags, Node, Op, Request, Resolved};
use crate::{Access, Errno, Error, Result, rules};

pub(super) struct Last<'a, N> {
    pub(super) dir: N,
    pub(super) name: &'a [u8],
    pub(super) entry: Entry<N>,
    pub(super) trailing_slash: bool,
}

impl<N: Node> Last<'_, N> {
    #[inline]
    pub(super) fn resolve(mut self, request: &Request<'_, N>, root: &N) -> Result<Resolved<N>> {
        let whiteout = matches!(self.entry, Entry::Whiteout);
        if whiteout && request.flags.contains(Flags::DO_WHITEOUT) {
            self.entry = Entry::Found(self.dir.whiteout_within());
        }
        if matches!(request.op, Op::Delete | Op::Rename) {
            Errno::EINVAL.when(matches!(self.name, b"." | b".."))?;
            self.check_writable_mount(request)?;
        }
        match &self.entry {
            Entry::Found(node) => self.check_present(node, request)?,
            _ => self.check_absent(request, whiteout)?,
        }
        let node = self.entry.found();
        let is_root = node.as_ref().is_some_and(|node| node.is(root));
        let parent = (!is_root).then_some(self.dir);
        Ok(Resolved { node, parent, name: self.name.into(), whiteout, trailing_slash: self.trailing_slash })
    }

    #[inline]
    fn check_present(&self, node: &N, request: &Request<'_, N>) -> Result<()> {
        Errno::ENOTDIR.when(self.trailing_slash && !node.attr().is_dir())?;
        if matches!(request.op, Op::Delete | Op::Rename) {
            self.dir.attr().check(request.user, Access::WRITE | Access::EXECUTE)?;
            Errno::EBUSY.when(node.is_mount_point())?;
            rules::check_sticky(self.dir.attr(), node.attr(), request.user)?;
        }
        Ok(())
    }

    fn check_absent(&self, request: &Request<'_, N>, whiteout: bool) -> Result<()> {
        let may_be_made = matches!(request.op, Op::Create | Op::Rename)
            && (!self.trailing_slash || request.flags.contains(Flags::CREATE_DIR));
        if !may_be_made {
            let absent = Error::from(Errno::ENOENT);
            return Err(if whiteout { absent.under_whiteout() } else { absent });
        }
        self.check_writable_mount(request)?;
        self.dir.attr().check(request.user, Access::WRITE | Access::EXECUTE)
    }

    fn check_writable_mount(&self, request: &Request<'_, N>) -> Result<()> {
        Errno::EROFS.when(request.flags.contains(Flags::READ_ONLY) || self.dir.is_read_only())
    }
}
