//! The log of a command that stays in the foreground.

use std::io;

use tracing_subscriber::{EnvFilter, filter::LevelFilter};

/// Logs to standard error, as much as `FARWALK_LOG` asks for.
pub(crate) fn start() {
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).with_env_var("FARWALK_LOG");
    let colored = anstream::AutoStream::choice(&io::stderr()) != anstream::ColorChoice::Never;
    tracing_subscriber::fmt()
        .with_env_filter(filter.from_env_lossy())
        .with_writer(io::stderr)
        .with_ansi(colored)
        .with_target(false)
        // Its complaint about a closed standard error would be a panic.
        .log_internal_errors(false)
        .init();
}
