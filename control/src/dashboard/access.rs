//! Who may see the dashboard.

use std::fs;
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use aqm::{Nanos, TokenBucket};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use dataplane::Error;
use hyper::StatusCode;
use hyper::header::{AUTHORIZATION, HOST, HeaderValue, WWW_AUTHENTICATE};
use hyper::http::uri::Authority;
use subtle::ConstantTimeEq;

use crate::config::Dashboard;
use crate::http::{Request, Response, refuse};

const MAX_PASSWORD_BYTES: u64 = 1024;
/// Wrong passwords are logged this often at most.
const LOG_SPACING: Nanos = Nanos::from_secs(60);

pub(super) struct Access {
    is_loopback: bool,
    password: Option<String>,
    started: Instant,
    complaints: Mutex<TokenBucket>,
}

fn read_password(path: &Path) -> Result<String, Error> {
    let refuse = |why: &dyn std::fmt::Display| {
        let cure = format!(
            "put the password on its one line: openssl rand -base64 18 >{}",
            path.display()
        );
        Error::new(
            format!("cannot take the dashboard's password from {}: {why}", path.display()),
            cure,
        )
    };
    let found = fs::metadata(path).map_err(|error| refuse(&error))?;
    if !found.is_file() || found.len() > MAX_PASSWORD_BYTES {
        return Err(refuse(&"it is not a short file"));
    }
    if found.permissions().mode() & 0o004 != 0 {
        tracing::warn!(
            "every user can read the dashboard's password; cure: chmod 600 {}",
            path.display()
        );
    }
    let (text, _) = settings::decode_any(&fs::read(path).map_err(|error| refuse(&error))?);
    match text.trim() {
        "" => Err(refuse(&"it is empty")),
        password if password.contains('\n') => Err(refuse(&"it has several lines")),
        password => Ok(password.to_owned()),
    }
}

/// Whether a `Host` header names this machine's loopback. A page from elsewhere can point its own
/// name at 127.0.0.1, and its requests then carry that name.
fn is_local(host: &HeaderValue) -> bool {
    Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
        let host = authority.host();
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
        !authority.as_str().contains('@')
            && (host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|it| it.is_loopback()))
    })
}

/// The password of HTTP's basic scheme, under any user's name.
fn offered(request: &Request) -> Option<Vec<u8>> {
    let (scheme, pair) = request.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let pair = BASE64_STANDARD
        .decode(pair.trim())
        .ok()
        .filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    Some(pair.splitn(2, |&byte| byte == b':').nth(1)?.to_vec())
}

impl Access {
    pub(super) fn new(config: &Dashboard) -> Result<Self, Error> {
        Ok(Self {
            is_loopback: config.address.ip().is_loopback(),
            password: config.password_file.as_deref().map(read_password).transpose()?,
            started: Instant::now(),
            complaints: Mutex::default(),
        })
    }

    /// The answer to a request that may see nothing.
    pub(super) fn refusal(&self, request: &Request) -> Option<Response> {
        // A browser always names a host.
        if self.is_loopback && !request.headers.get_all(HOST).iter().all(is_local) {
            return Some(refuse(
                StatusCode::FORBIDDEN,
                "Ask for this page as localhost or 127.0.0.1",
            ));
        }
        let (password, offered) = (self.password.as_ref()?, offered(request));
        if offered.as_ref().is_some_and(|offered| offered.ct_eq(password.as_bytes()).into()) {
            return None;
        }
        let now = Nanos(self.started.elapsed().as_nanos() as u64);
        let complaints = &mut *self.complaints.lock().unwrap_or_else(PoisonError::into_inner);
        if offered.is_some() && complaints.take(LOG_SPACING, LOG_SPACING, now) {
            tracing::warn!("the dashboard was given a wrong password");
        }
        let mut response = refuse(StatusCode::UNAUTHORIZED, "This page needs its password");
        let challenge = HeaderValue::from_static("Basic realm=\"Fairway\", charset=\"UTF-8\"");
        response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
        Some(response)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopbacks_own_names_are_local() {
        for host in ["localhost", "LOCALHOST:9782", "127.0.0.1:80", "[::1]:9782"] {
            assert!(is_local(&HeaderValue::from_static(host)), "{host}");
        }
        for host in [
            "",
            "example.com",
            "localhost.example.com",
            "127.0.0.1.example.com",
            "a@localhost",
            "198.18.0.1",
        ] {
            assert!(!is_local(&HeaderValue::from_static(host)), "{host}");
        }
    }

    #[test]
    fn a_password_is_the_one_line_of_its_file_however_that_was_saved() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let read = |bytes: &[u8]| {
            fs::write(&file, bytes).map(|()| read_password(file.path()).ok()).unwrap()
        };
        assert_eq!(read(b"\xef\xbb\xbfopen: sesame\r\n").as_deref(), Some("open: sesame"));
        assert_eq!([&b" \n"[..], b"one\ntwo", &[b'a'; 2000]].map(read), [None, None, None]);
    }
}
