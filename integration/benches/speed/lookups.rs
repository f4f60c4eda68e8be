//! Lookups of 8 names over the network, with the client's cache off.

use std::{
    io::Write,
    net::SocketAddr,
    path::PathBuf,
    process::Stdio,
    time::{Duration, Instant},
};

use farwalk_client::{Client, Lookup};
use farwalk_integration::{Relay, ServerProcess};
use futures::TryStreamExt;

use crate::{
    echo::EchoStream,
    measure::{Tree, median, rate, report},
};

const ROUNDS: usize = 7;
const ROUND: Duration = Duration::from_millis(400);

#[derive(Clone, Copy)]
pub(crate) enum Transport {
    Plain,
    Tls,
}

/// A server, and what its clients need to be let in.
struct Served(ServerProcess, Transport);

impl Served {
    fn start(transport: Transport) -> Self {
        let Transport::Tls = transport else { return Self(ServerProcess::start(), transport) };
        let folder = tempfile::tempdir().unwrap();
        let mut cert = farwalk_integration::farwalk(folder.path());
        cert.current_dir(folder.path()).args(["cert", "init", "127.0.0.1", "--client", "bench"]);
        assert!(cert.output().unwrap().status.success());
        std::fs::write(folder.path().join("farwalk.toml"), include_str!("../peers/tls.toml")).unwrap();
        Self(ServerProcess::in_folder(folder, ["--config", "farwalk.toml"]), transport)
    }

    fn client_config(&self) -> Option<PathBuf> {
        matches!(self.1, Transport::Tls).then(|| self.0.folder().join("farwalk-tls/clients/bench/client.toml"))
    }

    async fn connect(&self, address: SocketAddr) -> Client {
        let mut builder = self.0.bare_builder().server(address.to_string()).cache_bytes(0);
        if let Some(file) = self.client_config() {
            builder = builder.config_file(file).unwrap();
        }
        builder.connect().await.unwrap()
    }
}

pub(crate) async fn run(transport: Transport) {
    let (server, tree, how) = (Served::start(transport), Tree::new(), Lookup::new());
    let (client, mut echo) = (server.connect(server.0.address()).await, EchoStream::start().await);
    tree.make_in(&client).await;
    let look = async |index: usize| drop(client.lookup(&tree.files[index % tree.files.len()], &how).await.unwrap());
    let batches: Vec<_> = tree.files.chunks_exact(1024).collect();
    let look_many = async |index: usize| {
        let results = client.lookup_many(batches[index % batches.len()], &how).await.unwrap();
        assert!(results.iter().all(Result::is_ok));
    };

    // Rounds take turns, so that noise falls on all of them alike.
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        rounds.push([
            1e6 / echo.rate(ROUND, 1).await,
            1e6 / rate(ROUND, 1, look).await,
            echo.rate(ROUND, 64).await,
            rate(ROUND, 64, look).await,
            1024.0 * rate(ROUND, 8, look_many).await,
            command_rate(&server, &tree),
        ]);
    }
    for (index, name) in
        ["echo_us", "lookup_us", "echo_64_per_s", "lookup_64_per_s", "many_per_s", "command_per_s"].iter().enumerate()
    {
        report(name, median(rounds.iter().map(|round| round[index]).collect()));
    }

    let link = Relay::delayed(server.0.address(), Duration::from_millis(1));
    let (far, linked) = (server.connect(link.address()).await, tree.files.iter().map(|file| Tree::through_links(file)));
    let linked: Vec<_> = linked.collect();
    report(
        "linked_1ms_us",
        1e6 / rate(ROUND * 3, 1, async |index| drop(far.lookup(&linked[index], &how).await.unwrap())).await,
    );

    report("p99_idle_us", p99(look).await);
    let data = vec![7; 256 << 20];
    client.write("/large", &data).await.unwrap();
    let reading = async {
        loop {
            client.read_stream("/large").await.unwrap().try_for_each(async |_| Ok(())).await.unwrap();
        }
    };
    tokio::select!(p99 = p99(look) => report("p99_reading_us", p99), () = reading => {});
    let writing = async {
        loop {
            client.write("/large", &data).await.unwrap();
        }
    };
    tokio::select!(p99 = p99(look) => report("p99_writing_us", p99), () = writing => {});
}

async fn p99(look: impl AsyncFn(usize)) -> f64 {
    let (started, mut times) = (Instant::now(), Vec::new());
    while started.elapsed() < Duration::from_secs(3) {
        let sent = Instant::now();
        look(times.len()).await;
        times.push(sent.elapsed());
    }
    times.sort();
    times[times.len() * 99 / 100].as_secs_f64() * 1e6
}

/// Paths a second through `farwalk --json lookup --stdin`, from its start to its exit.
fn command_rate(server: &Served, tree: &Tree) -> f64 {
    const COUNT: usize = 400_000;
    let mut list = std::io::BufWriter::new(tempfile::NamedTempFile::new().unwrap());
    tree.files.iter().cycle().take(COUNT).for_each(|file| writeln!(list, "{file}").unwrap());
    let (list, started) = (list.into_inner().unwrap(), Instant::now());
    let mut command = server.0.command();
    command.envs(server.client_config().map(|file| ("FARWALK_CLIENT_CONFIG", file)));
    assert!(
        command
            .args(["--json", "lookup", "--stdin"])
            .stdin(list.reopen().unwrap())
            .stdout(Stdio::null())
            .status()
            .unwrap()
            .success()
    );
    COUNT as f64 / started.elapsed().as_secs_f64()
}
