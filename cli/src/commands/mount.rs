//! `farwalk mount`.

use std::{
    io::{self, Write},
    os::unix::ffi::OsStrExt,
    path::PathBuf,
};

use farwalk_client::{Escaped, MountOptions};
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    failure::{Failure, Outcome},
    globals::Globals,
    logs, signals,
};

/// Begins the line that says that the mount can be used.
pub(crate) const READY: &str = "farwalk: mounted on ";

const EXAMPLES: &str = "\
Examples:
  farwalk mount ~/files                                  Until Ctrl-C, or `fusermount3 -u ~/files`
  farwalk --export team mount --allow-other /mnt/team    For every user of this machine

In /etc/fstab:
  files.example.org:/team  /mnt/team  fuse.farwalk  allow_other,nosuid,nodev,_netdev  0 0";

/// Mount an export, until it is unmounted or a signal comes
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Mount {
    /// The local directory to mount on
    #[arg(value_name = "MOUNTPOINT")]
    mount_point: PathBuf,

    /// Let other local users in, each as themselves
    #[arg(long)]
    allow_other: bool,

    /// Refuse every change
    #[arg(long)]
    read_only: bool,

    /// Honour set-user-id and set-group-id bits
    #[arg(long)]
    suid: bool,

    /// Let device files be opened
    #[arg(long)]
    dev: bool,

    /// Let no program be run from the mount
    #[arg(long)]
    no_exec: bool,

    /// The size of the cache, besides the kernel's; 0 turns both off [default: 128]
    #[arg(long, value_name = "MIB")]
    cache_mib: Option<u32>,

    /// What the mount table shows, which mount(8) compares with fstab
    #[arg(long, hide = true)]
    source: Option<String>,
}

impl Mount {
    pub(crate) async fn run(self, globals: &Globals) -> Outcome {
        let mut builder = globals.builder()?;
        if let Some(mib) = self.cache_mib {
            builder = builder.cache_bytes(u64::from(mib) << 20);
        }
        logs::start(logs::Format::of(globals));
        let (options, mut stop_requested) = (self.options(), std::pin::pin!(stop_requested()?));
        let mount = options.mount(builder, &self.mount_point).await?;
        let line = format!("{READY}{}\n", Escaped(self.mount_point.as_os_str().as_bytes()));
        let _ = io::stderr().write_all(line.as_bytes());
        tokio::select! {
            () = mount.unmounted() => {}
            () = &mut stop_requested => {}
        }
        Ok(mount.unmount().await?)
    }

    fn options(&self) -> MountOptions {
        let flags: [(bool, fn(_) -> _); _] = [
            (self.allow_other, MountOptions::allow_other),
            (self.read_only, MountOptions::read_only),
            (self.suid, MountOptions::suid),
            (self.dev, MountOptions::dev),
            (self.no_exec, MountOptions::no_exec),
        ];
        let options = self.source.iter().fold(MountOptions::new(), MountOptions::source);
        flags.into_iter().filter(|(is_set, _)| *is_set).fold(options, |options, (_, set)| set(options))
    }
}

/// A closed terminal would otherwise leave a dead mount behind.
fn stop_requested() -> Outcome<impl Future<Output = ()>> {
    let stop = signals::stop_requested()?;
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    let is_under_nohup = ignored.is_some_and(|signals| signals & 1 != 0);
    let hangup = (!is_under_nohup).then(|| signal(SignalKind::hangup())).transpose();
    let mut hangup = hangup.map_err(|error| Failure::new(format_args!("cannot handle signals: {error}")))?;
    Ok(async move {
        tokio::select! {
            () = stop => {}
            Some(_) = futures::future::OptionFuture::from(hangup.as_mut().map(|hangup| hangup.recv())) => {}
        }
    })
}
