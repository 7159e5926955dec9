//! A capture's way over the control socket. The router never writes a file.
//!
//! Each message is four little-endian 64-bit numbers (time, length, and the sizes of the two
//! parts that follow), then a drop reason and the frame's bytes. With a time of 0, the length is a
//! count of missed packets. One of those ends every batch, so each end soon notices the other's loss.

use std::io::{self, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use dataplane::{Error, Probe, Subject};

use super::Observer;
use super::observer::Attached;
use crate::socket::Answer;

const RING_BYTES: usize = 32 << 20;
const MAX_SLOTS: usize = 65_536;
/// Ethernet's header, with room for tags and labels.
const BEYOND_MTU: usize = 64;
const PAUSE: Duration = Duration::from_millis(5);

impl Observer {
    pub(crate) fn capture(
        self: &Arc<Self>,
        port: &str,
        dropped: bool,
        snap: usize,
    ) -> Result<Answer, Error> {
        let index = self.names.iter().position(|name| name == port).ok_or_else(|| {
            Error::new(
                format!("the router has no port {port:?}"),
                format!("name one of {:?}", self.names),
            )
        })?;
        let subject = if dropped { Subject::Dropped } else { Subject::Sent };
        let snap = snap.clamp(1, self.largest_mtu + BEYOND_MTU);
        let probe = Probe::new(index, subject, snap, MAX_SLOTS.min(RING_BYTES / snap));
        let probe = self.attach(probe)?;
        Ok(Answer::Stream(Box::new(move |client| stream(&probe, client))))
    }
}

fn encode(batch: &mut Vec<u8>, time: u64, len: u64, reason: &str, bytes: &[u8]) {
    let numbers = [time, len, reason.len() as u64, bytes.len() as u64];
    batch.extend(numbers.map(u64::to_le_bytes).as_flattened());
    batch.extend(reason.as_bytes());
    batch.extend(bytes);
}

fn stream(probe: &Attached, client: &mut dyn Write) -> io::Result<()> {
    let (epoch, mut batch) = (probe.epoch.as_nanos() as u64, Vec::new());
    loop {
        let missed = probe.drain(|seen| {
            let reason = seen.reason.unwrap_or_default();
            encode(&mut batch, epoch + seen.time.0, seen.len as u64, reason, &seen.bytes);
        });
        encode(&mut batch, 0, missed, "", &[]);
        client.write_all(&batch)?;
        batch.clear();
        if missed == 0 {
            std::thread::sleep(PAUSE);
        }
    }
}

/// A running capture. It ends when this is dropped.
#[derive(Debug)]
pub struct Capture {
    stream: BufReader<UnixStream>,
    buffer: Vec<u8>,
}

/// What a capture gives.
#[derive(Debug)]
pub enum Captured<'a> {
    /// A packet.
    Packet {
        /// Nanoseconds of Unix time.
        time: u64,
        /// The whole frame's length.
        len: u32,
        /// Its first bytes.
        bytes: &'a [u8],
        /// Why it was dropped. Empty if it was sent.
        reason: &'a str,
    },
    /// How many more packets the router had no room to copy. It comes many times a second.
    Missed(u64),
}

impl Capture {
    pub(crate) fn new(stream: BufReader<UnixStream>) -> Self {
        Self { stream, buffer: vec![0; 2 * Probe::LONGEST_SNAP] }
    }

    /// Waits for the next message. Fails once the router has hung up.
    pub fn read(&mut self) -> io::Result<Captured<'_>> {
        let garbled = || io::Error::from(io::ErrorKind::InvalidData);
        let mut numbers = [[0; 8]; 4];
        self.stream.read_exact(numbers.as_flattened_mut())?;
        let [time, len, reason, bytes] = numbers.map(u64::from_le_bytes);
        if time == 0 {
            return Ok(Captured::Missed(len));
        }
        let body =
            self.buffer.get_mut(..reason.saturating_add(bytes) as usize).ok_or_else(garbled)?;
        self.stream.read_exact(body)?;
        let (reason, bytes) = body.split_at(reason as usize);
        let reason = str::from_utf8(reason).map_err(|_| garbled())?;
        Ok(Captured::Packet { time, len: len as u32, bytes, reason })
    }
}
