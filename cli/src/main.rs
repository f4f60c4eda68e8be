//! The `farwalk` command. It holds arguments and output only; the work is done by `farwalk-client`
//! and `farwalk-server`.
//!
//! A command runs on the main thread, which may block on its terminal or its pipes. The connection
//! runs on the runtime's workers, so its heartbeats go on meanwhile.
//!
//! | module | holds |
//! |---|---|
//! | `commands` | the subcommands, a file for each command or family |
//! | `globals`, `store` | the options of every client command, and those that name a store |
//! | `fstab` | being run by mount(8) |
//! | `failure` | exit statuses and error messages |
//! | `logs`, `signals` | what commands that stay in the foreground need |

mod commands;
mod failure;
mod fstab;
mod globals;
mod logs;
mod signals;
mod store;

use std::process::ExitCode;

use clap::Parser;

use crate::{commands::Command, failure::Failure, globals::Globals};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const EXAMPLES: &str = "\
Examples:
  farwalk serve                          Serve a volume of your own, on this machine only
  farwalk serve ~/project                Serve a directory that exists
  farwalk put -a /usr/include /include   Copy a tree in
  farwalk ls -l /include

Exit status: 0 done, 1 a file operation failed, 2 wrong usage, 3 server unreachable or access refused.";

/// A network file server that resolves a whole path in one round trip
#[derive(Parser)]
#[command(name = "farwalk", version, after_help = EXAMPLES, max_term_width = 110)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    globals: Globals,
}

fn main() -> ExitCode {
    if let Some(outcome) = fstab::run_if_asked() {
        return outcome.map_or_else(Failure::exit, |()| ExitCode::SUCCESS);
    }
    let Arguments { command, globals } = Arguments::parse();
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let outcome = match runtime.enable_all().build() {
        Ok(runtime) => {
            let outcome = runtime.block_on(command.run(&globals));
            // A thread may be blocked on standard input, which nothing can interrupt.
            runtime.shutdown_background();
            outcome
        }
        Err(error) => Err(Failure::new(format_args!("cannot start: {error}"))),
    };
    outcome.map_or_else(Failure::exit, |()| ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn no_two_options_clash() {
        Arguments::command().debug_assert();
    }
}
