//! A slow link to a server on this machine. It delays requests, and limits the answers' rate.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant};

/// How far the link may catch up after a sleep that took too long.
const BURST: Duration = Duration::from_millis(2);
const PACKET_BYTES: usize = 256 << 10;

/// All connections share it. Its threads end with their connections, or with the task.
pub struct Link {
    round_trip: Duration,
    bytes_per_second: f64,
    /// When all that has been admitted will have crossed.
    busy_until: Mutex<Instant>,
    carried: AtomicU64,
}

impl Link {
    pub fn new(round_trip: Duration, bytes_per_second: f64) -> Arc<Self> {
        Arc::new(Self {
            round_trip,
            bytes_per_second,
            busy_until: Mutex::new(Instant::now()),
            carried: AtomicU64::new(0),
        })
    }

    /// The bytes of all answers so far.
    pub fn carried(&self) -> u64 {
        self.carried.load(Ordering::Relaxed)
    }

    /// An address on loopback that leads to `server`.
    pub fn listen(self: &Arc<Self>, server: SocketAddr) -> io::Result<SocketAddr> {
        let (listener, link) = (
            TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?,
            Arc::clone(self),
        );
        let address = listener.local_addr()?;
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let link = Arc::clone(&link);
                // The client reports a broken connection.
                thread::spawn(move || drop(link.serve(client, server)));
            }
        });
        Ok(address)
    }

    fn serve(self: &Arc<Self>, client: TcpStream, server: SocketAddr) -> io::Result<()> {
        let server = TcpStream::connect(server)?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        // The handshake.
        thread::sleep(self.round_trip);
        self.join(client.into(), server.into())
    }

    /// Copies between two sockets until they close. Requests are under way together, as on a wire.
    pub fn join(self: &Arc<Self>, client: OwnedFd, server: OwnedFd) -> io::Result<()> {
        let (client, server) = (File::from(client), File::from(server));
        let (from_client, to_server) = (client.try_clone()?, server.try_clone()?);
        let (sender, requests) = mpsc::channel();
        let (round_trip, link) = (self.round_trip, Arc::clone(self));
        thread::spawn(move || {
            each_packet(from_client, |it| {
                sender
                    .send((Instant::now() + round_trip, it.to_vec()))
                    .is_ok()
            });
        });
        thread::spawn(move || {
            requests
                .iter()
                .all(|(due, packet)| deliver(&to_server, &packet, due));
            close(&to_server);
        });
        thread::spawn(move || {
            each_packet(server, |it| deliver(&client, it, link.admit(it.len())));
            close(&client);
        });
        Ok(())
    }

    /// When `bytes` more will have crossed.
    fn admit(&self, bytes: usize) -> Instant {
        self.carried.fetch_add(bytes as u64, Ordering::Relaxed);
        let mut busy_until = (self.busy_until.lock()).unwrap_or_else(PoisonError::into_inner);
        let crossing = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second);
        *busy_until = (Instant::now() - BURST).max(*busy_until) + crossing;
        *busy_until
    }
}

/// Goes on until `from` closes, or `take` says no.
fn each_packet(mut from: File, mut take: impl FnMut(&[u8]) -> bool) {
    let mut buffer = vec![0; PACKET_BYTES];
    while let Ok(bytes @ 1..) = from.read(&mut buffer)
        && take(&buffer[..bytes])
    {}
}

fn deliver(mut to: &File, packet: &[u8], due: Instant) -> bool {
    thread::sleep(due.saturating_duration_since(Instant::now()));
    to.write_all(packet).is_ok()
}

fn close(socket: &File) {
    let _has_gone = rustix::net::shutdown(socket, rustix::net::Shutdown::Write);
}
