//! Requests to stop, and to reload.

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::failure::{Failure, Outcome};

/// Takes over SIGINT and SIGTERM now, and resolves when one comes.
pub(crate) fn stop_requested() -> Outcome<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Takes over SIGHUP.
pub(crate) fn reloads_requested() -> Outcome<Signal> {
    listen(SignalKind::hangup())
}

fn listen(kind: SignalKind) -> Outcome<Signal> {
    signal(kind).map_err(|error| Failure::new(format_args!("cannot handle signals: {error}")))
}
