//! Why the store could not be read or written.

use std::io;
use std::path::Path;

use rusqlite::ErrorCode;

const MAKE_ROOM: &str = "make room on its disk";
const MAKE_WRITABLE: &str = "let the router write there, or set `state` to another folder";

/// A failure, with what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}\ncure: {cure}")]
pub struct Error {
    pub(crate) cause: String,
    cure: &'static str,
    /// Whether the file's own content is at fault, and not its folder or its disk.
    pub(crate) is_damage: bool,
}

impl Error {
    pub(crate) fn new(cause: impl Into<String>, cure: &'static str) -> Self {
        Self { cause: cause.into(), cure, is_damage: false }
    }

    pub(crate) fn damage(cause: impl Into<String>) -> Self {
        Self { is_damage: true, ..Self::new(cause, "check the disk; a new store is started") }
    }

    pub(crate) fn in_folder(self, folder: &Path) -> Self {
        Self { cause: format!("the state folder {}: {}", folder.display(), self.cause), ..self }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        let cure = match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => MAKE_ROOM,
            _ => MAKE_WRITABLE,
        };
        Self::new(error.to_string(), cure)
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        let cure = match error.sqlite_error_code() {
            // The statements are fixed, so a missing table or a wrong type is the file's fault too.
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown)
            | None => return Self::damage(error.to_string()),
            Some(ErrorCode::DiskFull) => MAKE_ROOM,
            Some(ErrorCode::DatabaseBusy) => "end the program that holds the store's lock",
            Some(ErrorCode::SystemIoFailure) => "check its disk, and that the disk has room",
            Some(_) => MAKE_WRITABLE,
        };
        Self::new(error.to_string(), cure)
    }
}
