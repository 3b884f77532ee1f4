//! The agent's socket, without the client library.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

/// Sends `request` and parses the line that comes back.
pub fn ask(mut stream: &UnixStream, request: &[u8]) -> serde_json::Value {
    let _refused_early = stream.write_all(request);
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line).unwrap();
    serde_json::from_str(&line).unwrap()
}

pub fn push_request(table: &[u8]) -> Vec<u8> {
    let line = format!(
        r#"{{"version":1,"request":"push","bytes":{}}}"#,
        table.len()
    );
    [line.as_bytes(), b"\n", table].concat()
}
