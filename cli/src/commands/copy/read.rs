//! Reading local files for `put`.

use std::{
    ffi::{OsStr, OsString},
    fs::{File, Metadata},
    io::{self, Read},
    os::{
        fd::AsFd,
        unix::{ffi::OsStrExt, fs::MetadataExt},
    },
    path::{Path, PathBuf},
};

use farwalk_client::{FileType, NewNode};
use rustix::{
    fs::{Mode, OFlags, SeekFrom, lgetxattr, llistxattr, llistxattr_query, open, seek},
    io::Errno,
};

/// A file of less than this is made in one request.
pub(super) const CHUNK: u64 = NewNode::MAX_CONTENTS as u64;

/// A local file that is to be copied.
pub(super) struct Source {
    pub(super) path: PathBuf,
    pub(super) metadata: Metadata,
    /// What it is to become. Without `-r`, the contents of a pipe or a device become a file.
    pub(super) kind: FileType,
    origin: Origin,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Itself,
    Followed,
    Stdin,
}

impl Source {
    /// The file at `path`, whatever its type.
    pub(super) fn itself(path: PathBuf) -> io::Result<Self> {
        let metadata = path.symlink_metadata()?;
        let kind = FileType::from_code(metadata.mode() >> 12).ok_or(Errno::NOTSUP)?;
        Ok(Self { path, metadata, kind, origin: Origin::Itself })
    }

    /// What can be read from `path`.
    pub(super) fn followed(path: PathBuf) -> io::Result<Self> {
        let metadata = path.metadata()?;
        let kind = if metadata.is_dir() { FileType::Dir } else { FileType::File };
        Ok(Self { path, metadata, kind, origin: Origin::Followed })
    }

    pub(super) fn stdin() -> io::Result<Self> {
        let metadata = stdin_file()?.metadata()?;
        Ok(Self { path: "standard input".into(), metadata, kind: FileType::File, origin: Origin::Stdin })
    }

    pub(super) fn is_stdin(&self) -> bool {
        self.origin == Origin::Stdin
    }

    /// The names in a directory, in the order that the server keeps them in.
    pub(super) fn names(&self) -> io::Result<Vec<OsString>> {
        let mut names = self.path.read_dir()?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
        names.sort_unstable();
        Ok(names)
    }

    pub(super) fn contents(&self) -> io::Result<Contents> {
        let open = |flags| open(&self.path, flags | OFlags::CLOEXEC | OFlags::NOCTTY, Mode::empty()).map(File::from);
        let file = match self.origin {
            // A link or a pipe may have taken the file's name by now.
            Origin::Itself => open(OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK)?,
            Origin::Followed => open(OFlags::RDONLY)?,
            Origin::Stdin => stdin_file()?,
        };
        let size = self.metadata.len();
        let may_have_holes = !self.is_stdin() && self.metadata.is_file() && self.metadata.blocks() < size / 512;
        let mut has_holes = false;
        if may_have_holes && let Ok(first_hole) = seek(&file, SeekFrom::Hole(0)) {
            seek(&file, SeekFrom::Start(0))?;
            has_holes = first_hole < size;
        }
        Ok(Contents { file, position: 0, expected: size, has_holes, is_over: false })
    }

    pub(super) fn xattrs(&self) -> io::Result<Vec<(OsString, Vec<u8>)>> {
        xattrs(&self.path).or_else(|error| if error == Errno::NOTSUP { Ok(Vec::new()) } else { Err(error.into()) })
    }
}

fn stdin_file() -> io::Result<File> {
    io::stdin().as_fd().try_clone_to_owned().map(File::from)
}

fn xattrs(path: &Path) -> Result<Vec<(OsString, Vec<u8>)>, Errno> {
    /// Linux's limit for a value, and for the list of names.
    const LONGEST: usize = 64 << 10;
    if llistxattr_query(path)? == 0 {
        return Ok(Vec::new());
    }
    let (mut names, mut value, mut xattrs) = (vec![0; LONGEST], vec![0; LONGEST], Vec::new());
    let length = llistxattr(path, &mut names[..])?;
    for name in names[..length].split(|byte| *byte == 0).filter(|name| !name.is_empty()).map(OsStr::from_bytes) {
        match lgetxattr(path, name, &mut value[..]) {
            Err(Errno::NODATA) => {}
            length => xattrs.push((name.into(), value[..length?].into())),
        }
    }
    Ok(xattrs)
}

/// A file's data, without its holes.
pub(super) struct Contents {
    file: File,
    /// In the end, the file's size.
    pub(super) position: u64,
    expected: u64,
    pub(super) has_holes: bool,
    pub(super) is_over: bool,
}

impl Contents {
    /// The next piece and its offset. It may be empty.
    pub(super) fn next_piece(&mut self) -> io::Result<(u64, Vec<u8>)> {
        let mut wanted = CHUNK;
        if self.has_holes {
            self.position = match seek(&self.file, SeekFrom::Data(self.position)) {
                Err(Errno::NXIO) => {
                    (self.position, self.is_over) = (self.file.metadata()?.len(), true);
                    return Ok((self.position, Vec::new()));
                }
                data => data?,
            };
            wanted = seek(&self.file, SeekFrom::Hole(self.position))?.saturating_sub(self.position).clamp(1, CHUNK);
            seek(&self.file, SeekFrom::Start(self.position))?;
        }
        let (offset, room) = (self.position, self.expected.saturating_sub(self.position).saturating_add(1).min(wanted));
        let mut piece = Vec::with_capacity(room as usize);
        let length = (&self.file).take(wanted).read_to_end(&mut piece)? as u64;
        (self.position, self.is_over) = (offset + length, length < wanted);
        Ok((offset, piece))
    }
}
