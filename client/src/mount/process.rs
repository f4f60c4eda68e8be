//! What a request does not say of the thread that made it, and `/proc` does.

use std::time::Duration;

use rustix::process::Signal;

const SIGNAL_POLL: Duration = Duration::from_millis(100);

/// The signals that end a wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Signals {
    /// Those that ask a program to stop. Programs do not expect `EINTR` from a file otherwise.
    Stopping,
    Any,
}

impl Signals {
    fn mask(self) -> u64 {
        let stopping = [Signal::HUP, Signal::INT, Signal::QUIT, Signal::KILL, Signal::TERM];
        if self == Self::Any { u64::MAX } else { stopping.iter().map(|signal| 1 << (signal.as_raw() - 1)).sum() }
    }
}

struct Status(String);

impl Status {
    /// It is empty if the thread is gone, or in a namespace that this process cannot see.
    fn of(thread: u32) -> Self {
        Self(String::from_utf8_lossy(&std::fs::read(format!("/proc/{thread}/status")).unwrap_or_default()).into())
    }

    fn field(&self, name: &str) -> &str {
        self.0.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default().trim()
    }

    fn pending_signals(&self) -> u64 {
        let set = |name| u64::from_str_radix(self.field(name), 16).unwrap_or(0);
        (set("SigPnd:") | set("ShdPnd:")) & !set("SigBlk:")
    }
}

/// A thread's supplementary groups.
pub(super) fn groups(thread: u32) -> Vec<u32> {
    Status::of(thread).field("Groups:").split_whitespace().filter_map(|gid| gid.parse().ok()).collect()
}

/// Resolves once a thread has a signal to take. fuser refuses the kernel's own notice of that.
pub(super) async fn signalled(thread: u32, signals: Signals) {
    let mut before = 0;
    loop {
        tokio::time::sleep(SIGNAL_POLL).await;
        // A signal that is seen only once may have been on its way to another thread.
        let pending = Status::of(thread).pending_signals() & signals.mask();
        if pending & std::mem::replace(&mut before, pending) != 0 {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blocked_signal_interrupts_nothing() {
        let status = Status("Name:\tx\nSigPnd:\t0000000000000100\nShdPnd:\t0000000000004002\nSigBlk:\t2\n".into());
        assert_eq!(status.pending_signals(), 0x4100);
        assert_eq!(status.pending_signals() & Signals::Stopping.mask(), 0x4100);
    }
}
