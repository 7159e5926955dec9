//! The router's end of the control socket.

use std::io::{self, BufRead, BufReader, Read, Write};

use dataplane::Error;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Claim, Reply, Request};
use crate::listener::Listener;

pub(super) const LONGEST_REQUEST: u64 = 16 * 1024;

type Stream = Box<dyn FnOnce(&mut dyn Write) -> io::Result<()>>;

pub(crate) enum Answer {
    Json(Value),
    /// Follows the reply, until the client hangs up.
    Stream(Stream),
}

impl Answer {
    pub(crate) fn json(value: impl Serialize) -> Self {
        Self::Json(json!(value))
    }
}

pub(crate) struct Server {
    listener: Listener,
    claim: Claim,
}

impl Claim {
    pub(crate) fn serve(
        self,
        answer: impl Fn(Request) -> Result<Answer, Error> + Send + Sync + 'static,
    ) -> Result<Server, Error> {
        let listener = Listener::start(self.listen()?, move |client| {
            converse(&client.socket, &mut &client.socket, |request| {
                client.heard();
                answer(request)
            })
        });
        Ok(Server { listener, claim: self })
    }
}

impl Server {
    /// Ends every conversation. The path stays taken for as long as the claim is kept.
    pub(crate) fn stop(self) -> Claim {
        drop(self.listener);
        self.claim
    }
}

pub(super) fn converse(
    input: impl Read,
    output: &mut dyn Write,
    answer: impl FnOnce(Request) -> Result<Answer, Error>,
) -> io::Result<()> {
    let mut line = Vec::new();
    BufReader::new(input.take(LONGEST_REQUEST)).read_until(b'\n', &mut line)?;
    let request = serde_json::from_slice(&line).map_err(|error| {
        Error::new(
            format!("the router does not understand the request: {error}"),
            "use the router's own version of `fairway`",
        )
    });
    let (reply, stream) = match request.and_then(answer) {
        Ok(Answer::Json(value)) => (Reply::Ok(value), None),
        Ok(Answer::Stream(stream)) => (Reply::Ok(Value::Null), Some(stream)),
        Err(error) => (Reply::Error(error), None),
    };
    output.write_all(format!("{}\n", json!(reply)).as_bytes())?;
    stream.map_or(Ok(()), |stream| stream(output))
}
