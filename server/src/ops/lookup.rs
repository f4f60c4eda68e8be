//! The entry points of `namei`.

use std::hash::BuildHasher;

use bytes::Bytes;
use farwalk_fsstore::{Caching, Node};
use farwalk_namei::{
    Access, Errno, Error, Result,
    walk::{Flags, Node as _, Op as Mode, Resolved},
};
use farwalk_proto::{limits::MAX_BATCH, v1};

use super::at_most;
use crate::{
    call::{Call, Op},
    coherence::gate::Keys,
    resolve::Question,
};

const LOCKS: Flags = Flags::LOCK_PARENT.union(Flags::LOCK_LEAF);

/// A request's options, with what its entry point adds.
struct Options<'a> {
    mode: Mode,
    flags: Flags,
    trace: bool,
    emulation_root: &'a [u8],
}

impl<'a> Options<'a> {
    #[inline]
    fn new(sent: &'a Option<v1::LookupOptions>) -> Result<Self> {
        let Some(sent) = sent else {
            return Ok(Self { mode: Mode::Lookup, flags: Flags::empty(), trace: false, emulation_root: b"" });
        };
        Ok(Self { mode: sent.mode()?, flags: sent.flags(), trace: sent.trace, emulation_root: &sent.emulation_root })
    }

    #[inline]
    fn question<'p>(&self, path: &'p [u8], links_followed: u32) -> Question<'p> {
        let caching = match self.mode {
            Mode::Lookup => Caching::All,
            Mode::Create => Caching::Present,
            _ => Caching::Nothing,
        };
        Question { path, op: self.mode, flags: self.flags, links_followed, caching }
    }
}

impl Call<'_> {
    async fn lookup(
        &mut self,
        start: &[u8],
        path: &[u8],
        links_followed: u32,
        options: Options<'_>,
    ) -> Result<v1::Resolution> {
        let question = options.question(path, links_followed);
        if options.trace || options.flags.intersects(LOCKS) {
            return Box::pin(self.lookup_in_full(start, question, &options)).await;
        }
        let origin = self.origin(start, options.emulation_root, options.flags).await?;
        let found = self.walk(&origin, question, None).await?;
        self.reveal(&found.node).await?;
        Ok(self.resolution(&found, &question))
    }

    /// A lookup that traces or locks. It walks again once it has the locks, until it holds the
    /// locks of what the path means.
    async fn lookup_in_full(
        &mut self,
        start: &[u8],
        question: Question<'_>,
        options: &Options<'_>,
    ) -> Result<v1::Resolution> {
        let trace = options.trace;
        let mut held = HeldLock {
            gate: &self.coherence().gate,
            client: self.client.session.as_ref().map(|session| session.key),
            token: self.lock_token()?,
            keys: Keys::new(),
        };
        let mut turn = held.gate.turn();
        loop {
            // The start may be the very directory that changed during the wait.
            let (origin, mut steps) = (self.origin(start, options.emulation_root, options.flags).await?, Vec::new());
            let found = self.walk(&origin, question, trace.then_some(&mut steps));
            let found = found.await.and_then(|found| Ok((self.keys_to_lock(&found, question.flags)?, found)));
            let (wanted, found) = match found {
                Ok(found) => found,
                Err(error) if trace => {
                    return Ok(v1::Resolution { error: Some(Box::new(error.into())), steps, ..Default::default() });
                }
                Err(error) => return Err(error),
            };
            // Before the locks are taken, since the holder of a sole lease writes before it confirms.
            self.reveal(&found.node).await?;
            if wanted == held.keys || wanted.is_empty() {
                let lock_token = if wanted.is_empty() { 0 } else { held.keep() };
                return Ok(v1::Resolution { lock_token, steps, ..self.resolution(&found, &question) });
            }
            self.coherence().unless_closing(held.gate.lock(&mut turn, &wanted, held.client, held.token)).await??;
            held.keys = wanted;
            // A lock ends when its session lapses, so the session must be live.
            self.client.session.iter().for_each(|session| _ = session.renew());
        }
    }

    /// A retry gets the token of its original, so a lost reply leaves no lock behind.
    fn lock_token(&self) -> Result<u64> {
        let token = match (&self.client.session, self.caller.change_id) {
            (Some(session), id @ 1..) => foldhash::quality::FixedState::default().hash_one((session.key, id)),
            _ => u64::from_ne_bytes(crate::access::token::random()?),
        };
        Ok(token.max(1))
    }

    fn keys_to_lock(&self, found: &Resolved<Node>, flags: Flags) -> Result<Keys> {
        let parent = found.parent.as_ref().filter(|_| flags.contains(Flags::LOCK_PARENT));
        let leaf = found.node.as_ref().filter(|_| flags.contains(Flags::LOCK_LEAF) && !found.whiteout);
        let mut keys = Keys::new();
        for node in parent.into_iter().chain(leaf) {
            Errno::EROFS.when(flags.contains(Flags::READ_ONLY)).and(self.check_changeable(node))?;
            // Everyone has write permission on a link, and yet only its owner can change it.
            let may_write = !node.attr().is_symlink() && node.attr().permits(&self.user, Access::WRITE);
            if !may_write && !node.attr().is_owned_by(&self.user) {
                return Err(Error::new(Errno::EACCES, "a lock needs the right to change the file").at(&found.name));
            }
            keys.push(self.export().key_of(node));
        }
        keys.dedup();
        let client = self.client.session.as_ref().map(|session| session.key);
        self.coherence().gate.leave_out_held(&mut keys, client, &self.caller.lock_tokens)?;
        Ok(keys)
    }

    #[inline]
    fn resolution(&self, found: &Resolved<Node>, question: &Question<'_>) -> v1::Resolution {
        let (wants_parent, changes) =
            (question.flags.intersects(Flags::WANT_PARENT | Flags::LOCK_PARENT), question.op != Mode::Lookup);
        v1::Resolution {
            node: found.node.as_ref().map(|node| self.describe(node)),
            parent: found.parent.as_ref().filter(|_| wants_parent).map(|parent| Box::new(self.describe(parent))),
            name: if wants_parent || changes { Bytes::copy_from_slice(&found.name) } else { Bytes::new() },
            whiteout: found.whiteout,
            hint: changes.then(|| found.hint().into()),
            directory: found
                .parent
                .as_ref()
                .filter(|_| changes)
                .map(|dir| self.describe(dir).handle)
                .unwrap_or_default(),
            ..Default::default()
        }
    }

    async fn lookup_one_name(&mut self, dir: &[u8], name: &[u8], mut options: Options<'_>) -> Result<v1::Resolution> {
        if name.contains(&b'/') {
            return Err(Error::new(Errno::EINVAL, "one name has no slash").at(name));
        }
        options.flags -= Flags::FOLLOW | Flags::NEVER_FOLLOW;
        self.lookup(dir, name, 0, options).await
    }
}

/// Releases a lock unless the client is told of it.
struct HeldLock<'a> {
    gate: &'a crate::coherence::gate::Gate,
    client: Option<farwalk_fsstore::ClientKey>,
    token: u64,
    keys: Keys,
}

impl HeldLock<'_> {
    fn keep(&mut self) -> u64 {
        self.keys.clear();
        self.token
    }
}

impl Drop for HeldLock<'_> {
    fn drop(&mut self) {
        if !self.keys.is_empty() {
            self.gate.unlock(self.token, self.client);
        }
    }
}

impl Op for v1::LookupRequest {
    fn response_bytes(&self) -> u32 {
        if self.options.as_ref().is_some_and(|options| options.trace) { 1 << 20 } else { 0 }
    }

    async fn run(&self, call: &mut Call<'_>) -> Result<v1::LookupResponse> {
        let resolution =
            call.lookup(&self.start, &self.path, self.links_followed, Options::new(&self.options)?).await?;
        Ok(v1::LookupResponse { resolution: Some(resolution) })
    }
}

impl Op for v1::LookupManyRequest {
    fn response_bytes(&self) -> u32 {
        (self.paths.len().min(MAX_BATCH) * 1024) as u32
    }

    async fn run(&self, call: &mut Call<'_>) -> Result<v1::LookupManyResponse> {
        at_most(self.paths.len(), MAX_BATCH, "paths")?;
        let options = Options::new(&self.options)?;
        if options.trace || options.flags.intersects(LOCKS) {
            return Err(Error::new(Errno::EINVAL, "a batch can neither lock nor trace"));
        }
        // The leases of a batch could outweigh its answers many times over.
        call.offers = None;
        // Leave the stream's own task, so that batches run side by side.
        tokio::task::yield_now().await;
        let origin = call.origin(&self.start, options.emulation_root, options.flags).await?;
        let mut resolutions = Vec::with_capacity(self.paths.len());
        for path in &self.paths {
            let question = options.question(path, 0);
            resolutions.push(loop {
                match call.walk(&origin, question, None).await {
                    Ok(found) => match call.reveal(&found.node).await {
                        Ok(()) => break call.resolution(&found, &question),
                        Err(error) if error.errno() == Errno::ESTALE => {}
                        Err(error) => return Err(error),
                    },
                    Err(error) => break v1::Resolution { error: Some(Box::new(error.into())), ..Default::default() },
                }
            });
        }
        Ok(v1::LookupManyResponse { resolutions })
    }
}

impl Op for v1::LookupForNfsdRequest {
    async fn run(&self, call: &mut Call<'_>) -> Result<v1::LookupForNfsdResponse> {
        let path = farwalk_namei::walk::without_leading_slashes(&self.path);
        let resolution = call.lookup(&self.start, path, 0, Options::new(&self.options)?).await?;
        Ok(v1::LookupForNfsdResponse { resolution: Some(resolution) })
    }
}

impl Op for v1::LookupComponentRequest {
    async fn run(&self, call: &mut Call<'_>) -> Result<v1::LookupComponentResponse> {
        let resolution = call.lookup_one_name(&self.directory, &self.name, Options::new(&self.options)?).await?;
        Ok(v1::LookupComponentResponse { resolution: Some(resolution) })
    }
}

impl Op for v1::RelookupRequest {
    async fn run(&self, call: &mut Call<'_>) -> Result<v1::RelookupResponse> {
        Errno::EINVAL.when(matches!(&self.name[..], b"" | b"..")).map_err(|error| error.at(&self.name))?;
        let mut options = Options::new(&self.options)?;
        options.flags |= Flags::NO_CROSS_MOUNT;
        Ok(v1::RelookupResponse { resolution: Some(call.lookup_one_name(&self.directory, &self.name, options).await?) })
    }
}

impl Op for v1::ReleaseRequest {
    async fn run(&self, call: &mut Call<'_>) -> Result<v1::ReleaseResponse> {
        call.coherence().gate.unlock(self.lock_token, call.client.session.as_ref().map(|session| session.key));
        Ok(v1::ReleaseResponse {})
    }
}
