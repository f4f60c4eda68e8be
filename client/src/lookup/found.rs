//! What a lookup answers, and the locks that come with it.

use std::{ffi::OsStr, fmt, os::unix::ffi::OsStrExt, sync::Arc};

use farwalk_namei::{
    Errno,
    walk::{Op, Resolved},
};
use farwalk_proto::v1;
use smallvec::SmallVec;

use super::Lookup;
use crate::{
    Error, Handle, Hint, Node, Result, Target,
    link::{Link, Manner},
};

/// The result of a lookup. Dropping it releases its locks.
#[derive(Debug)]
pub struct Found {
    node: Option<Node>,
    /// What only the flags and the changing modes ask for.
    more: Option<Box<More>>,
}

#[derive(Debug, Default)]
struct More {
    parent: Option<Node>,
    /// The parent's handle, which the changing modes keep even if no flag asked for the parent.
    directory: Option<Handle>,
    name: SmallVec<[u8; 32]>,
    whiteout: bool,
    hint: Option<Hint>,
    lock: Option<Lock>,
}

struct Lock {
    link: Arc<Link>,
    token: u64,
}

impl Lock {
    fn give_back(&mut self) -> crate::link::Reply<v1::ReleaseRequest> {
        self.link.post(v1::ReleaseRequest { caller: None, lock_token: std::mem::take(&mut self.token) }, Manner::Plain)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.token != 0 {
            drop(self.give_back());
        }
    }
}

impl fmt::Debug for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Lock")
    }
}

impl Found {
    pub(crate) fn from_walk(resolved: Resolved<Node>, how: &Lookup) -> Self {
        let (changes, hint) = (how.op != Op::Lookup, Hint(resolved.hint()));
        let Resolved { node, parent, name, whiteout, .. } = resolved;
        let more = (changes || whiteout || how.wants_parent()).then(|| More {
            directory: parent.as_ref().filter(|_| changes).map(|dir| dir.handle().clone()),
            parent: parent.filter(|_| how.wants_parent()),
            name: if changes || how.wants_parent() { name } else { SmallVec::new() },
            whiteout,
            hint: changes.then_some(hint),
            lock: None,
        });
        Self { node, more: more.map(Box::new) }
    }

    #[inline]
    pub(crate) fn from_wire(sent: Option<v1::Resolution>, link: &Arc<Link>) -> Result<Self> {
        let sent = sent.ok_or_else(|| Error::protocol("no resolution"))?;
        if let Some(error) = sent.error {
            return Err((*error).into());
        }
        let node = |sent: Option<&v1::Node>| sent.map(|sent| Node::from_wire(Some(sent))).transpose();
        let mut more = None;
        if sent.hint.is_some() || sent.whiteout || sent.lock_token != 0 || !sent.name.is_empty() {
            let lock = (sent.lock_token != 0).then(|| Lock { link: link.clone(), token: sent.lock_token });
            let (name, hint) = (sent.name[..].into(), sent.hint.map(|hint| Hint(hint.into())));
            more = Some(Box::new(More {
                parent: node(sent.parent.as_deref())?,
                directory: (!sent.directory.is_empty()).then(|| Handle::from_bytes(&sent.directory)),
                name,
                whiteout: sent.whiteout,
                hint,
                lock,
            }));
        }
        Ok(Self { node: node(sent.node.as_ref())?, more })
    }

    /// What the path names. `None` means that the name is absent, and may be made.
    pub fn node(&self) -> Option<&Node> {
        self.node.as_ref()
    }

    /// The directory of the last component, if a flag asked for it. The root has none.
    pub fn parent(&self) -> Option<&Node> {
        self.more.as_ref()?.parent.as_ref()
    }

    /// The last component, after links. It is empty unless the mode is a changing one or a flag
    /// asked for the parent.
    pub fn name(&self) -> &OsStr {
        OsStr::from_bytes(self.more.as_ref().map_or(b"", |more| &more.name))
    }

    /// Whether a whiteout stands at the name (`ISWHITEOUT`).
    pub fn is_whiteout(&self) -> bool {
        self.more.as_ref().is_some_and(|more| more.whiteout)
    }

    /// What the name meant, in the three changing modes.
    pub fn hint(&self) -> Option<Hint> {
        self.more.as_ref()?.hint
    }

    /// Releases the locks, and waits until the server has done so.
    pub async fn release(self) -> Result<()> {
        let Some(mut lock) = self.more.and_then(|more| more.lock) else { return Ok(()) };
        lock.give_back().await.map(drop)
    }

    /// The directory that the last name is in, if the result holds it.
    pub(crate) fn directory(&self) -> Option<Target> {
        let handle = || self.more.as_ref()?.directory.as_ref().map(Target::from);
        self.parent().map(Target::from).or_else(handle)
    }

    pub(crate) fn lock_token(&self) -> u64 {
        self.more.as_ref().and_then(|more| more.lock.as_ref()).map_or(0, |lock| lock.token)
    }

    pub(crate) fn into_node(self) -> Result<Node> {
        self.node.ok_or(Errno::ENOENT.into())
    }
}
