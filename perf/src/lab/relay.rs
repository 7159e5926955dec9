//! Brings the dashboard out of the router's namespace, to this machine's loopback.

use std::io;
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::SockRef;

use crate::rig::Namespace;

const CLIENT_TIMEOUT: Option<Duration> = Some(Duration::from_secs(30));

/// Dropping it frees the port.
pub(super) struct Relay {
    listener: TcpListener,
    thread: Option<JoinHandle<()>>,
}

impl Relay {
    /// Passes connections to `port` here on to the same port in `router`.
    pub fn start(port: u16, router: &Namespace) -> Result<Self> {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let listener = TcpListener::bind(address).with_context(|| {
            format!("cannot serve the dashboard on {address}\ncure: give --dashboard a free port")
        })?;
        let (accepting, router) = (listener.try_clone()?, router.try_clone()?);
        let thread = thread::spawn(move || {
            while let Ok((client, _)) = accepting.accept() {
                if let Ok(server) = router.enter(|| Ok(TcpStream::connect(address)?)) {
                    thread::spawn(move || carry(&client, &server));
                }
            }
        });
        Ok(Self { listener, thread: Some(thread) })
    }
}

/// Ends when the server hangs up, which it does after one answer or a timeout.
fn carry(mut client: &TcpStream, mut server: &TcpStream) -> io::Result<()> {
    client.set_write_timeout(CLIENT_TIMEOUT)?;
    thread::scope(|scope| {
        let (mut from, mut to) = (client, server);
        scope.spawn(move || io::copy(&mut from, &mut to));
        let _ = io::copy(&mut server, &mut client);
        client.shutdown(Shutdown::Both)
    })
}

impl Drop for Relay {
    fn drop(&mut self) {
        let _ = SockRef::from(&self.listener).shutdown(Shutdown::Both);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
