//! Metrics for Prometheus.

mod page;
mod ports;
mod subscribers;

use std::net::TcpListener;
use std::sync::Arc;

use dataplane::Error;
use hyper::StatusCode;
use prometheus_client::encoding::prometheus_text::CONTENT_TYPE;

use crate::http::{self, Request, Server};
use crate::watch::Observer;

pub(crate) fn serve(listener: TcpListener, observer: Arc<Observer>) -> Result<Server, Error> {
    listener
        .local_addr()
        .iter()
        .for_each(|at| tracing::info!("metrics are at http://{at}/metrics"));
    Server::start(listener, move |request| match text(request, &observer) {
        Ok(Some(text)) => http::respond(StatusCode::OK, CONTENT_TYPE, text),
        Ok(None) => http::refuse(StatusCode::NOT_FOUND, "The metrics are at /metrics"),
        Err(error) => http::refuse(StatusCode::SERVICE_UNAVAILABLE, error),
    })
}

fn text(request: &Request, observer: &Observer) -> Result<Option<String>, Error> {
    Ok(match request.uri.path() {
        "/metrics" => {
            let (snapshot, sites) = (observer.snapshot()?, observer.board.read().sites());
            Some(ports::respell_bounds(page::render(move |page| {
                ports::write(page, &snapshot)?;
                snapshot
                    .stats
                    .subscribers
                    .as_ref()
                    .map_or(Ok(()), |all| subscribers::write(page, all, &sites))
            })))
        }
        "/metrics/circuits" => {
            let query = http::argument(request, "q");
            let circuits =
                observer.board.read().list(query.as_deref(), 0..usize::MAX).map(|it| it.circuits);
            circuits.map(|all| page::render(move |page| subscribers::write_circuits(page, &all)))
        }
        _ => None,
    })
}
