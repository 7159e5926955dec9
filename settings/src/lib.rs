//! Reads TOML files as people write them, and says where they are wrong.
//!
//! A file is decoded, deserialised into any serde type, and handed to the caller's own checks.
//! Whichever step refuses it, the [`Error`] gives the file, the line, the cause and a cure.
//! Start at [`read`].

mod deserialize;
mod encoding;
mod error;
mod key_path;
mod mismatch;
mod spelling;
mod syntax;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

/// What a caller's own checks find: a value that is well formed but cannot be used.
pub use aqm::Invalid as Fault;
pub use encoding::decode_any;
pub use error::Error;
pub use spelling::{alike, suggest};

const MAX_MEBIBYTES: u64 = 64;
const MAX_BYTES: u64 = MAX_MEBIBYTES << 20;

/// Reads the file at `path` into a `T`, and lets `resolve` check it and turn it into a `U`.
///
/// A file may hold at most 64 MiB. See [`parse`] for an example.
pub fn read<T: DeserializeOwned, U>(
    path: &Path,
    resolve: impl FnOnce(T) -> Result<U, Fault>,
) -> Result<U, Error> {
    parse(&path.display().to_string(), &contents(path)?, resolve)
}

/// The bytes that [`read`] would parse, for a caller that parses them more than once.
pub fn contents(path: &Path) -> Result<Vec<u8>, Error> {
    let name = path.display().to_string();
    let unreadable = |error| unreadable(&name, &error);
    let file = File::open(path).map_err(unreadable)?;
    within_size(&name, file.metadata().map_err(unreadable)?.len())?;
    // A pipe or a device states no length, so the read is bounded too.
    let mut bytes = Vec::new();
    file.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    Ok(bytes)
}

/// As [`read`], from bytes. Errors call them `name`.
///
/// ```
/// #[derive(serde::Deserialize)]
/// struct Pump {
///     speed: u32,
/// }
/// let check = |pump: Pump| match pump.speed {
///     0 => Err(settings::Fault::new("speed", "the pump stands still", "use 1 or more")),
///     speed => Ok(speed),
/// };
/// let error = settings::parse("pump.toml", b"\nspeed = 0", check).unwrap_err();
/// assert_eq!(
///     error.to_string(),
///     "pump.toml:2: the pump stands still\n    speed = 0\ncure: use 1 or more"
/// );
/// ```
pub fn parse<T: DeserializeOwned, U>(
    name: &str,
    bytes: &[u8],
    resolve: impl FnOnce(T) -> Result<U, Fault>,
) -> Result<U, Error> {
    within_size(name, bytes.len() as u64)?;
    let text = encoding::decode(bytes);
    let at = |offset, cause: &str, cure: &str| Error::at(name, &text, offset, cause, cure);
    let root = DeTable::parse(&text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let (cause, cure) = syntax::explain(error.message(), error::line_at(&text, offset).1);
        at(offset, &cause, &cure)
    })?;
    let root = DeValue::Table(root.into_inner());
    let value = T::deserialize(deserialize::Value(&root)).map_err(|mismatch| {
        let (cause, cure) = mismatch.explain();
        at(mismatch.offset(), &cause, &cure)
    })?;
    resolve(value)
        .map_err(|fault| at(key_path::offset(&fault.key, &root), &fault.cause, &fault.cure))
}

fn within_size(name: &str, bytes: u64) -> Result<(), Error> {
    if bytes <= MAX_BYTES {
        return Ok(());
    }
    Err(Error::of_file(
        name,
        &format!("the file is larger than the limit of {MAX_MEBIBYTES} MiB"),
        "check that this is the right file, or shorten it",
    ))
}

fn unreadable(name: &str, error: &io::Error) -> Error {
    let cure = match error.kind() {
        io::ErrorKind::PermissionDenied => "run as a user who may read it, or change its mode",
        io::ErrorKind::IsADirectory => "name a TOML file, not a directory",
        _ => "check the path",
    };
    Error::of_file(name, &format!("cannot read the file: {error}"), cure)
}
