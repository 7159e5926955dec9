//! Serves each client on a thread of its own, so that a slow one holds up nothing else.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use dataplane::Error;
use nix::sys::socket;
use serde_json::Value;

use super::{Claim, Reply, Request};

const MOST_CLIENTS: usize = 32;
const LONGEST_REQUEST: u64 = 16 * 1024;
const CLIENT_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Server {
    claim: Claim,
    listener: Arc<UnixListener>,
    thread: JoinHandle<()>,
}

impl Claim {
    pub(crate) fn serve(
        self,
        answer: impl Fn(Request) -> Result<Value, Error> + Send + Sync + 'static,
    ) -> Result<Server, Error> {
        let listener = Arc::new(self.listen()?);
        let accepting = listener.clone();
        Ok(Server {
            claim: self,
            listener,
            thread: thread::spawn(move || accept(&accepting, &answer)),
        })
    }
}

impl Server {
    /// Ends every conversation. The path stays taken for as long as the claim is kept.
    pub(crate) fn stop(self) -> Claim {
        let _ = socket::shutdown(self.listener.as_raw_fd(), socket::Shutdown::Both);
        let _ = self.thread.join();
        self.claim
    }
}

fn accept(listener: &UnixListener, answer: &(impl Fn(Request) -> Result<Value, Error> + Sync)) {
    let hang_up = |stream: &UnixStream| drop(stream.shutdown(Shutdown::Both));
    thread::scope(|scope| {
        let mut clients: VecDeque<(Arc<UnixStream>, thread::ScopedJoinHandle<'_, ()>)> =
            VecDeque::new();
        loop {
            let stream = match listener.accept() {
                Ok((stream, _)) => Arc::new(stream),
                // What `accept` says once the listener is shut down.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => break,
                Err(_) => {
                    thread::sleep(Duration::from_millis(50));
                    continue;
                }
            };
            clients.retain(|(_, thread)| !thread.is_finished());
            // The oldest makes way, so that silent clients cannot lock the operator out.
            if clients.len() == MOST_CLIENTS {
                clients.pop_front().inspect(|(stream, _)| hang_up(stream));
            }
            let client = stream.clone();
            let converse = move || {
                let _ = converse(&client, answer);
                hang_up(&client);
            };
            clients.extend(
                thread::Builder::new().spawn_scoped(scope, converse).map(|thread| (stream, thread)),
            );
        }
        clients.iter().for_each(|(stream, _)| hang_up(stream));
    });
}

fn converse(
    mut stream: &UnixStream,
    answer: &impl Fn(Request) -> Result<Value, Error>,
) -> io::Result<()> {
    stream.set_read_timeout(Some(CLIENT_PATIENCE))?;
    stream.set_write_timeout(Some(CLIENT_PATIENCE))?;
    let mut line = Vec::new();
    BufReader::new(stream.take(LONGEST_REQUEST)).read_until(b'\n', &mut line)?;
    let request = serde_json::from_slice(&line).map_err(|error| {
        Error::new(
            format!("the router does not understand the request: {error}"),
            "use the router's own version of `fairway`",
        )
    });
    let reply = match request.and_then(answer) {
        Ok(value) => Reply::Ok(value),
        Err(error) => {
            Reply::Error { cause: error.cause().to_owned(), cure: error.cure().to_owned() }
        }
    };
    stream.write_all(format!("{}\n", serde_json::json!(reply)).as_bytes())
}
