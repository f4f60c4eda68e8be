//! `farwalk completions`.

use clap::CommandFactory;

use crate::{Arguments, console::Console, failure::Outcome};

const EXAMPLES: &str = "\
Examples:
  farwalk completions bash > ~/.local/share/bash-completion/completions/farwalk
  farwalk completions fish > ~/.config/fish/completions/farwalk.fish";

/// Print a script that completes commands and options in a shell
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Completions {
    shell: clap_complete::Shell,
}

impl Completions {
    pub(crate) fn run(self, console: &mut Console) -> Outcome {
        // Writing to standard output itself, the generator would panic at a closed pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Arguments::command(), "farwalk", &mut script);
        console.data(&script)
    }
}
