//! The subcommands.

mod cert;
pub(crate) mod mount;
mod serve;

use crate::{failure::Outcome, globals::Globals};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    Mount(mount::Mount),
    Serve(serve::Serve),
    Cert(cert::Cert),
}

impl Command {
    pub(crate) async fn run(self, globals: &Globals) -> Outcome {
        match self {
            Self::Mount(command) => command.run(globals).await,
            Self::Serve(command) => command.run(globals).await,
            Self::Cert(command) => command.run(globals),
        }
    }
}
