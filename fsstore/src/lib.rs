//! What a path leads to: file systems, the mount table, the caches and storage.
//!
//! This crate is a part of `farwalk-server`, and its interface changes with it.
//!
//! | module | holds |
//! |---|---|
//! | `fs`, `change` | [`FileSystem`], the vnode interface, and [`Change`], all that can be done to one |
//! | `namespace` | [`Namespace`], a mount table that the walker runs over |
//! | `cache` | [`Caches`]: the vnode table and the namecache |
//! | `volume` | [`Volume`], farwalk's own file system |
//! | `host` | [`HostDir`], an existing directory |
//! | `union` | [`Union`], a volume over a base that is never written |
//! | `locks` | the vnode locks that changes take |
//! | [`engine`] | the ordered byte map under a volume |
//! | `store` | [`Store`]: the engines and blobs of one installation |
//! | `folder` | the layout of a data folder |
//! | `bucket` | [`BlobsUrl`]: blobs that are kept outside it |
//! | `tenure` | [`Tenure`]: how long a claim in a shared store holds |
//! | `backup` | the backup stream |

mod backup;
mod bucket;
mod cache;
mod change;
#[cfg(test)]
mod driver;
pub mod engine;
mod folder;
mod fs;
mod host;
mod locks;
mod namespace;
mod stats;
mod store;
mod tenure;
mod union;
mod volume;

pub use bucket::BlobsUrl;
pub use cache::{Caches, Caching};
pub use change::{Change, ChangeId, ClientKey, Context, Data, NewFile, Outcome, Receipt, Slot, Update, WritePosition};
pub use fs::{DirEntry, FileSystem, FsId, Notice, NoticeKind, Observation, Pin, Seek, Vnode};
pub use host::{HostDir, HostOptions};
pub use namespace::{Mount, MountSpec, Namespace, Node, Walker};
pub use stats::{Stats, Steps};
pub use store::Store;
pub use tenure::Tenure;
pub use union::Union;
pub use volume::{Report, Volume, VolumeOptions};

/// Runs blocking work off the async runtime.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> farwalk_namei::Result<T> + Send + 'static,
) -> farwalk_namei::Result<T> {
    let joined = tokio::task::spawn_blocking(work).await;
    joined.map_err(|error| farwalk_namei::Error::new(farwalk_namei::Errno::EIO, error))?
}

/// The S3 and PostgreSQL clients use the process's TLS provider. One that is already chosen stays.
#[allow(deprecated, reason = "ring has no post-quantum key exchange")]
fn install_crypto() -> std::sync::Arc<rustls::crypto::CryptoProvider> {
    use rustls::crypto::{CryptoProvider, ring};
    let _ = ring::default_provider().install_default();
    CryptoProvider::get_default().map_or_else(|| ring::default_provider().into(), Clone::clone)
}
