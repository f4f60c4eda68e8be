//! farwalk's own measurements. Each prints lines of `name<TAB>value`, which `integration/bench`
//! turns into ratios and tables.
//!
//! `cargo build --release && cargo bench --bench speed -- NAME [ARGUMENT]`

#![allow(clippy::unwrap_used, reason = "a failure here is a failed run")]

mod cluster;
mod echo;
mod lookups;
mod measure;
mod scale;
mod storage;
mod walk;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let arguments: Vec<_> = arguments.iter().map(String::as_str).collect();
    let threads = || tokio::runtime::Runtime::new().unwrap();
    // A client that only waits for answers is fastest on one thread.
    let one_thread = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let number = |text: &str| text.parse::<u64>().unwrap();
    match arguments[..] {
        [] | ["walk"] => threads().block_on(walk::run()),
        ["lookups"] => one_thread().block_on(lookups::run(lookups::Transport::Plain)),
        ["lookups", "tls"] => one_thread().block_on(lookups::run(lookups::Transport::Tls)),
        ["echo", address] => threads().block_on(echo::serve(address.parse().unwrap())),
        ["relay", server, microseconds] => relay(server, number(microseconds)),
        ["tree", folder] => measure::Tree::new().write_to(folder.as_ref()),
        ["commits"] => one_thread().block_on(storage::commits()),
        ["overwrites"] => one_thread().block_on(storage::overwrites()),
        ["files", count] => one_thread().block_on(scale::files(number(count))),
        ["directory", count] => one_thread().block_on(scale::directory(number(count))),
        ["large-file", gibibytes] => scale::large_file(number(gibibytes)),
        ["sessions", seconds] => threads().block_on(scale::sessions(number(seconds))),
        ["cluster"] => one_thread().block_on(cluster::run()),
        ["footprints"] => one_thread().block_on(cluster::footprints()),
        _ => panic!("there is no such benchmark; see integration/benches/speed/main.rs"),
    }
}

/// A slow link for the peers. It prints its port, and runs until its standard input ends.
fn relay(server: &str, microseconds: u64) {
    let relay =
        farwalk_integration::Relay::delayed(server.parse().unwrap(), std::time::Duration::from_micros(microseconds));
    println!("{}", relay.address().port());
    std::io::read_to_string(std::io::stdin()).unwrap();
}
