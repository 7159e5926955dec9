//! Serves each client of a socket on a thread of its own, so that a slow one holds up nothing else.

use std::io;
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle, ScopedJoinHandle};
use std::time::Duration;

use socket2::Socket;

const MAX_CLIENTS: usize = 32;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);

/// Dropping it ends every conversation.
pub(crate) struct Listener {
    socket: Arc<Socket>,
    thread: Option<JoinHandle<()>>,
}

pub(crate) struct Connection {
    pub(crate) socket: Socket,
    heard: AtomicBool,
}

impl Connection {
    /// Notes that the client has made a whole request, so it is among the last to make way.
    pub(crate) fn heard(&self) {
        self.heard.store(true, Ordering::Relaxed);
    }

    fn hang_up(&self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

impl Listener {
    pub(crate) fn start(
        socket: Socket,
        converse: impl Fn(&Connection) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let socket = Arc::new(socket);
        let accepting = socket.clone();
        Self { socket, thread: Some(thread::spawn(move || accept(&accepting, &converse))) }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn accept(listener: &Socket, converse: &(impl Fn(&Connection) -> io::Result<()> + Sync)) {
    thread::scope(|scope| {
        let mut clients: Vec<(Arc<Connection>, ScopedJoinHandle<'_, ()>)> = Vec::new();
        loop {
            let client = match listener.accept() {
                Ok((socket, _)) => Arc::new(Connection { socket, heard: false.into() }),
                // What `accept` says once the listener is shut down.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => break,
                Err(_) => {
                    thread::sleep(Duration::from_millis(50));
                    continue;
                }
            };
            clients.retain(|(_, thread)| !thread.is_finished());
            // The oldest silent one makes way, so that such clients cannot lock the operator out.
            if clients.len() == MAX_CLIENTS {
                let silent = clients.iter().position(|(old, _)| !old.heard.load(Ordering::Relaxed));
                let (old, thread) = clients.remove(silent.unwrap_or(MAX_CLIENTS - 1));
                old.hang_up();
                let _ = thread.join();
            }
            let own = client.clone();
            let serve = move || {
                let _ = (own.socket.set_read_timeout(Some(CLIENT_TIMEOUT)))
                    .and_then(|()| own.socket.set_write_timeout(Some(CLIENT_TIMEOUT)))
                    .and_then(|()| converse(&own));
                own.hang_up();
            };
            let spawned = thread::Builder::new().spawn_scoped(scope, serve);
            clients.extend(spawned.map(|thread| (client, thread)));
        }
        clients.iter().for_each(|(client, _)| client.hang_up());
    });
}
