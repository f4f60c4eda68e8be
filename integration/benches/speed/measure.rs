//! Timing, memory, and the tree that lookups run in.

use std::time::{Duration, Instant};

use futures::future::join_all;
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};

pub(crate) fn report(name: &str, value: f64) {
    println!("{name}\t{value}");
}

pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Calls per second, with `in_flight` callers that each make one call after another for `time`.
/// Each call gets a different number.
pub(crate) async fn rate(time: Duration, in_flight: usize, call: impl AsyncFn(usize)) -> f64 {
    let (started, next) = (Instant::now(), std::cell::Cell::new(0));
    let caller = async || {
        while next.get() % 16 != 0 || started.elapsed() < time {
            call(next.replace(next.get() + 1)).await;
        }
    };
    in_tasks(in_flight, caller).await;
    next.get() as f64 / started.elapsed().as_secs_f64()
}

/// Makes calls numbered `0..count`, `in_flight` at a time, and returns how many a second.
pub(crate) async fn run_all(count: u64, in_flight: usize, call: impl AsyncFn(u64)) -> f64 {
    let (started, next) = (Instant::now(), std::cell::Cell::new(0));
    let caller = async || {
        while next.get() < count {
            call(next.replace(next.get() + 1)).await;
        }
    };
    in_tasks(in_flight, caller).await;
    count as f64 / started.elapsed().as_secs_f64()
}

/// tokio's budget for one task would make a task with many callers yield over and over.
async fn in_tasks(count: usize, caller: impl AsyncFn()) {
    tokio::task::unconstrained(join_all((0..count).map(|_| caller()))).await;
}

/// A line of `/proc/PID/status` in bytes: `VmRSS` for now, `VmHWM` for the peak.
pub(crate) fn memory(pid: u32, field: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status.lines().find(|line| line.starts_with(field))?;
    Some(line.split_whitespace().nth(1)?.parse::<f64>().ok()? * 1024.0)
}

/// The bytes of disk that a folder occupies.
pub(crate) fn disk_use(folder: &std::path::Path) -> f64 {
    let output = std::process::Command::new("du").args(["-s", "-B1"]).arg(folder).output().unwrap().stdout;
    String::from_utf8(output).unwrap().split_whitespace().next().unwrap().parse().unwrap()
}

/// 8,748 files, each at a path of 8 names: seven levels of three directories, then four files.
pub(crate) struct Tree {
    /// Each after its parent.
    pub(crate) dirs: Vec<String>,
    /// In random order.
    pub(crate) files: Vec<String>,
}

impl Tree {
    pub(crate) fn new() -> Self {
        let (mut dirs, mut level) = (Vec::new(), vec![String::new()]);
        for _ in 0..7 {
            level = level.iter().flat_map(|parent| (0..3).map(move |index| format!("{parent}/dir{index}"))).collect();
            dirs.extend(level.iter().cloned());
        }
        let mut files: Vec<_> =
            level.iter().flat_map(|dir| (0..4).map(move |index| format!("{dir}/file{index}"))).collect();
        files.shuffle(&mut StdRng::seed_from_u64(1));
        Self { dirs, files }
    }

    /// The same file, with its second, fourth and sixth names reached through symbolic links.
    pub(crate) fn through_links(file: &str) -> String {
        let name =
            |(depth, name): (usize, &str)| if matches!(depth, 2 | 4 | 6) { format!("to_{name}") } else { name.into() };
        file.split('/').enumerate().map(name).collect::<Vec<_>>().join("/")
    }

    /// The links that [`through_links`](Self::through_links) needs, as target and path.
    pub(crate) fn links(&self) -> impl Iterator<Item = (&str, String)> {
        let linked = self.dirs.iter().filter(|dir| matches!(dir.matches('/').count(), 2 | 4 | 6));
        linked.map(|dir| dir.rsplit_once('/').unwrap()).map(|(parent, name)| (name, format!("{parent}/to_{name}")))
    }

    /// Makes the tree in a local folder, with its paths in the files `plain` and `linked`.
    pub(crate) fn write_to(&self, folder: &std::path::Path) {
        let local = |path: &str| folder.join(&path[1..]);
        self.dirs.iter().for_each(|dir| std::fs::create_dir(local(dir)).unwrap());
        self.files.iter().for_each(|file| std::fs::write(local(file), "").unwrap());
        self.links().for_each(|(target, link)| std::os::unix::fs::symlink(target, local(&link)).unwrap());
        let linked: Vec<_> = self.files.iter().map(|file| Self::through_links(file)).collect();
        std::fs::write(local("/plain"), self.files.join("\n")).unwrap();
        std::fs::write(local("/linked"), linked.join("\n")).unwrap();
    }

    pub(crate) async fn make_in(&self, client: &farwalk_client::Client) {
        for level in self.dirs.chunk_by(|a, b| a.len() == b.len()) {
            futures::future::try_join_all(level.iter().map(|dir| client.create_dir(dir))).await.unwrap();
        }
        futures::future::try_join_all(self.links().map(|(target, link)| client.symlink(target, link))).await.unwrap();
        run_all(self.files.len() as u64, 256, async |index| {
            client.write(&self.files[index as usize], "").await.unwrap()
        })
        .await;
    }
}
