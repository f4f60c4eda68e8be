//! The subcommands.

mod serve;

use crate::{failure::Outcome, globals::Globals};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    Serve(serve::Serve),
}

impl Command {
    pub(crate) async fn run(self, globals: &Globals) -> Outcome {
        match self {
            Self::Serve(command) => command.run(globals).await,
        }
    }
}
