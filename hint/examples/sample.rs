//! Reads 2,000 records from scattered places of one file, as the inner side of a join does.
//!
//! `cargo run --release -p forefetch-hint --example sample -- FILE [SOCKET]`

use std::error::Error;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use forefetch_hint::{DEFAULT_SOCKET, Hint, Stream};

const RECORD_BYTES: u64 = 8192;

fn main() -> Result<(), Box<dyn Error>> {
    let mut args = std::env::args_os().skip(1);
    let path = args.next().ok_or("usage: sample FILE [SOCKET]")?;
    let socket = args.next().unwrap_or(DEFAULT_SOCKET.into());
    let file = File::open(&path)?;
    let records = file.metadata()?.len().div_ceil(RECORD_BYTES).max(1);
    let started = Instant::now();

    // Split the loop: first work out what will be read, and say so.
    let offsets: Vec<u64> = (0..2000)
        .map(|n| n * 2_654_435_761 % records * RECORD_BYTES)
        .collect();
    let hints = offsets
        .iter()
        .map(|&at| Hint::range(&path, at, RECORD_BYTES));
    let stream = Stream::connect_to(socket).and_then(|mut stream| {
        stream.extend(hints)?;
        Ok(stream)
    });
    if let Err(error) = &stream {
        eprintln!("reading without hints: {error}");
    }

    // Then read as before, while the stream is open.
    let mut record = [0; RECORD_BYTES as usize];
    let mut bytes = 0;
    for offset in offsets {
        bytes += file.read_at(&mut record, offset)?;
    }
    drop(stream);
    println!("read {bytes} bytes in {:.1?}", started.elapsed());
    Ok(())
}
