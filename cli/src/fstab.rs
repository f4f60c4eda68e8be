//! Being run by mount(8), as `farwalk SOURCE MOUNTPOINT -o OPTIONS`.
//!
//! That must return once the mount is there, so it starts `farwalk mount` and leaves it running.

use std::{
    ffi::OsString,
    io::{BufRead, BufReader},
    os::unix::process::CommandExt,
    process::{Command, Stdio},
};

use crate::{
    commands::mount::READY,
    failure::{Failure, Outcome},
};

/// These mean something only to mount(8), or say what is so anyway.
const IGNORED: &str = "defaults auto noauto user users nouser owner group nofail _netdev comment subtype \
    rw nosuid nodev exec async atime noatime relatime norelatime nodiratime lazytime default_permissions";

/// Mounts, if the arguments are mount(8)'s.
pub(crate) fn run_if_asked() -> Option<Outcome> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [source, mount_point, flags @ .., dash_o, options] = &arguments[..] else { return None };
    let (source, is_fake) = (source.to_str()?, flags.iter().any(|flag| flag == "-f"));
    let is_command = || <crate::commands::Command as clap::Subcommand>::has_subcommand(source);
    if dash_o != "-o" || source.starts_with('-') || is_command() {
        return None;
    }
    let arguments = mount_arguments(source, &options.to_string_lossy());
    Some(if is_fake { Ok(()) } else { start(&arguments, mount_point) })
}

fn mount_arguments(source: &str, options: &str) -> Vec<String> {
    let (servers, export) = source.split_once(":/").unwrap_or((source, ""));
    let mut arguments = vec!["mount".into(), format!("--source={source}"), format!("--server={servers}")];
    arguments.extend((!export.is_empty()).then(|| format!("--export={export}")));
    for option in options.split(',').filter(|option| !option.is_empty() && !option.to_lowercase().starts_with("x-")) {
        let (name, value) = option.split_at(option.find('=').unwrap_or(option.len()));
        let argument = match name {
            _ if IGNORED.split_whitespace().any(|ignored| ignored == name) => continue,
            "ro" => "--read-only".into(),
            "noexec" => "--no-exec".into(),
            // mount.fuse adds these two by itself, and an ordinary user may have neither.
            "suid" | "dev" if !rustix::process::geteuid().is_root() => continue,
            _ => format!("--{}{value}", name.replace('_', "-")),
        };
        if !arguments.contains(&argument) {
            arguments.push(argument);
        }
    }
    arguments
}

fn start(arguments: &[String], mount_point: &OsString) -> Outcome {
    let spawn = || {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(arguments).arg(std::path::absolute(mount_point)?).current_dir("/").process_group(0);
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()
    };
    let mut mount = spawn().map_err(|error| Failure::new(format_args!("cannot start the mount: {error}")))?;
    let mut said = Vec::new();
    for line in mount.stderr.take().into_iter().flat_map(|log| BufReader::new(log).lines().map_while(Result::ok)) {
        if line.starts_with(READY) {
            return Ok(());
        }
        said.push(line.trim_start_matches("farwalk: ").to_owned());
    }
    let _ = mount.wait();
    Err(Failure::new(if said.is_empty() { "the mount ended without a word".into() } else { said.join("\n") }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_of_fstab_becomes_options() {
        let arguments = mount_arguments("a:1,b:/team", "ro,_netdev,x-systemd.automount,allow_other,token_file=/a_b");
        let wanted =
            "mount --source=a:1,b:/team --server=a:1,b --export=team --read-only --allow-other --token-file=/a_b";
        assert_eq!(arguments.join(" "), wanted);
    }
}
