//! Clients count registers up and read them, each register through another part of the cache. An
//! answer is stale if it is lower than a value that was acknowledged before it was asked for.
//!
//! The seed fixes what each task and the faults do; the scheduler still orders them.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use farwalk_client::{Builder, Client, File, NewNode, OpenOptions, SetAttr};
use farwalk_integration::{Relay, TestServer, eventually};
use futures::{TryStreamExt, future::join_all};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use tokio::{sync::Mutex, time::sleep};

use super::deaf;

const TERM: Duration = Duration::from_millis(500);
/// So many that each changes too seldom to lose its leases for being hot.
const REGISTERS_OF_A_KIND: usize = 6;
/// Past the size of a file that is cached whole.
const FAR: u64 = 300_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    /// The contents of `value`.
    Contents,
    /// The group of `value`.
    Attributes,
    /// The target of the link `value`.
    LinkTarget,
    /// The only name in the directory, as it is listed.
    Listing,
    /// The highest name that exists.
    Absence,
    /// The contents of `current/value`, whose directory is swapped for another.
    Path,
    /// Four bytes in a large file that is kept open, and read ahead.
    OpenFile,
}

const KINDS: [Kind; 7] =
    [Kind::Contents, Kind::Attributes, Kind::LinkTarget, Kind::Listing, Kind::Absence, Kind::Path, Kind::OpenFile];

struct Register {
    kind: Kind,
    dir: String,
    writing: Mutex<()>,
    acknowledged: AtomicU32,
}

impl Register {
    async fn write(&self, client: &Client, value: u32) {
        let path = |name: &dyn std::fmt::Display| format!("{}/{name}", self.dir);
        let (file, text) = (path(&"value"), value.to_string());
        match self.kind {
            Kind::Contents => client.write(file, text).await,
            Kind::Attributes if value == 0 => client.write(file, "").await.and(self.set_group(client, 0).await),
            Kind::Attributes => self.set_group(client, value).await,
            Kind::LinkTarget => client.make(file, NewNode::symlink(text).replace()).await.map(drop),
            Kind::Listing if value > 0 => client.rename(path(&(value - 1)), path(&value)).await,
            Kind::Listing | Kind::Absence => client.write(path(&value), "").await,
            Kind::Path => {
                let (next, current) = (path(&value), path(&"current"));
                client.create_dir(&next).await.unwrap();
                client.write(format!("{next}/value"), text).await.unwrap();
                if value == 0 { client.rename(next, current).await } else { client.exchange(next, current).await }
            }
            Kind::OpenFile => {
                let file = OpenOptions::new().write().create().open(client, file).await.unwrap();
                file.write_at(FAR, &value.to_be_bytes()).await.and(file.close().await)
            }
        }
        .unwrap();
        self.acknowledged.store(value, SeqCst);
    }

    async fn set_group(&self, client: &Client, gid: u32) -> farwalk_client::Result<()> {
        client.set_attributes(format!("{}/value", self.dir), &SetAttr::new().gid(gid)).await.map(drop)
    }

    async fn read(&self, client: &Client, open: &mut Option<File>) -> u32 {
        let (dir, number) = (&self.dir, |text: &[u8]| str::from_utf8(text).unwrap().parse::<u32>().unwrap());
        let file = format!("{dir}/value");
        match self.kind {
            Kind::Contents => number(&client.read(file).await.unwrap()),
            Kind::Attributes => client.metadata(file).await.unwrap().gid,
            Kind::LinkTarget => number(client.read_link(file).await.unwrap().as_os_str().as_encoded_bytes()),
            Kind::Listing => loop {
                let entries: Vec<_> = client.read_dir(dir).await.unwrap().into_stream().try_collect().await.unwrap();
                // A listing may miss a name that is moving, or give it twice.
                if let Some(lowest) = entries.iter().map(|entry| number(entry.file_name().as_encoded_bytes())).min() {
                    break lowest;
                }
            },
            Kind::Absence => {
                let mut value = 0;
                while client.try_exists(format!("{dir}/{}", value + 1)).await.unwrap() {
                    value += 1;
                }
                value
            }
            Kind::Path => number(&client.read(format!("{dir}/current/value")).await.unwrap()),
            Kind::OpenFile => {
                let file = match open {
                    Some(file) => file,
                    None => open.insert(client.open(file).await.unwrap()),
                };
                u32::from_be_bytes(file.read_at(FAR, 4).await.unwrap()[..].try_into().unwrap())
            }
        }
    }
}

#[derive(Default)]
struct History {
    registers: Vec<Register>,
    changes: AtomicUsize,
    /// The reads that were answered without waiting, and so from the cache.
    hits: AtomicUsize,
    stale: std::sync::Mutex<Vec<(Kind, String)>>,
    /// For each client, whether it is to stand still for longer than a term.
    freeze: [AtomicBool; 3],
    over: AtomicBool,
}

impl History {
    /// Starts three clients, each on a thread of its own so that it can be stopped whole.
    async fn start(server: &TestServer, links: [SocketAddr; 3], seed: u64) -> (Arc<Self>, impl Future + use<>) {
        let (mut history, maker) = (Self::default(), server.uncached_client().await);
        for (index, kind) in KINDS.into_iter().cycle().take(KINDS.len() * REGISTERS_OF_A_KIND).enumerate() {
            let (dir, writing, acknowledged) = (format!("/{index}"), Mutex::default(), AtomicU32::default());
            history.registers.push(Register { kind, dir, writing, acknowledged });
        }
        let make = async |register: &Register| {
            maker.create_dir(&register.dir).await.unwrap();
            register.write(&maker, 0).await;
        };
        join_all(history.registers.iter().map(make)).await;
        let history = Arc::new(history);
        let clients = [0, 1, 2].map(|index| {
            let (history, builder) = (history.clone(), server.bare_builder().server(links[index].to_string()));
            let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            let thread = std::thread::spawn(move || runtime().block_on(history.run_client(builder, index, seed)));
            async move { tokio::task::spawn_blocking(move || thread.join().unwrap()).await.unwrap() }
        });
        (history, join_all(clients))
    }

    async fn run_client(&self, builder: Builder, index: usize, seed: u64) {
        let client = builder.timeout(Duration::from_secs(120)).connect().await.unwrap();
        let random = |task: u64| StdRng::seed_from_u64(seed * 100 + index as u64 * 10 + task);
        tokio::join!(self.keep_reading(&client, index, random(0)), self.keep_writing(&client, random(1)));
        client.close().await;
    }

    async fn keep_reading(&self, client: &Client, index: usize, mut random: StdRng) {
        let mut open: Vec<_> = self.registers.iter().map(|_| None).collect();
        while !self.over.load(SeqCst) {
            sleep(Duration::from_millis(4)).await;
            // It reads on waking, before its connection has had a turn to see any recall.
            let was_frozen = self.freeze[index].swap(false, SeqCst);
            if was_frozen {
                std::thread::sleep(TERM * 2);
            }
            for _ in 0..if was_frozen { 100 } else { 4 } {
                let which = random.random_range(0..self.registers.len());
                let (register, open) = (&self.registers[which], &mut open[which]);
                let (floor, mut reading) = (register.acknowledged.load(SeqCst), Box::pin(register.read(client, open)));
                let value = match futures::poll!(&mut reading) {
                    std::task::Poll::Ready(value) => (value, self.hits.fetch_add(1, SeqCst)).0,
                    std::task::Poll::Pending => reading.await,
                };
                if value < floor {
                    let what = format!("client {index} read {value} in {} after {floor}", register.dir);
                    self.stale.lock().unwrap().push((register.kind, what));
                }
            }
        }
    }

    async fn keep_writing(&self, client: &Client, mut random: StdRng) {
        while !self.over.load(SeqCst) {
            sleep(Duration::from_millis(random.random_range(0..100))).await;
            let register = self.registers.choose(&mut random).unwrap();
            if let Ok(_alone) = register.writing.try_lock() {
                register.write(client, register.acknowledged.load(SeqCst) + 1).await;
                self.changes.fetch_add(1, SeqCst);
            }
        }
    }

    async fn until_more_changes(&self, count: usize) {
        let goal = self.changes.load(SeqCst) + count;
        eventually("the clients go on", async || self.changes.load(SeqCst) >= goal).await;
    }
}

async fn server() -> TestServer {
    TestServer::with_config(&format!("lease_ms = {}", TERM.as_millis())).await
}

#[tokio::test(flavor = "multi_thread")]
async fn no_answer_is_stale_with_cut_links_paused_clients_and_restarts() {
    let seed = std::env::var("FARWALK_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    let (mut server, mut random) = (server().await, StdRng::seed_from_u64(seed));
    let relays = [0, 2, 10].map(|delay| Relay::delayed(server.address(), Duration::from_millis(delay)));
    let (history, clients) = History::start(&server, relays.each_ref().map(Relay::address), seed).await;
    for round in 0..15 {
        history.until_more_changes(12).await;
        let victim = random.random_range(0..3);
        let (link, outage) = (&relays[victim], TERM.mul_f64(random.random_range(0.5..2.5)));
        match round % 5 {
            0 => link.cut(),
            1 => history.freeze[victim].store(true, SeqCst),
            2 => link.refuse(),
            3 => link.pause(),
            // The victim does not notice that the server which gave it its leases is gone.
            _ => {
                link.pause();
                server.restart().await;
            }
        }
        sleep(outage).await;
        link.restore();
    }
    history.over.store(true, SeqCst);
    clients.await;

    assert_eq!(*history.stale.lock().unwrap(), [], "seed {seed}");
    assert!(history.hits.load(SeqCst) > history.changes.load(SeqCst), "the caches were hardly used");
    server.stop_and_fsck().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_checker_finds_stale_answers_of_every_kind_when_recalls_are_switched_off() {
    let server = server().await;
    let (history, clients) = History::start(&server, [deaf::relay_to(server.address()); 3], 1).await;
    let is_stale = |kind: &Kind| history.stale.lock().unwrap().iter().any(|(stale, _)| stale == kind);
    eventually("every kind has been stale", async || KINDS.iter().all(is_stale)).await;
    history.over.store(true, SeqCst);
    clients.await;
}
