//! A slow link to a server on loopback: a TCP proxy that delays requests and limits the answers' rate.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use crate::disk::Speed;

/// Its threads end with the task.
pub struct Link {
    pub address: SocketAddr,
    latency: Duration,
    bytes_per_second: f64,
    /// When all that has been admitted will have crossed.
    busy_until: Mutex<Instant>,
    carried: AtomicU64,
}

/// How far the link may catch up after a sleep that took too long.
const BURST: Duration = Duration::from_millis(2);

impl Link {
    /// With the latency and the rate of that disk.
    pub fn to(server: SocketAddr, speed: Speed) -> io::Result<Arc<Self>> {
        let bytes_per_second = speed.bytes_per_s();
        let milliseconds = match speed {
            Speed::Local => 0,
            Speed::Volume | Speed::Restored => 1,
            Speed::Network => 2,
            Speed::Hdd | Speed::Seeking => 8,
        };
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let link = Arc::new(Self {
            address: listener.local_addr()?,
            latency: Duration::from_millis(milliseconds),
            bytes_per_second,
            busy_until: Mutex::new(Instant::now()),
            carried: AtomicU64::new(0),
        });
        let shared = link.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let link = shared.clone();
                // The client reports a broken connection.
                thread::spawn(move || drop(link.serve(&client, server)));
            }
        });
        Ok(link)
    }

    /// The bytes of all answers so far.
    pub fn carried(&self) -> u64 {
        self.carried.load(Ordering::Relaxed)
    }

    fn serve(&self, client: &TcpStream, server: SocketAddr) -> io::Result<()> {
        let server = TcpStream::connect(server)?;
        // The round trip of the handshake.
        thread::sleep(self.latency);
        thread::scope(|scope| {
            scope.spawn(|| forward(client, &server, |_| self.latency));
            forward(&server, client, |bytes| self.admit(bytes))
        })
    }

    /// How long it is until `bytes` more have crossed.
    fn admit(&self, bytes: usize) -> Duration {
        self.carried.fetch_add(bytes as u64, Ordering::Relaxed);
        let now = Instant::now();
        let mut busy_until = self
            .busy_until
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let crossing = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second);
        *busy_until = (now - BURST).max(*busy_until) + crossing;
        busy_until.saturating_duration_since(now)
    }
}

/// Copies until either side closes, and holds each piece back by the `delay` for its size.
fn forward(
    mut from: &TcpStream,
    mut to: &TcpStream,
    delay: impl Fn(usize) -> Duration,
) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut buffer = vec![0; 256 << 10];
    while let Ok(bytes @ 1..) = from.read(&mut buffer) {
        thread::sleep(delay(bytes));
        if to.write_all(&buffer[..bytes]).is_err() {
            break;
        }
    }
    to.shutdown(Shutdown::Both)
}
