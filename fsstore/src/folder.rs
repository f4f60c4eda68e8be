//! The layout of a data folder, and its format version.

use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    os::unix::fs::DirBuilderExt,
    path::Path,
};

use farwalk_namei::{Errno, Error, Result};

/// The version of everything that a store holds. See docs/storage.md.
pub(crate) const FORMAT_VERSION: u32 = 1;
pub(crate) const BLOBS: &str = "blobs";

const MARKER: &str = "FORMAT";
const MARKER_DRAFT: &str = "FORMAT.new";
/// If it is there, the blobs are in a blob store that bears the id in it.
const ELSEWHERE: &str = "BLOBS_ELSEWHERE";
const MARKER_PREFIX: &str = "farwalk store ";

/// Whether `folder` holds a store. Fails, having touched nothing, if it holds one of another
/// version, or anything else.
pub(crate) fn inspect(folder: &Path) -> Result<bool> {
    let foreign =
        || Error::new(Errno::ENOTEMPTY, "it holds other files and is not a farwalk store; choose an empty folder");
    let marker = match fs::read(folder.join(MARKER)) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let Ok(mut entries) = fs::read_dir(folder) else { return Ok(false) };
            let harmless = |entry: fs::DirEntry| entry.file_name() == "lost+found" || entry.file_name() == MARKER_DRAFT;
            return if entries.all(|entry| entry.is_ok_and(harmless)) { Ok(false) } else { Err(foreign()) };
        }
        marker => marker?,
    };
    let version =
        str::from_utf8(&marker).ok().and_then(|text| text.trim_end().strip_prefix(MARKER_PREFIX)?.parse().ok());
    check_version(version.ok_or_else(foreign)?).map(|()| true)
}

pub(crate) fn check_version(version: u32) -> Result<()> {
    if version == FORMAT_VERSION {
        return Ok(());
    }
    let detail =
        format!("its format is version {version}, and this farwalk reads version {FORMAT_VERSION}; upgrade farwalk");
    Err(Error::new(Errno::ENOTSUP, detail))
}

/// Makes sure that `folder` is a store's.
pub(crate) fn prepare(folder: &Path) -> Result<()> {
    if !inspect(folder)? {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut draft = File::create(folder.join(MARKER_DRAFT))?;
        writeln!(draft, "{MARKER_PREFIX}{FORMAT_VERSION}")?;
        draft.sync_all()?;
        fs::rename(folder.join(MARKER_DRAFT), folder.join(MARKER))?;
        sync(folder)?;
        // The folder itself is a new name. Its parent may be one that we cannot read.
        let _ = sync(&folder.join(".."));
    }
    Ok(fs::DirBuilder::new().recursive(true).mode(0o700).create(folder.join(BLOBS))?)
}

/// The id that marks the store's blob store, unless its blobs are in the folder.
pub(crate) fn blob_store_id(folder: &Path) -> Result<Option<u64>> {
    let text = match fs::read_to_string(folder.join(ELSEWHERE)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        text => text?,
    };
    let id = u64::from_str_radix(text.trim_end(), 16);
    id.map(Some).map_err(|_| Error::new(Errno::EIO, format_args!("{ELSEWHERE} is damaged")))
}

pub(crate) fn set_blob_store_id(folder: &Path, id: u64) -> Result<()> {
    let path = folder.join(ELSEWHERE);
    let mut draft = File::create(path.with_extension("new"))?;
    writeln!(draft, "{id:016x}")?;
    draft.sync_all()?;
    fs::rename(path.with_extension("new"), path)?;
    sync(folder)
}

/// Makes the names in `folder` durable.
pub(crate) fn sync(folder: &Path) -> Result<()> {
    Ok(File::open(folder)?.sync_all()?)
}

/// Deletes the half-written blobs (`NAME#N`) that a killed server left, which listings hide.
pub(crate) fn remove_drafts(blobs: &Path, older_than: std::time::SystemTime) -> Result<()> {
    for entry in fs::read_dir(blobs)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove_drafts(&entry.path(), older_than)?;
        } else if entry.file_name().as_encoded_bytes().contains(&b'#')
            && entry.metadata().and_then(|draft| draft.modified()).is_ok_and(|written| written < older_than)
        {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}
