//! Opening a store, and the work that is done on one while no server has it.

use farwalk_fsstore::Store;
use farwalk_namei::Errno;
use tokio::io::AsyncRead;

use crate::{Config, Error, ErrorKind};

/// What [`fsck`] found in one volume.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct VolumeReport {
    /// The volume's name.
    pub name: String,
    /// The number of files of all types.
    pub files: u64,
    /// The bytes of data in them.
    pub bytes: u64,
    /// What is wrong. It is empty if the volume is sound.
    pub problems: Vec<String>,
}

pub(crate) async fn open_store(config: &Config) -> Result<Store, Error> {
    let folder = config.data_folder()?;
    Store::open_folder(&folder, config.cache_bytes).await.map_err(|error| {
        let cause = match error.errno() {
            Errno::EBUSY => Error::new(
                ErrorKind::Storage,
                "another server has it open; stop that one, or choose another folder with --data",
            ),
            _ => Error::storage(&error),
        };
        cause.context(format_args!("cannot open the data folder {}", folder.display()))
    })
}

/// Checks every invariant and checksum of the store that `config` names.
pub async fn fsck(config: &Config) -> Result<Vec<VolumeReport>, Error> {
    let folder = config.data_folder()?;
    if Store::is_in_folder(&folder).await == Ok(false) {
        return Err(Error::new(ErrorKind::Storage, format_args!("there is no farwalk store in {}", folder.display())));
    }
    let store = open_store(config).await?;
    let checked = store.check().await;
    store.close().await;
    let report = |(name, found): (String, farwalk_fsstore::Report)| VolumeReport {
        name,
        files: found.files,
        bytes: found.bytes,
        problems: found.problems,
    };
    Ok(checked.map_err(|error| Error::storage(&error))?.into_iter().map(report).collect())
}

/// Loads a backup into the store that `config` names, and returns the names of its volumes. The
/// store is made if there is none, and must not have volumes of those names.
pub async fn restore(config: &Config, backup: impl AsyncRead + Unpin) -> Result<Vec<String>, Error> {
    let store = open_store(config).await?;
    let restored = store.restore(backup).await;
    store.close().await;
    restored.map_err(|error| Error::storage(&error))
}
