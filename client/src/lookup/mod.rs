//! The entry points of `namei`.
//!
//! `options` holds what a lookup is asked and `found` what it answers. `batch`, `trace` and
//! `stepwise` are the ways to look up many paths, to see each step, and to walk here.

mod batch;
mod found;
mod options;
mod stepwise;
mod trace;

use std::{ffi::OsStr, path::Path};

use bytes::Bytes;
use farwalk_namei::{Errno, walk::Flags};
use farwalk_proto::v1;
pub use found::Found;
pub use options::{Lookup, Simple, Walk};
pub use trace::{Step, Trace};

use self::options::handle_of;
use crate::{Client, Node, Result, cache::Cached, link::Manner, target::path_bytes};

const LOCKS: Flags = Flags::LOCK_PARENT.union(Flags::LOCK_LEAF);

impl Client {
    /// Resolves a whole path (`namei`), by default in at most one round trip.
    pub async fn lookup(&self, path: impl AsRef<Path>, how: &Lookup) -> Result<Found> {
        self.lookup_bytes(path_bytes(path.as_ref()), how).await
    }

    pub(crate) async fn lookup_bytes(&self, path: Bytes, how: &Lookup) -> Result<Found> {
        let found = match how.walk {
            Walk::Client => Box::pin(self.walk_stepwise(&path, how, |_| ())).await,
            Walk::Server if self.link().cache.is_some() => match Box::pin(self.lookup_with_cache(&path, how)).await {
                Some(found) => found,
                None => self.lookup_whole(path.clone(), how).await,
            },
            Walk::Server => self.lookup_whole(path.clone(), how).await,
        };
        found.map_err(|error| error.on(&path))
    }

    /// `None` if the whole path must be sent.
    async fn lookup_with_cache(&self, path: &[u8], how: &Lookup) -> Option<Result<Found>> {
        let walk = || self.walk_cache(how.start.as_ref().map(|dir| dir.ino), path, how.op, how.flags);
        let mut cached = walk();
        if let Cached::Until(rest) = &cached
            && rest.is_last
            && self.fetch_subtrees_around(rest.dir.ino).await
        {
            cached = walk();
        }
        let rest = match cached {
            Cached::Known(resolved) => return Some(resolved.map(|resolved| Found::from_walk(resolved, how))),
            Cached::Until(rest) => rest,
            Cached::Unknown => return None,
        };
        let lists = rest.is_last && self.link().cache.as_ref()?.wants_listing(rest.dir.ino);
        let (start, options) = (rest.dir.handle().to_wire(), Some(how.to_wire()));
        let request =
            v1::LookupRequest { caller: None, path: rest.path, start, options, links_followed: rest.links_followed };
        let reply = self
            .link()
            .send_as(self.signed(request, &[]), if lists { Manner::FetchAhead } else { Manner::Plain })
            .await;
        match reply.await {
            // The directory was removed while the request was on its way.
            Err(error) if error.errno() == Errno::ESTALE => None,
            response => Some(response.and_then(|response| Found::from_wire(response.resolution, self.link()))),
        }
    }

    pub(crate) fn lookup_whole(&self, path: Bytes, how: &Lookup) -> impl Future<Output = Result<Found>> {
        let request = v1::LookupRequest {
            path,
            start: handle_of(&how.start),
            options: Some(how.to_wire()),
            ..Default::default()
        };
        self.resolve(request, how, |response| response.resolution)
    }

    /// Sends a lookup of any kind. A lock that is granted to a caller who has gone is given back.
    pub(crate) fn resolve<R: farwalk_proto::Rpc>(
        &self,
        request: R,
        how: &Lookup,
        resolution: fn(R::Response) -> Option<v1::Resolution>,
    ) -> impl Future<Output = Result<Found>> {
        let (sent, locks) = (self.link().send(self.signed(request, &[])), how.flags.intersects(LOCKS));
        async move {
            let (reply, link) = (sent.await, self.link());
            if !locks {
                return Found::from_wire(resolution(reply.await?), link);
            }
            let owner = link.clone();
            link.detached(async move { Found::from_wire(resolution(reply.await?), &owner) }).await
        }
    }

    /// Resolves a path with no more choice than most callers need (`namei_simple`).
    pub async fn lookup_simple(&self, path: impl AsRef<Path>, how: Simple) -> Result<Node> {
        let flags = match how {
            Simple::Follow => Flags::FOLLOW,
            Simple::NoFollow => Flags::empty(),
            Simple::FollowTryEmulRoot => Flags::FOLLOW | Flags::TRY_EMUL_ROOT,
            Simple::NoFollowTryEmulRoot => Flags::TRY_EMUL_ROOT,
        };
        self.lookup(path, &Lookup { flags, ..Lookup::new() }).await?.into_node()
    }

    /// Resolves a path from `start`, even if it begins with a slash (`lookup_for_nfsd`). Add
    /// [`Flags::NEVER_FOLLOW`] to refuse every link.
    pub async fn lookup_for_nfsd(&self, start: &Node, path: impl AsRef<Path>, how: &Lookup) -> Result<Found> {
        let path = path_bytes(path.as_ref());
        let found = if how.walk == Walk::Client {
            self.walk_stepwise(farwalk_namei::walk::without_leading_slashes(&path), &how.clone().at(start), |_| ())
                .await
        } else {
            let (start, options) = (start.handle().to_wire(), Some(how.to_wire()));
            let request = v1::LookupForNfsdRequest { caller: None, path: path.clone(), start, options };
            self.resolve(request, how, |response| response.resolution).await
        };
        found.map_err(|error| error.on(&path))
    }

    /// Looks up one name in `dir`, and does not follow a link (`VOP_LOOKUP`, `lookup_for_nfsd_index`).
    pub async fn lookup_component(&self, dir: &Node, name: impl AsRef<OsStr>, how: &Lookup) -> Result<Found> {
        let (name, directory) = (path_bytes(name.as_ref().as_ref()), dir.handle().to_wire());
        let request =
            v1::LookupComponentRequest { caller: None, name: name.clone(), directory, options: Some(how.to_wire()) };
        self.resolve(request, how, |response| response.resolution).await.map_err(|error| error.on(&name))
    }

    /// Repeats the last step of a lookup that returned its parent, and crosses no mount
    /// (`relookup`). Through [`holding`](Self::holding), locks that are held already are not taken again.
    pub async fn relookup(&self, parent: &Node, name: impl AsRef<OsStr>, how: &Lookup) -> Result<Found> {
        let (name, directory) = (path_bytes(name.as_ref().as_ref()), parent.handle().to_wire());
        let request = v1::RelookupRequest { caller: None, name: name.clone(), directory, options: Some(how.to_wire()) };
        self.resolve(request, how, |response| response.resolution).await.map_err(|error| error.on(&name))
    }
}
