//! The subcommands.

mod cat;
mod cert;
mod completions;
mod copy;
mod find;
mod lock;
mod lookup;
mod ls;
mod make;
pub(crate) mod mount;
mod names;
mod permissions;
mod readlink;
mod remove;
mod serve;
mod space;
mod stat;
mod status;
mod touch;
mod upkeep;
mod watch;
mod whiteout;
mod xattr;

use farwalk_client::{Client, Errno};
pub(crate) use find::respell as respell_find;

use crate::{
    console::Console,
    failure::{Failure, Outcome},
    globals::Globals,
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    Serve(serve::Serve),
    Mount(mount::Mount),
    #[command(flatten)]
    OneShot(OneShot),
    Restore(upkeep::Restore),
    Fsck(upkeep::Fsck),
    Cert(cert::Cert),
    Completions(completions::Completions),
}

impl Command {
    pub(crate) async fn run(self, globals: &Globals) -> Outcome {
        let mut console = Console::new(globals.json);
        let outcome = match self {
            Self::Serve(command) => command.run(globals).await,
            Self::Mount(command) => command.run(globals).await,
            Self::OneShot(command) => command.connect_and_run(globals, &mut console).await,
            Self::Restore(command) => command.run(&mut console).await,
            Self::Fsck(command) => command.run(&mut console).await,
            Self::Cert(command) => command.run(globals),
            Self::Completions(command) => command.run(&mut console),
        };
        console.finish(outcome)
    }
}

// The commands that use a server for one job.
#[derive(clap::Subcommand)]
pub(crate) enum OneShot {
    Lookup(lookup::Lookup),
    Ls(ls::Ls),
    Stat(stat::Stat),
    Find(find::Find),
    Du(space::Du),
    Df(space::Df),
    Cat(cat::Cat),
    Readlink(readlink::Readlink),
    Watch(watch::Watch),
    Put(copy::Put),
    Get(copy::Get),
    Mkdir(make::Mkdir),
    Rm(remove::Rm),
    Rmdir(remove::Rmdir),
    Mv(names::Mv),
    Ln(names::Ln),
    Chmod(permissions::Chmod),
    Chown(permissions::Chown),
    Touch(touch::Touch),
    Truncate(touch::Truncate),
    Mkfifo(make::Mkfifo),
    Mknod(make::Mknod),
    Xattr(xattr::Xattr),
    Whiteout(whiteout::Whiteout),
    Lock(lock::Lock),
    Status(status::Status),
    Backup(upkeep::Backup),
}

impl OneShot {
    /// The first request travels with the greeting, nothing is cached since nothing is asked twice,
    /// and the goodbye is not waited for. Only the TCP handshake adds a round trip.
    async fn connect_and_run(self, globals: &Globals, console: &mut Console) -> Outcome {
        let client = globals.builder()?.cache_bytes(0).connect_lazily().map_err(|error| match error.detail() {
            Some(detail) if error.errno() == Errno::EINVAL => Failure::usage(detail),
            _ => error.into(),
        })?;
        let outcome = self.run(&client, console).await;
        client.hang_up().await;
        outcome
    }

    async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        match self {
            Self::Lookup(command) => command.run(client, console).await,
            Self::Ls(command) => command.run(client, console).await,
            Self::Stat(command) => command.run(client, console).await,
            Self::Find(command) => command.run(client, console).await,
            Self::Du(command) => command.run(client, console).await,
            Self::Df(command) => command.run(client, console).await,
            Self::Cat(command) => command.run(client, console).await,
            Self::Readlink(command) => command.run(client, console).await,
            Self::Watch(command) => command.run(client, console).await,
            Self::Put(command) => command.run(client, console).await,
            Self::Get(command) => command.run(client, console).await,
            Self::Mkdir(command) => command.run(client, console).await,
            Self::Rm(command) => command.run(client, console).await,
            Self::Rmdir(command) => command.run(client, console).await,
            Self::Mv(command) => command.run(client, console).await,
            Self::Ln(command) => command.run(client, console).await,
            Self::Chmod(command) => command.run(client, console).await,
            Self::Chown(command) => command.run(client, console).await,
            Self::Touch(command) => command.run(client, console).await,
            Self::Truncate(command) => command.run(client, console).await,
            Self::Mkfifo(command) => command.run(client, console).await,
            Self::Mknod(command) => command.run(client).await,
            Self::Xattr(command) => command.run(client, console).await,
            Self::Whiteout(command) => command.run(client, console).await,
            Self::Lock(command) => command.run(client).await,
            Self::Status(command) => command.run(client, console).await,
            Self::Backup(command) => command.run(client, console).await,
        }
    }
}

// For a command to which coreutils gives `-h` another meaning.
#[derive(clap::Args)]
#[command(disable_help_flag = true)]
struct LongHelp {
    /// Print help
    #[arg(long, action = clap::ArgAction::Help)]
    help: Option<bool>,
}
