//! The task that keeps a connection up, and decides when calls have waited long enough for one.

use std::{sync::Arc, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use farwalk_namei::Errno;
use parking_lot::Mutex;

use super::{
    Link,
    calls::closed,
    connection::{self, Ending},
    dial,
};
use crate::Error;

/// Well under a term, so that a restarted server hears from its clients within its grace period.
const LONGEST_PAUSE: Duration = Duration::from_millis(400);
/// How long a closing client waits for the server to see its goodbye.
const GOODBYE_TIME: Duration = Duration::from_secs(1);

/// Fails all calls when the task ends, also if its runtime is dropped.
struct Finish(Arc<Link>);

impl Drop for Finish {
    fn drop(&mut self) {
        self.0.calls.lock().end();
        self.0.cache.iter().for_each(|cache| cache.clear());
        self.0.closed.cancel();
    }
}

pub(super) fn run(link: Arc<Link>) -> impl Future<Output = ()> {
    let finish = Finish(link);
    async move {
        let (link, last_error) = (&finish.0, Mutex::new(closed()));
        tokio::select! {
            biased;
            () = stay_connected(link, &last_error) => {}
            () = time_calls_out(link, &last_error) => {}
        }
    }
}

/// Returns when the link has been closing for long enough.
async fn time_calls_out(link: &Link, last_error: &Mutex<Error>) {
    let tick = (link.timeout() / 20).clamp(Duration::from_millis(10), Duration::from_secs(1));
    while link.closing.run_until_cancelled(tokio::time::sleep(tick)).await.is_some() {
        let mut calls = link.calls.lock();
        if !calls.is_flowing() && link.last_welcome().is_some() {
            calls.fail_stalled(link.timeout(), &last_error.lock());
        }
    }
    if link.calls.lock().has_a_server_to_leave() {
        tokio::time::sleep(GOODBYE_TIME).await;
    }
}

async fn stay_connected(link: &Arc<Link>, last_error: &Mutex<Error>) {
    let pauses = ExponentialBuilder::new().with_min_delay(Duration::from_millis(5)).with_max_delay(LONGEST_PAUSE);
    let pauses = pauses.with_jitter().without_max_times();
    let (servers, mut pause) = (&link.settings.servers, pauses.build());
    let (mut turn, mut redirect, mut has_given_up, mut unreached) = (0, None, true, 0);
    loop {
        while has_given_up && link.calls.lock().is_empty() {
            link.wanted.notified().await;
        }
        let redirected = redirect.is_some();
        let address = redirect.take().unwrap_or_else(|| {
            turn += 1;
            servers[(turn - 1) % servers.len()].clone()
        });
        let Err(ending) = connection::run(link, &address).await else { return };
        let Ending { error, reached, welcomed, redirect: named } = ending;
        link.calls.lock().disconnected();
        link.cache.iter().for_each(|cache| cache.clear());
        if welcomed {
            tracing::info!(%error, "reconnecting");
            pause = pauses.build();
            // The server that has just failed is tried last, also if a redirect led to it.
            turn = servers
                .iter()
                .position(|listed| dial::split(listed) == dial::split(&address))
                .map_or(turn, |at| at + 1);
        }

        // A client that has never been connected reports at once that nothing is there.
        unreached = if reached || redirected { 0 } else { unreached + 1 };
        has_given_up =
            error.errno() != Errno::ENOTCONN || (link.last_welcome().is_none() && unreached >= servers.len());
        link.calls.lock().fail_stalled(if has_given_up { Duration::ZERO } else { link.timeout() }, &error);
        (*last_error.lock(), redirect) = (error, named);
        if has_given_up {
            unreached = 0;
        } else if redirect.is_none() || redirected {
            tokio::time::sleep(pause.next().unwrap_or(LONGEST_PAUSE)).await;
        }
    }
}
