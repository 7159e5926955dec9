//! Why the packet path could not start, or does not answer.

use serde::{Deserialize, Serialize};

/// A failure, with what to do about it.
#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{cause}\ncure: {cure}")]
pub struct Error {
    cause: String,
    cure: String,
}

impl Error {
    /// `cure` is a command or an edit where there is one.
    pub fn new(cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { cause: cause.into(), cure: cure.into() }
    }

    /// What went wrong.
    pub fn cause(&self) -> &str {
        &self.cause
    }

    /// What to do about it.
    pub fn cure(&self) -> &str {
        &self.cure
    }

    /// Names the port that failed.
    pub fn on_port(self, name: &str) -> Self {
        Self { cause: format!("port {name:?}: {}", self.cause), ..self }
    }
}

impl From<aqm::Invalid> for Error {
    fn from(invalid: aqm::Invalid) -> Self {
        Self::new(invalid.cause, invalid.cure)
    }
}
