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
//! | `operands`, `path_list` | the paths that a command is given, as arguments or on standard input |
//! | `console`, `json` | output |
//! | `failure` | exit statuses and error messages |
//! | `accounts`, `modes`, `sizes`, `times` | reading and printing these as coreutils does |
//! | `logs`, `signals` | what commands that stay in the foreground need |

mod accounts;
mod commands;
mod console;
mod failure;
mod fstab;
mod globals;
mod json;
mod logs;
mod modes;
mod operands;
mod path_list;
mod signals;
mod sizes;
mod store;
mod times;

use std::{ffi::OsString, process::ExitCode};

use clap::{CommandFactory, Parser};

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

impl Arguments {
    fn read() -> Self {
        let mut words: Vec<OsString> = std::env::args_os().collect();
        if words.iter().any(|word| word == "find") {
            let farwalk = Self::command();
            let first =
                words.iter().enumerate().find_map(|(index, word)| Some((index, farwalk.find_subcommand(word)?)));
            if let Some((index, find)) = first.filter(|(_, command)| command.get_name() == "find") {
                commands::respell_find(find, &mut words[index..]);
            }
        }
        Self::parse_from(words)
    }
}

fn main() -> ExitCode {
    if let Some(outcome) = fstab::run_if_asked() {
        return outcome.map_or_else(Failure::exit, |()| ExitCode::SUCCESS);
    }
    let Arguments { command, globals } = Arguments::read();
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if let Command::OneShot(_) = command {
        modes::umask();
        // One for each lane of the connection. More would only take time to start.
        runtime.worker_threads(2);
    }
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
    use super::*;

    #[test]
    fn no_two_options_clash() {
        Arguments::command().debug_assert();
    }
}
