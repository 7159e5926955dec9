//! The dashboard: its pages, which are built in, and the JSON behind them.

mod access;
mod api;

use std::net::TcpListener;
use std::sync::Arc;

use dataplane::Error;
use hyper::StatusCode;
use hyper::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, HeaderValue, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};

use self::access::Access;
use crate::config::Dashboard;
use crate::http::{self, Request, Response, Server};
use crate::monitor::Board;

const INDEX: &str = include_str!("assets/index.html");
/// Where the first page lists the busiest circuits for a browser that runs no script.
const LIST_PLACE: &str = "<!-- busiest -->";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [(&str, &str, &str); 8] = [
    ("/style.css", "text/css; charset=utf-8", include_str!("assets/style.css")),
    ("/icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
    ("/main.js", SCRIPT, include_str!("assets/main.js")),
    ("/pages.js", SCRIPT, include_str!("assets/pages.js")),
    ("/parts.js", SCRIPT, include_str!("assets/parts.js")),
    ("/chart.js", SCRIPT, include_str!("assets/chart.js")),
    ("/dom.js", SCRIPT, include_str!("assets/dom.js")),
    ("/units.js", SCRIPT, include_str!("assets/units.js")),
];

/// A dashboard that has its address and its password, and does not answer yet.
pub(crate) struct Bound(TcpListener, Access);

pub(crate) fn bind(config: &Dashboard) -> Result<Bound, Error> {
    Ok(Bound(http::bind("dashboard", config.address)?, Access::new(config)?))
}

pub(crate) fn serve(Bound(listener, access): Bound, board: Arc<Board>) -> Result<Server, Error> {
    listener.local_addr().iter().for_each(|at| tracing::info!("the dashboard is at http://{at}/"));
    Server::start(listener, move |request| {
        let mut response = access.refusal(request).unwrap_or_else(|| page(request, &board));
        for (name, value) in [
            (
                CONTENT_SECURITY_POLICY,
                "default-src 'self'; base-uri 'none'; frame-ancestors 'none'",
            ),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (REFERRER_POLICY, "no-referrer"),
            (CACHE_CONTROL, "no-store"),
        ] {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response
    })
}

fn page(request: &Request, board: &Board) -> Response {
    let path = request.uri.path();
    if let Some(&(_, kind, text)) = ASSETS.iter().find(|asset| asset.0 == path) {
        return http::respond(StatusCode::OK, kind, text);
    }
    if path == "/" {
        return http::respond(StatusCode::OK, "text/html; charset=utf-8", index(board));
    }
    match path.strip_prefix("/api/").and_then(|name| api::answer(name, request, board)) {
        Some(json) => http::respond(StatusCode::OK, "application/json", json.to_string()),
        None => http::refuse(StatusCode::NOT_FOUND, "There is no such page"),
    }
}

fn index(board: &Board) -> String {
    let state = board.read();
    let busiest = state.circuits.iter().flat_map(|all| all.entries(all.busiest(None, api::LISTED)));
    let items = busiest.map(|own| {
        let name = own.title().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        let [down, up] = [own.down.bps, own.up.bps].map(|bps| bps as f64 / 1e6);
        format!("<li>{name}: {down:.1} Mbit/s down, {up:.1} Mbit/s up</li>")
    });
    let page = INDEX.replace(LIST_PLACE, &items.collect::<String>());
    match &state.circuits {
        Some(all) if all.is_observing => {
            page.replace(r#"id="observing" hidden"#, r#"id="observing""#)
        }
        _ => page,
    }
}
