//! The other end of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use dataplane::Error;
use serde::de::DeserializeOwned;

use super::{Reply, Request};
use crate::Verdict;
use crate::stats::Stats;
use crate::subscribers::{Listing, Page, Traffic};
use crate::watch::{Capture, Snapshot};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// Files of the largest size take this long on a slow machine.
const RELOAD_TIMEOUT: Duration = Duration::from_secs(60);

/// What follows the reply.
type Rest = BufReader<UnixStream>;

/// Talks to a running router.
#[derive(Clone, Debug)]
pub struct Client {
    socket: PathBuf,
}

impl Client {
    /// For the router whose control socket is at `socket`. Each call connects anew.
    pub fn new(socket: &Path) -> Self {
        Self { socket: socket.to_owned() }
    }

    /// The router's statistics now.
    pub fn stats(&self) -> Result<Stats, Error> {
        self.ask(&Request::Stats)
    }

    /// Has the router read its file again.
    pub fn reload(&self) -> Result<Verdict, Error> {
        Ok(self.open_within(&Request::Reload, RELOAD_TIMEOUT)?.0)
    }

    /// Changes the settings of a port, a circuit or a site, all or none. Each assignment is `KEY=VALUE`.
    pub fn set(&self, port: &str, assignments: &[String]) -> Result<Verdict, Error> {
        self.ask(&Request::Set { port: port.to_owned(), assignments: assignments.to_vec() })
    }

    /// The statistics with more detail. Asking for `flows` has them sampled for the next few seconds.
    pub fn snapshot(&self, flows: bool) -> Result<Snapshot, Error> {
        self.ask(&Request::Snapshot { flows })
    }

    /// The circuits and sites that have `query` as their ID, their name or an address, or else as a
    /// part of one. Without it, all of them.
    pub fn subscribers(&self, query: Option<&str>) -> Result<Listing<Traffic>, Error> {
        let page = |skipped| {
            self.ask::<Page>(&Request::Subscribers { query: query.map(Into::into), skipped })
        };
        let (mut all, mut last_len) = (page(0)?, Page::CIRCUITS);
        while last_len == Page::CIRCUITS && all.listing.circuits.len() >= last_len {
            let next = page(all.listing.circuits.len())?;
            if next.generation == all.generation {
                last_len = next.listing.circuits.len();
                all.listing.circuits.extend(next.listing.circuits);
            } else {
                all = page(0)?;
            }
        }
        Ok(all.listing)
    }

    /// Starts to copy the first `snap` bytes of what `port` sends, or of what it has `dropped`.
    pub fn capture(&self, port: &str, dropped: bool, snap: usize) -> Result<Capture, Error> {
        let ((), stream) = self.open(&Request::Capture { port: port.to_owned(), dropped, snap })?;
        Ok(Capture::new(stream))
    }

    fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Error> {
        Ok(self.open(request)?.0)
    }

    fn open<T: DeserializeOwned>(&self, request: &Request) -> Result<(T, Rest), Error> {
        self.open_within(request, ANSWER_TIMEOUT)
    }

    fn open_within<T: DeserializeOwned>(
        &self,
        request: &Request,
        timeout: Duration,
    ) -> Result<(T, Rest), Error> {
        match self.exchange(request, timeout).map_err(|error| self.explain(&error))? {
            (Reply::Ok(answer), rest) => Ok((answer, rest)),
            (Reply::Error(error), _) => Err(error),
        }
    }

    fn exchange<T: DeserializeOwned>(
        &self,
        request: &Request,
        timeout: Duration,
    ) -> io::Result<(Reply<T>, Rest)> {
        let mut stream = UnixStream::connect(&self.socket)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.write_all(format!("{}\n", serde_json::json!(request)).as_bytes())?;
        let (mut rest, mut line) = (BufReader::with_capacity(1 << 16, stream), Vec::new());
        rest.read_until(b'\n', &mut line)?;
        Ok((serde_json::from_slice(&line)?, rest))
    }

    fn explain(&self, error: &io::Error) -> Error {
        let path = self.socket.display();
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => Error::new(
                format!("no router is running on the socket {path}"),
                "start one with `fairway run FILE`, or name its socket with --socket",
            ),
            ErrorKind::PermissionDenied => Error::new(
                format!("the socket {path} is for the router's owner only"),
                "run this with sudo",
            ),
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Error::new(
                format!("the router on {path} does not answer"),
                "check that its process is not stopped",
            ),
            _ => Error::new(
                format!("cannot talk to the router on {path}: {error}"),
                "see the router's log",
            ),
        }
    }
}
