//! Looking up, making, linking, removing and renaming.

use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    time::{Duration, Instant},
};

use farwalk_namei::{Access, Errno, Ino, NameBuf};
use fuser::RenameFlags;

use super::{call::Call, replies::Named};
use crate::{Client, NewNode, Node, Result, Target};

/// How long a file is kept alive for a thread that is about to open it.
const RETRY_TIME: Duration = Duration::from_secs(2);

pub(super) fn checked_name(name: &OsStr) -> Result<NameBuf> {
    Ok(NameBuf::new(name.as_bytes())?)
}

impl Call {
    pub(super) async fn lookup(self, name: OsString) -> Result<Named> {
        let (dir, checked) = (self.node()?, checked_name(&name)?);
        let (client, target) = (self.client_for(&dir, Access::EXECUTE), Target::at(&dir, &name).no_follow());
        if self.mount.ledger.lock().retrying.remove(&self.thread)
            && let Some(node) = self.hold_open(&target).await
        {
            return Ok(Named { name: checked, node: Some(node) });
        }
        let node = match client.cached(&target) {
            Some(known) => known,
            None => Box::pin(self.fetch(&client, &dir, target)).await,
        };
        match node {
            // A directory that has been removed has no names.
            Err(error) if matches!(error.errno(), Errno::ENOENT | Errno::ESTALE) => {
                Ok(Named { name: checked, node: None })
            }
            node => Ok(Named { name: checked, node: Some(node?) }),
        }
    }

    /// The library lists a small directory at its first miss. A larger one is listed here once the
    /// misses have cost about as much, so that making a file in it needs no lookup either.
    async fn fetch(&self, client: &Client, dir: &Node, target: Target) -> Result<Node> {
        let is_leased = self.mount.cache().is_some_and(|cache| cache.epoch(dir.ino).is_some());
        if is_leased && self.mount.ledger.lock().directories.entry(dir.ino).or_default().is_worth_listing(dir.size) {
            let mut entries = client.read_dir(dir).await;
            while let Ok(entries) = &mut entries
                && let Ok(Some(_)) = entries.next_entry().await
            {}
        }
        client.metadata(target).await
    }

    /// The kernel tries an open only twice, so the second time the file must not vanish between the
    /// lookup and the open, however fast another client replaces it.
    async fn hold_open(&self, target: &Target) -> Option<Node> {
        let file = Box::pin(self.client().open(target)).await.ok()?;
        let node = file.node().clone();
        tokio::spawn(async move {
            tokio::time::sleep(RETRY_TIME).await;
            drop(file);
        });
        Some(node)
    }

    pub(super) async fn make(self, name: OsString, new: NewNode) -> Result<Named> {
        let node = self.client().make(Target::at(&self.node()?, &name), new).await?;
        Ok(Named { name: checked_name(&name)?, node: Some(node) })
    }

    pub(super) async fn link(self, name: OsString) -> Result<Named> {
        // A file that had no name is to appear whole.
        self.mount.send_unsent(self.other).await;
        let node = self.client().hard_link(&self.other_node()?, Target::at(&self.node()?, &name)).await?;
        Ok(Named { name: checked_name(&name)?, node: Some(node) })
    }

    pub(super) async fn remove_file(self, name: OsString) -> Result<()> {
        // A sticky directory goes by the file's owner, which may be held back.
        self.send_unsent_at(&checked_name(&name)?).await;
        self.client().remove_file(Target::at(&self.node()?, name)).await
    }

    pub(super) async fn remove_dir(self, name: OsString) -> Result<()> {
        self.client().remove_dir(Target::at(&self.node()?, name)).await
    }

    async fn send_unsent_at(&self, name: &NameBuf) {
        let found = {
            let (ledger, slot) = (self.mount.ledger.lock(), Some((self.ino, name.clone())));
            let mut written = ledger.unsent.iter().filter(|(_, unsent)| unsent.is_pending()).map(|(ino, _)| *ino);
            written.find(|ino| ledger.inodes.get(ino).is_some_and(|inode| inode.seen_as == slot))
        };
        if let Some(ino) = found {
            self.mount.send_unsent(ino).await;
        }
    }

    pub(super) async fn rename(self, old: OsString, new: OsString, flags: RenameFlags) -> Result<()> {
        let (from, to) = (Target::at(&self.node()?, &old), Target::at(&self.other_node()?, &new));
        let (old_name, new_name, client) = (checked_name(&old)?, checked_name(&new)?, self.client());
        // A file that is renamed into place while still open is to appear with what was written.
        self.send_unsent_at(&old_name).await;
        match flags {
            _ if flags.is_empty() => client.rename(from, to).await?,
            RenameFlags::RENAME_NOREPLACE => client.rename_no_replace(from, to).await?,
            RenameFlags::RENAME_EXCHANGE => client.exchange(from, to).await?,
            _ => return Err(Errno::EINVAL.into()),
        }
        if flags == RenameFlags::RENAME_EXCHANGE {
            self.follow_entry((self.other, &new_name), (self.ino, &old_name));
        }
        self.follow_entry((self.ino, &old_name), (self.other, &new_name));
        Ok(())
    }

    /// The kernel moves an entry with its timeout, which must then rest on the new directory's lease.
    fn follow_entry(&self, from: (Ino, &NameBuf), (dir, name): (Ino, &NameBuf)) {
        let is_unleased = {
            let (mut ledger, timeout) = (self.mount.ledger.lock(), self.mount.timeout());
            let meaning = self.mount.cache().and_then(|cache| cache.meaning(dir, name));
            if let Some(inode) = meaning.flatten().and_then(|ino| ledger.inodes.get_mut(&ino)) {
                inode.seen_as = Some((dir, name.clone()));
            }
            let until = ledger.names.get(&from.0).and_then(|names| names.get(from.1)).copied();
            let until = until.or(ledger.stale.contains_key(&from.0).then(|| Instant::now() + timeout));
            until.inspect(|until| ledger.trust_name(dir, name.clone(), *until)).is_some() && meaning.is_none()
        };
        if is_unleased {
            // It cannot finish before this request does.
            drop(self.mount.invalidate(Some(vec![dir])));
        }
    }
}
