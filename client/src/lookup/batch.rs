//! Many lookups in few messages.

use std::{os::unix::ffi::OsStrExt, path::Path};

use bytes::Bytes;
use farwalk_namei::Errno;
use farwalk_proto::{limits::MAX_BATCH, v1};

use super::{Found, LOCKS, Lookup, Walk, options::handle_of};
use crate::{Client, Error, Result};

/// A batch is cut at this many bytes of paths.
const BATCH_BYTES: usize = 1 << 20;

impl Client {
    /// Resolves many paths, each by itself, in few messages. The results are in the order asked.
    /// The cache is neither used nor filled, and no locks may be asked for.
    pub async fn lookup_many(
        &self,
        paths: impl IntoIterator<Item = impl AsRef<Path>>,
        how: &Lookup,
    ) -> Result<Vec<Result<Found>>> {
        // The paths share one allocation.
        let (mut text, mut spans) = (Vec::new(), Vec::new());
        for path in paths {
            let start = text.len();
            text.extend_from_slice(path.as_ref().as_os_str().as_bytes());
            spans.push(start..text.len());
        }
        let text = Bytes::from(text);
        if how.walk == Walk::Client {
            Errno::EINVAL.when(how.flags.intersects(LOCKS))?;
            return Ok(futures::future::join_all(
                spans.into_iter().map(|span| self.lookup_bytes(text.slice(span), how)),
            )
            .await);
        }

        let (mut replies, mut rest) = (Vec::new(), &spans[..]);
        while let Some(first) = rest.first() {
            let count = rest.iter().take(MAX_BATCH).take_while(|span| span.start - first.start < BATCH_BYTES).count();
            // One byte past any server's limit is as wrong as a million, and still fits in a request.
            let paths =
                rest[..count].iter().map(|span| text.slice(span.start..span.end.min(span.start + 4096))).collect();
            let request = v1::LookupManyRequest {
                caller: None,
                paths,
                start: handle_of(&how.start),
                options: Some(how.to_wire()),
            };
            replies.push(self.link().send(self.signed(request, &[])).await);
            rest = &rest[count..];
        }
        let mut results = Vec::with_capacity(spans.len());
        for reply in replies {
            for (resolution, span) in reply.await?.resolutions.into_iter().zip(&spans[results.len()..]) {
                results.push(
                    Found::from_wire(Some(resolution), self.link()).map_err(|error| error.on(&text[span.clone()])),
                );
            }
        }
        if results.len() == spans.len() { Ok(results) } else { Err(Error::protocol("too few results")) }
    }
}
