//! Metrics for Prometheus.

mod http;
mod text;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use dataplane::Error;
use socket2::Socket;

use crate::listener::Listener;
use crate::watch::Observer;

/// Takes the address, in the network namespace that the router was started in.
pub(crate) fn bind(address: SocketAddr) -> Result<Socket, Error> {
    let listener = TcpListener::bind(address).map_err(|error| {
        Error::new(
            format!("cannot serve metrics on {address}: {error}"),
            "set `listen` under [metrics] to a free port, on an address that this machine has",
        )
    })?;
    tracing::info!("metrics are at http://{address}/metrics");
    Ok(listener.into())
}

pub(crate) fn serve(socket: Socket, observer: Arc<Observer>) -> Listener {
    Listener::start(socket, move |client| {
        http::converse(&client.socket, &client.socket, || {
            client.heard();
            Ok(text::render(&observer.snapshot()?))
        })
    })
}
