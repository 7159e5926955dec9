//! The control socket. A client sends one line of JSON, and gets one line back.

mod claim;
mod client;
mod server;

use serde::{Deserialize, Serialize};

pub(crate) use self::claim::Claim;
pub use self::client::Client;
pub(crate) use self::server::Server;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub(crate) enum Request {
    Stats,
    Reload,
    Set { port: String, assignments: Vec<String> },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply<T> {
    Ok(T),
    Error { cause: String, cure: String },
}
