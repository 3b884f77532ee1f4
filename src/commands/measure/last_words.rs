//! The end of what a command has written, for saying why it failed.

use std::collections::VecDeque;
use std::io::{self, PipeWriter, Read};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use fetch::lock;

const KEPT_BYTES: usize = 4096;
const SHOWN_LINES: usize = 12;
/// A process that the command has left behind may hold the pipe open for ever.
const LAST_WAIT: Duration = Duration::from_millis(500);

/// Reads a pipe on a thread of its own, and keeps the end.
pub struct LastWords {
    kept: Arc<Mutex<VecDeque<u8>>>,
    ended: mpsc::Receiver<()>,
}

impl LastWords {
    pub fn listen() -> io::Result<(Self, PipeWriter)> {
        let (mut reader, writer) = io::pipe()?;
        let (alive, ended) = mpsc::channel();
        let kept = Arc::<Mutex<VecDeque<u8>>>::default();
        let shared = Arc::clone(&kept);
        std::thread::Builder::new().spawn(move || {
            let mut buffer = vec![0; 64 << 10];
            while let Ok(length @ 1..) = reader.read(&mut buffer) {
                let mut kept = lock(&shared);
                kept.extend(&buffer[length.saturating_sub(KEPT_BYTES)..length]);
                let excess = kept.len().saturating_sub(KEPT_BYTES);
                kept.drain(..excess);
            }
            drop(alive);
        })?;
        Ok((Self { kept, ended }, writer))
    }

    /// Its last lines of text, joined to one.
    pub fn text(self) -> Option<String> {
        let _closed_or_late = self.ended.recv_timeout(LAST_WAIT);
        let mut kept = lock(&self.kept);
        let text = String::from_utf8_lossy(kept.make_contiguous());
        let is_text = |line: &&str| !line.is_empty() && !line.contains('\0');
        let lines: Vec<&str> = text.lines().map(str::trim).filter(is_text).collect();
        let last = &lines[lines.len().saturating_sub(SHOWN_LINES)..];
        (!last.is_empty()).then(|| last.join(" | "))
    }
}
