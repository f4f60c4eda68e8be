//! Opening a store, and the work that is done on one directly.

use farwalk_fsstore::{
    Store,
    engine::{DatabaseUrl, Postgres},
};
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
    if let Some(meta) = &config.meta {
        let lacking = || Error::config("--meta needs --blobs: an S3 bucket, or a directory that every server sees");
        let opened = Store::open_shared(meta, config.blobs.as_ref().ok_or_else(lacking)?, config.cache_bytes).await;
        return opened.map_err(|error| unusable(meta, &error));
    }
    let folder = config.data_folder()?;
    let opened = match &config.blobs {
        Some(blobs) => Store::open_folder_with_blobs(&folder, blobs, config.cache_bytes).await,
        None => Store::open_folder(&folder, config.cache_bytes).await,
    };
    opened.map_err(|error| {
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

fn unusable(meta: &DatabaseUrl, error: &farwalk_namei::Error) -> Error {
    Error::storage(error).context(format_args!("cannot open the store in {meta}"))
}

/// Fails if opening the store would make one.
async fn require_store(config: &Config) -> Result<(), Error> {
    let (exists, place) = match &config.meta {
        Some(meta) => (Postgres::exists(meta).await.map_err(|error| unusable(meta, &error))?, meta.to_string()),
        None => {
            let folder = config.data_folder()?;
            (Store::is_in_folder(&folder).await != Ok(false), folder.display().to_string())
        }
    };
    if exists {
        Ok(())
    } else {
        Err(Error::new(ErrorKind::Storage, format_args!("there is no farwalk store in {place}")))
    }
}

/// Checks every invariant and checksum of the store that `config` names. No server may have an
/// embedded store open. A shared one is checked as it was at one moment, while its servers run.
pub async fn fsck(config: &Config) -> Result<Vec<VolumeReport>, Error> {
    require_store(config).await?;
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
