//! The control socket. A client sends one line of JSON, and gets one line back.
//! After that line, a capture goes on with its packets.

mod claim;
mod client;
mod server;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

pub(crate) use self::claim::Claim;
pub use self::client::Client;
pub(crate) use self::server::{Answer, Server};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub(crate) enum Request {
    Stats,
    Reload,
    Set { port: String, assignments: Vec<String> },
    Snapshot { flows: bool },
    Subscribers { query: Option<String>, skipped: usize },
    Capture { port: String, dropped: bool, snap: usize },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply<T> {
    Ok(T),
    Error(dataplane::Error),
}
