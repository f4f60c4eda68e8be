//! `farwalk fsck`, `backup` and `restore`.

use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use farwalk_client::{Client, Escaped};
use futures::TryStreamExt;
use tokio::io::{AsyncRead, BufReader};

use crate::{
    console::Console,
    failure::{Failure, Outcome},
    store::StoreOptions,
};

/// Check every invariant and checksum of a store; an embedded one must not be in use
#[derive(clap::Args)]
#[command(
    after_help = "The exit status is 0 only if the store is sound.\n\nExamples:\n  farwalk fsck --data farwalk-data"
)]
pub(crate) struct Fsck {
    #[command(flatten)]
    store: StoreOptions,
}

impl Fsck {
    pub(crate) async fn run(self, console: &mut Console) -> Outcome {
        for volume in farwalk_server::fsck(&self.store.config()?).await? {
            let (name, files, bytes, problems) = (&volume.name, volume.files, volume.bytes, &volume.problems);
            if !problems.is_empty() {
                console.note_failure();
            }
            if console.json {
                console.record(|record| {
                    record.text("volume", name).flag("sound", problems.is_empty());
                    record.number("files", files).number("bytes", bytes).texts("problems", problems);
                })?;
                continue;
            }
            let (name, verdict) = (Escaped(name.as_bytes()), if problems.is_empty() { "sound" } else { "DAMAGED" });
            for problem in problems {
                console.text(format_args!("{name}: {}", Escaped::prose(problem))).end_line()?;
            }
            console.text(format_args!("{name}: {verdict}, {files} files, {bytes} bytes")).end_line()?;
        }
        Ok(())
    }
}

const BACKUP_EXAMPLES: &str = "\
It needs the local token, or a rule with `admin = true`. Host directories are left out.

Examples:
  farwalk backup monday.backup
  farwalk backup | zstd > monday.backup.zst";

/// Take a consistent copy of every volume of a running server
#[derive(clap::Args)]
#[command(after_help = BACKUP_EXAMPLES)]
pub(crate) struct Backup {
    /// Where to write it, or - for standard output; a file is replaced only by a whole backup
    #[arg(default_value = "-")]
    file: PathBuf,
}

impl Backup {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let failed = |error| Failure::local(&self.file, error);
        if self.file.as_os_str() == "-" {
            if console.is_terminal() {
                return Err(Failure::usage("a backup is not text; name a file, or redirect standard output"));
            }
            console.json = false;
            return write_backup(client, |chunk| console.data(chunk)).await;
        }
        let path = self.file.canonicalize().unwrap_or_else(|_| self.file.clone());
        if self.file.metadata().is_ok_and(|file| !file.is_file()) {
            let mut device = File::create(&self.file).map_err(failed)?;
            return write_backup(client, |chunk| device.write_all(chunk).map_err(failed)).await;
        }
        let folder = path.parent().filter(|folder| !folder.as_os_str().as_bytes().is_empty()).unwrap_or(Path::new("."));
        let folder_handle = File::open(folder).map_err(failed)?;
        // Only its owner can read it, as befits a copy of everybody's files.
        let mut draft = tempfile::Builder::new().prefix(".farwalk-").tempfile_in(folder).map_err(failed)?;
        write_backup(client, |chunk| draft.write_all(chunk).map_err(failed)).await?;
        draft.as_file().sync_all().map_err(failed)?;
        draft.persist(&path).map_err(|error| failed(error.error))?;
        folder_handle.sync_all().map_err(failed)
    }
}

async fn write_backup(client: &Client, mut write: impl FnMut(&[u8]) -> Outcome) -> Outcome {
    let mut chunks = client.backup().await?;
    while let Some(chunk) = chunks.try_next().await? {
        write(&chunk)?;
    }
    Ok(())
}

const RESTORE_EXAMPLES: &str = "\
The store is made if there is none. It must not have volumes of the same names.

Examples:
  farwalk restore --data new-data monday.backup
  zstd -dc monday.backup.zst | farwalk restore --data new-data";

/// Load a backup into a store; an embedded one must not be in use
#[derive(clap::Args)]
#[command(after_help = RESTORE_EXAMPLES)]
pub(crate) struct Restore {
    /// The backup, or - for standard input
    #[arg(default_value = "-")]
    file: PathBuf,

    #[command(flatten)]
    store: StoreOptions,
}

impl Restore {
    pub(crate) async fn run(self, console: &mut Console) -> Outcome {
        let backup: Box<dyn AsyncRead + Unpin> = match self.file.as_os_str() == "-" {
            true if io::stdin().is_terminal() => return Err(Failure::usage("name a backup, or pipe one in")),
            true => Box::new(tokio::io::stdin()),
            false => {
                Box::new(tokio::fs::File::open(&self.file).await.map_err(|error| Failure::local(&self.file, error))?)
            }
        };
        for name in farwalk_server::restore(&self.store.config()?, BufReader::with_capacity(1 << 20, backup)).await? {
            if console.json {
                console.record(|record| _ = record.text("volume", &name))?;
            } else {
                console.text(format_args!("{}: restored", Escaped(name.as_bytes()))).end_line()?;
            }
        }
        Ok(())
    }
}
