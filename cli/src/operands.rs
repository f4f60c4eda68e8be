//! A command's paths: working on many at once, and where `cp`, `mv` and `ln` put each.

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use farwalk_client::Errno;
use futures::{Stream, StreamExt, stream};

use crate::failure::{Failure, Outcome};

/// How many operands are worked on at once.
pub(crate) const IN_FLIGHT: usize = 256;

/// Runs many calls at once, so that they share a round trip, and gives their results in order.
pub(crate) fn pipelined<F: Future>(calls: impl IntoIterator<Item = F>) -> impl Stream<Item = F::Output> + Unpin {
    stream::iter(calls).buffered(IN_FLIGHT)
}

/// As [`pipelined`], for calls that may depend on earlier ones. The server takes calls in any
/// order, so one that fails with `too_soon` is repeated if an earlier one has just succeeded.
pub(crate) async fn pipelined_in_waves<T, R>(
    items: &[T],
    too_soon: Errno,
    call: impl AsyncFn(&T) -> farwalk_client::Result<R>,
) -> Vec<farwalk_client::Result<R>> {
    let mut results: Vec<_> = items.iter().map(|_| Err(too_soon.into())).collect();
    let mut wave: Vec<_> = (0..items.len()).collect();
    while !wave.is_empty() {
        let answers: Vec<_> = pipelined(wave.iter().map(|index| call(&items[*index]))).collect().await;
        let mut has_progressed = false;
        for (index, answer) in std::mem::take(&mut wave).into_iter().zip(answers) {
            match &answer {
                Ok(_) => has_progressed = true,
                Err(error) => wave.extend((has_progressed && error.errno() == too_soon).then_some(index)),
            }
            results[index] = answer;
        }
    }
    results
}

/// `top` and a path from there, which may be empty.
pub(crate) fn under(top: &Path, path: &Path) -> PathBuf {
    if path.as_os_str().is_empty() { top.into() } else { top.join(path) }
}

/// The name that a source gets in a directory. It is `.` for `tree/.`, whose contents go in.
pub(crate) fn last_name(path: &Path) -> &OsStr {
    match path.as_os_str().as_bytes().rsplit(|byte| *byte == b'/').find(|name| !name.is_empty()) {
        None | Some(b"..") => OsStr::new("."),
        Some(name) => OsStr::from_bytes(name),
    }
}

#[derive(clap::Args)]
pub(crate) struct Placement {
    /// The sources, then the destination or a directory to put them in
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// Put every source in DIR
    #[arg(short, long, value_name = "DIR")]
    target_directory: Option<PathBuf>,

    /// Never put the source inside the destination
    #[arg(short = 'T', long, conflicts_with = "target_directory")]
    no_target_directory: bool,
}

impl Placement {
    /// The sources and the destination.
    pub(crate) fn split(&self) -> Outcome<(&[PathBuf], &Path)> {
        match (&self.target_directory, &self.paths[..]) {
            (Some(directory), sources) => Ok((sources, directory)),
            (None, [_, _, _, ..]) if self.no_target_directory => Err(Failure::usage("-T takes just one source")),
            (None, [sources @ .., destination]) if !sources.is_empty() => Ok((sources, destination)),
            (None, _) => Err(Failure::usage("a destination is missing after the source")),
        }
    }

    /// Whether the sources go inside the destination.
    pub(crate) fn goes_inside(&self, destination_is_dir: bool) -> Outcome<bool> {
        if !destination_is_dir && (self.target_directory.is_some() || self.paths.len() > 2) {
            return Err(Failure::local(self.split()?.1, rustix::io::Errno::NOTDIR));
        }
        Ok(destination_is_dir && !self.no_target_directory)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_that_ends_in_no_name_stands_for_its_contents() {
        let names = ["a/b", "a/b//", "b", "a/.", "a/./", "..", "/"].map(|path| last_name(Path::new(path)));
        assert_eq!(names, ["b", "b", "b", ".", ".", ".", "."]);
    }
}
