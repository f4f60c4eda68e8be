//! `farwalk xattr`.

use std::{
    ffi::{OsStr, OsString},
    io::{self, Read},
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
};

use farwalk_client::{Bytes, Client, Errno, Escaped, Result, Target, XattrMode};
use futures::future::join_all;

use crate::{
    console::Console,
    failure::{Failure, Outcome},
};

/// More than any server takes, so that it is the server that refuses.
const LONGEST_VALUE: u64 = 1 << 20;

const EXAMPLES: &str = "\
A name starts with user., trusted. or security.

Examples:
  farwalk xattr set /photo.jpg user.place Lisbon
  farwalk xattr get /photo.jpg user.place
  farwalk xattr list --values /photo.jpg";

/// Read and change extended attributes
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Xattr {
    #[command(subcommand)]
    action: Action,

    /// Act on a symbolic link itself
    #[arg(long, global = true)]
    no_dereference: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the names of a file's attributes
    #[command(visible_alias = "ls")]
    List {
        path: PathBuf,
        /// Print NAME=VALUE, with the value escaped
        #[arg(short = 'l', long)]
        values: bool,
    },
    /// Print a value, exactly
    Get { path: PathBuf, name: OsString },
    /// Set a value
    Set {
        path: PathBuf,
        name: OsString,
        /// The value, or - to read it from standard input
        value: OsString,
        /// Fail if the attribute exists
        #[arg(long, conflicts_with = "replace")]
        create: bool,
        /// Fail unless it does
        #[arg(long)]
        replace: bool,
    },
    /// Remove an attribute
    #[command(visible_alias = "rm")]
    Remove { path: PathBuf, name: OsString },
}

impl Xattr {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let target = |path: &Path| if self.no_dereference { Target::from(path).no_follow() } else { path.into() };
        match self.action {
            Action::List { path, values } if values || console.json => {
                all_of(client, &target(&path)).await?.iter().try_for_each(|(name, value)| match console.json {
                    true => record(&path, name, value, console),
                    false => console.name(name).text("=").text(Escaped(value)).end_line(),
                })
            }
            Action::List { path, .. } => {
                client.list_xattrs(target(&path)).await?.iter().try_for_each(|name| console.name(name).end_line())
            }
            Action::Get { path, name } => match client.get_xattr(target(&path), &name).await? {
                value if console.json => record(&path, &name, &value, console),
                value if console.is_terminal() => console.text(Escaped(&value)).end_line(),
                value => console.data(&value),
            },
            Action::Set { path, name, value, create, replace } => {
                let mode = match (create, replace) {
                    (true, _) => XattrMode::Create,
                    (_, true) => XattrMode::Replace,
                    _ => XattrMode::Any,
                };
                let value = if value == "-" { value_from_stdin()? } else { value.into_vec() };
                Ok(client.set_xattr(target(&path), name, value, mode).await?)
            }
            Action::Remove { path, name } => Ok(client.remove_xattr(target(&path), name).await?),
        }
    }
}

/// A file's attributes with their values, in two round trips.
pub(super) async fn all_of(client: &Client, target: &Target) -> Result<Vec<(OsString, Bytes)>> {
    let names = client.list_xattrs(target).await?;
    let values = join_all(names.iter().map(|name| client.get_xattr(target, name))).await;
    let was_removed = |value: &Result<Bytes>| value.as_ref().is_err_and(|error| error.errno() == Errno::ENODATA);
    let remaining = names.into_iter().zip(values).filter(|(_, value)| !was_removed(value));
    remaining.map(|(name, value)| Ok((name, value?))).collect()
}

fn record(path: &Path, name: &OsStr, value: &[u8], console: &mut Console) -> Outcome {
    console.record(|record| {
        record.bytes("path", path.as_os_str().as_bytes()).bytes("name", name.as_bytes()).bytes("value", value);
    })
}

fn value_from_stdin() -> Outcome<Vec<u8>> {
    let mut value = Vec::new();
    io::stdin().take(LONGEST_VALUE).read_to_end(&mut value).map_err(|error| Failure::local("standard input", error))?;
    Ok(value)
}
