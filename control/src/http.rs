//! The HTTP server of the metrics and the dashboard: one request on each connection, on one thread.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use dataplane::Error;
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::sync::Semaphore;
use tokio::task::AbortHandle;

const MAX_CLIENTS: usize = 64;
const LONGEST_HEAD: usize = 16 * 1024;
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);
/// The pages that are made at once. Further requests wait their turn.
const MAX_AT_WORK: usize = 2;

pub(crate) type Request = hyper::http::request::Parts;
pub(crate) type Response = hyper::Response<Full<Bytes>>;

/// Dropping it ends every conversation.
pub(crate) struct Server {
    accepting: AbortHandle,
    thread: Option<JoinHandle<()>>,
}

/// Takes the address of `table`, in the network namespace that the router was started in.
pub(crate) fn bind(table: &str, address: SocketAddr) -> Result<TcpListener, Error> {
    TcpListener::bind(address).map_err(|error| {
        Error::new(
            format!("cannot serve {table} on {address}: {error}"),
            format!(
                "set `listen` under [{table}] to a free port, on an address that this machine has"
            ),
        )
    })
}

pub(crate) fn respond(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}

pub(crate) fn refuse(status: StatusCode, why: impl std::fmt::Display) -> Response {
    respond(status, "text/plain; charset=utf-8", format!("{why}\n"))
}

/// The value of `key` in the query.
pub(crate) fn argument(request: &Request, key: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(request.uri.query()?.as_bytes());
    pairs.find(|(name, _)| name == key).map(|(_, value)| value.into_owned())
}

impl Server {
    /// `page` is given only GET and HEAD, and may block.
    pub(crate) fn start(
        listener: TcpListener,
        page: impl Fn(&Request) -> Response + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let start = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            listener.set_nonblocking(true)?;
            let listener =
                runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
            let task = runtime.spawn(accept(listener, Arc::new(page)));
            let accepting = task.abort_handle();
            let thread = std::thread::Builder::new().spawn(move || drop(runtime.block_on(task)))?;
            Ok(Self { accepting, thread: Some(thread) })
        };
        start().map_err(|error: std::io::Error| {
            Error::new(
                format!("cannot start to serve HTTP: {error}"),
                "raise `ulimit -n` and `ulimit -u`",
            )
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.accepting.abort();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

type Page = Arc<dyn Fn(&Request) -> Response + Send + Sync>;

async fn accept(listener: tokio::net::TcpListener, page: Page) {
    let at_work = Arc::new(Semaphore::new(MAX_AT_WORK));
    let mut clients = VecDeque::<(Arc<AtomicBool>, AbortHandle)>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        clients.retain(|(_, task)| !task.is_finished());
        // The oldest silent one makes way, so that such clients cannot lock the operator out.
        if clients.len() == MAX_CLIENTS {
            let silent = clients.iter().position(|(is_heard, _)| !is_heard.load(Ordering::Relaxed));
            clients.remove(silent.unwrap_or(0)).inspect(|(_, task)| task.abort());
        }
        let (is_heard, page, at_work) =
            (Arc::<AtomicBool>::default(), page.clone(), at_work.clone());
        let heard = is_heard.clone();
        let service = service_fn(move |request| {
            heard.store(true, Ordering::Relaxed);
            answer(request, page.clone(), at_work.clone())
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(LONGEST_HEAD);
        let conversation = http
            .keep_alive(false)
            .half_close(true)
            .title_case_headers(true)
            .serve_connection(TokioIo::new(stream), service);
        clients.push_back((
            is_heard,
            tokio::spawn(tokio::time::timeout(CLIENT_TIMEOUT, conversation)).abort_handle(),
        ));
        // It may have its request ready, and must be heard before a crowd behind it is let in.
        tokio::task::yield_now().await;
    }
}

async fn answer(
    request: hyper::Request<Incoming>,
    page: Page,
    at_work: Arc<Semaphore>,
) -> Result<Response, Infallible> {
    let (request, _) = request.into_parts();
    if !matches!(request.method, Method::GET | Method::HEAD) {
        let mut response = refuse(StatusCode::METHOD_NOT_ALLOWED, "Nothing here can be changed");
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return Ok(response);
    }
    let turn = at_work.acquire_owned().await;
    let made = tokio::task::spawn_blocking(move || (page(&request), turn).0).await;
    Ok(made.unwrap_or_else(|error| refuse(StatusCode::INTERNAL_SERVER_ERROR, error)))
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{Shutdown, TcpStream};

    use super::*;

    fn ask(address: SocketAddr, request: &[u8]) -> String {
        let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), Vec::new());
        let _ = (
            stream.write_all(request),
            stream.shutdown(Shutdown::Write),
            stream.read_to_end(&mut response),
        );
        String::from_utf8(response).unwrap()
    }

    #[test]
    fn each_kind_of_request_gets_its_status_beside_a_silent_crowd() {
        let listener = bind("test", ([127, 0, 0, 1], 0).into()).unwrap();
        let address = listener.local_addr().unwrap();
        let echo =
            |request: &Request| refuse(StatusCode::OK, argument(request, "q").unwrap_or_default());
        let _server = Server::start(listener, echo).unwrap();
        let _silent: Vec<_> =
            (0..2 * MAX_CLIENTS).map(|_| TcpStream::connect(address).unwrap()).collect();

        assert!(
            ask(address, b"GET /?a=b&q=caf%C3%A9+1 HTTP/1.1\r\n\r\n").ends_with("\r\n\r\ncafé 1\n")
        );
        let head = ask(address, b"\r\nHEAD /?q=abc HTTP/1.0\n\n");
        assert!(head.contains("Content-Length: 4\r\n") && head.ends_with("\r\n\r\n"), "{head}");
        assert!(ask(address, b"POST / HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 405"));
        assert!(ask(address, b"\xff\xff\r\n\r\n").starts_with("HTTP/1.1 400"));
        let long = format!("GET / HTTP/1.1\r\nA: {}\r\n\r\n", "a".repeat(2 * LONGEST_HEAD));
        assert!(!ask(address, long.as_bytes()).contains(" 200 "));
    }
}
