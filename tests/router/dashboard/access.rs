use std::io::{self, Write};
use std::net::TcpStream;
use std::path::Path;

use perf::rig::{Namespace, Router};

use super::{ADDRESS, LISTEN};
use crate::harness::{FAIRWAY, stop};

const PORTS: &str =
    "\n[[port]]\nname = 'a'\ndevice = 'net_null0,no-rx=1'\nbridge = 'a'\negress.limit = 64";
const OUTER: &str = "198.18.0.1:9782";

fn start(top: &str) -> (Namespace, anyhow::Result<Router>) {
    let namespace = Namespace::new().unwrap();
    namespace.ip("address add 198.18.0.1/32 dev lo").unwrap();
    let files = [("password", "open sesame\n".to_owned())];
    let router =
        Router::start_with(Path::new(FAIRWAY), &namespace, &format!("{top}{PORTS}"), &files);
    (namespace, router)
}

/// The status of the answer, if anything listens.
fn status(namespace: &Namespace, address: &str, request: &str, header: &str) -> Option<u16> {
    let mut stream = namespace.enter(|| Ok(TcpStream::connect(address)?)).ok()?;
    stream.write_all(format!("{request} HTTP/1.1\r\n{header}\r\n\r\n").as_bytes()).unwrap();
    Some(io::read_to_string(stream).unwrap()[9..12].parse().unwrap())
}

#[test]
fn nothing_listens_unless_it_is_asked_for() {
    let (namespace, router) = start("");
    assert_eq!(namespace.run_tool("ss", "iproute2", "-Hltn").unwrap(), "");
    stop(router.unwrap());
}

#[test]
fn a_bare_port_serves_only_loopback_under_its_own_name() {
    let (namespace, router) = start(LISTEN);
    assert_eq!(status(&namespace, OUTER, "GET /", "Host: localhost"), None);
    for (request, host, expected) in [
        ("GET /", "localhost:9782", 200),
        ("GET /api/overview", ADDRESS, 200),
        ("GET /api/overview", "example.com:9782", 403),
        ("GET /", "example.com", 403),
        ("POST /api/overview", ADDRESS, 405),
        ("GET /../router.toml", ADDRESS, 404),
    ] {
        let answer = status(&namespace, ADDRESS, request, &format!("Host: {host}"));
        assert_eq!(answer, Some(expected), "{request} of {host}");
    }
    stop(router.unwrap());
}

#[test]
fn any_other_address_needs_its_password_for_every_page() {
    let error = start(&format!("dashboard.listen = '{OUTER}'")).1.unwrap_err().to_string();
    assert!(error.contains("with no password") && error.contains("`password_file`"), "{error}");

    let (namespace, router) =
        start(&format!("dashboard = {{ listen = '{OUTER}', password_file = 'password' }}"));
    // `a:open sesame`, then `a:open`, then nothing.
    for (credentials, expected) in [("YTpvcGVuIHNlc2FtZQ==", 200), ("YTpvcGVu", 401), ("", 401)] {
        for page in ["GET /", "GET /main.js", "GET /api/overview"] {
            let header = format!("Authorization: Basic {credentials}");
            assert_eq!(status(&namespace, OUTER, page, &header), Some(expected), "{page}");
        }
    }
    assert!(!stop(router.unwrap()).contains("sesame"));
}
