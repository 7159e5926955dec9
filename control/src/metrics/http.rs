//! As much HTTP as a scrape needs: one request for one page on each connection.

use std::io::{self, BufRead, BufReader, Read, Write};

use dataplane::Error;

const LONGEST_HEAD: u64 = 16 * 1024;
const METRICS_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The request line, once the empty line that ends the headers has come.
fn read_head(input: impl Read) -> io::Result<Option<String>> {
    let (mut input, mut first) = (BufReader::new(input.take(LONGEST_HEAD)), None);
    loop {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        match &line[..] {
            // RFC 9112, 2.2: empty lines before the request are passed over.
            b"\n" | b"\r\n" if first.is_none() => {}
            b"\n" | b"\r\n" => return Ok(first),
            [.., b'\n'] => _ = first.get_or_insert_with(|| String::from_utf8_lossy(&line).into()),
            _ => return Ok(None),
        }
    }
}

pub(super) fn converse(
    input: impl Read,
    mut output: impl Write,
    page: impl FnOnce() -> Result<String, Error>,
) -> io::Result<()> {
    let line = read_head(input)?.unwrap_or_default();
    let words: Vec<_> = line.split_ascii_whitespace().collect();
    let (status, body) = match words[..] {
        [method, target, "HTTP/1.0" | "HTTP/1.1"] => match (method, target.split('?').next()) {
            ("GET" | "HEAD", Some("/metrics")) => match page() {
                Ok(page) => ("200 OK", page),
                Err(error) => ("503 Service Unavailable", format!("{error}\n")),
            },
            ("GET" | "HEAD", _) => ("404 Not Found", "The metrics are at /metrics\n".to_owned()),
            _ => ("405 Method Not Allowed", String::new()),
        },
        _ => ("400 Bad Request", String::new()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {METRICS_TYPE}\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if words.first() == Some(&"HEAD") { "" } else { &body }
    );
    output.write_all(response.as_bytes())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const SCRAPE: &[u8] = b"GET /metrics?a=b HTTP/1.1\r\nHost: router\r\n\r\n";

    fn respond(input: impl Read) -> String {
        let mut output = Vec::new();
        converse(input, &mut output, || Ok("page".to_owned())).unwrap();
        String::from_utf8(output).unwrap()
    }

    fn status(input: impl Read) -> u16 {
        respond(input)["HTTP/1.1 ".len()..][..3].parse().unwrap()
    }

    #[test]
    fn each_kind_of_request_gets_its_status() {
        assert!(respond(SCRAPE).ends_with("\r\n\r\npage"));
        let head = respond(&b"\r\nHEAD /metrics HTTP/1.0\n\n"[..]);
        assert!(head.contains("Content-Length: 4\r\n") && head.ends_with("\r\n\r\n"));
        assert_eq!(status(&b"GET / HTTP/1.1\r\n\r\n"[..]), 404);
        assert_eq!(status(&b"POST /metrics HTTP/1.1\r\n\r\n"[..]), 405);
        assert_eq!(b"a\n".map(|byte| status(io::repeat(byte))), [400; 2]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::with_cases(2000) })]

        #[test]
        fn fuzz_only_a_whole_request_is_served_however_it_is_split(cut in 0..SCRAPE.len()) {
            let (first, second) = SCRAPE.split_at(cut);
            prop_assert_eq!((status(first), status(first.chain(second))), (400, 200));
        }

        #[test]
        fn fuzz_garbage_is_refused(garbage: Vec<u8>) {
            prop_assert_eq!(status(garbage.chain(&b"\r\n\r\n"[..])), 400);
        }

        #[test]
        fn fuzz_a_damaged_request_is_served_only_if_it_names_the_page(damage: [(usize, u8); 2]) {
            let mut request = SCRAPE.to_vec();
            damage.into_iter().for_each(|(at, byte)| request[at % SCRAPE.len()] = byte);
            prop_assert!(status(&request[..]) != 200 || &request[4..12] == b"/metrics");
        }
    }
}
