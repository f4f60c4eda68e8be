//! A TCP link on loopback that can be delayed, paused and cut.

use std::{
    io::{Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

/// Relays connections to a server. It runs on threads of its own, so a busy runtime does not slow it.
pub struct Relay {
    address: SocketAddr,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    sockets: Mutex<Vec<TcpStream>>,
    paused: AtomicBool,
    refusing: AtomicBool,
    dropped: AtomicBool,
}

impl Relay {
    /// A link to `server` that adds no delay.
    pub fn to(server: SocketAddr) -> Self {
        Self::delayed(server, Duration::ZERO)
    }

    /// A link to `server` that adds `round_trip` to each round trip, and limits no bandwidth.
    pub fn delayed(server: SocketAddr, round_trip: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, state) = (listener.local_addr().unwrap(), Arc::<State>::default());
        let shared = state.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.dropped.load(SeqCst)) {
                let mut sockets = shared.sockets.lock().unwrap();
                let Some(server) = (!shared.refusing.load(SeqCst)).then(|| TcpStream::connect(server).ok()).flatten()
                else {
                    continue;
                };
                for (from, to) in [(&client, &server), (&server, &client)] {
                    forward(from.try_clone().unwrap(), to.try_clone().unwrap(), round_trip / 2, shared.clone());
                }
                sockets.extend([client, server]);
            }
        });
        Self { address, state }
    }

    /// Where clients connect.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Breaks the present connections, and loses what is in flight. New ones are accepted.
    pub fn cut(&self) {
        for socket in self.state.sockets.lock().unwrap().drain(..) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    /// Breaks the present connections and every new one, until [`restore`](Self::restore).
    pub fn refuse(&self) {
        self.state.refusing.store(true, SeqCst);
        self.cut();
    }

    /// Holds everything back, as a dead network does, until [`restore`](Self::restore).
    pub fn pause(&self) {
        self.state.paused.store(true, SeqCst);
    }

    /// Lets traffic through again.
    pub fn restore(&self) {
        self.state.paused.store(false, SeqCst);
        self.state.refusing.store(false, SeqCst);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.dropped.store(true, SeqCst);
        self.cut();
        self.restore();
        // Wakes the listener, so that it sees the flag.
        let _ = TcpStream::connect(self.address);
    }
}

/// Reads and writes on separate threads, so that pipelined messages are delayed side by side.
fn forward(mut from: TcpStream, mut to: TcpStream, delay: Duration, state: Arc<State>) {
    let _ = to.set_nodelay(true);
    let (queue, in_flight) = mpsc::sync_channel(1024);
    thread::spawn(move || {
        let mut buffer = vec![0; 256 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer)
            && queue.send((Instant::now() + delay, buffer[..length].to_vec())).is_ok()
        {}
    });
    thread::spawn(move || {
        let pass = |due: Instant| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            while state.paused.load(SeqCst) {
                thread::sleep(Duration::from_millis(2));
            }
        };
        for (due, bytes) in in_flight {
            pass(due);
            if to.write_all(&bytes).is_err() {
                break;
            }
        }
        pass(Instant::now());
        let _ = to.shutdown(Shutdown::Both);
    });
}
