//! The log of a command that stays in the foreground.

use std::io;

use tracing_subscriber::{EnvFilter, filter::LevelFilter};

use crate::globals::Globals;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    Text,
    Json,
}

impl Format {
    /// The format that the global options ask for.
    pub(crate) fn of(globals: &Globals) -> Self {
        if globals.json { Self::Json } else { Self::Text }
    }
}

/// Logs to standard error, as much as `FARWALK_LOG` asks for.
pub(crate) fn start(format: Format) {
    let wanted = std::env::var("FARWALK_LOG").unwrap_or_else(|_| "info,fuser=warn".into());
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into());
    let colored = anstream::AutoStream::choice(&io::stderr()) != anstream::ColorChoice::Never;
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter.parse_lossy(wanted))
        .with_writer(io::stderr)
        .with_ansi(colored)
        .with_target(false)
        // Its complaint about a closed standard error would be a panic.
        .log_internal_errors(false);
    match format {
        Format::Text => logger.init(),
        Format::Json => logger.with_ansi(false).json().flatten_event(true).init(),
    }
}
