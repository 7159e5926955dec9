//! Named documents, each of which is replaced whole.

use std::time::{Duration, SystemTime};

use rusqlite::{Connection, OptionalExtension};

use crate::Error;

/// What was last put under a name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Document {
    /// As it was put.
    pub content: Vec<u8>,
    /// When the content last changed.
    pub changed: SystemTime,
}

pub(crate) fn get(connection: &Connection, name: &str) -> Result<Option<Document>, Error> {
    let sql = "SELECT changed, checksum, content FROM documents WHERE name = ?";
    let row = connection.query_row(sql, [name], |row| <(u32, u32, Vec<u8>)>::try_from(row));
    let Some((seconds, checksum, content)) = row.optional()? else { return Ok(None) };
    // SQLite checks its own structure, and would not notice a changed byte in a value.
    if crc32fast::hash(&content) != checksum {
        return Err(Error::damage(format!("the checksum of {name:?} is wrong")));
    }
    let changed = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.into());
    Ok(Some(Document { content, changed }))
}

/// Gives a document this content, or with `None` removes it. What is so already is not written again.
pub(crate) fn set(
    connection: &Connection,
    name: &str,
    content: Option<&[u8]>,
) -> Result<(), Error> {
    // The reading also finds damage before it would be overwritten.
    if get(connection, name)?.as_ref().map(|old| &old.content[..]) == content {
        return Ok(());
    }
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as u32;
    match content {
        Some(content) => connection.execute(
            "REPLACE INTO documents (name, changed, checksum, content) VALUES (?, ?, ?, ?)",
            (name, now, crc32fast::hash(content), content),
        ),
        None => connection.execute("DELETE FROM documents WHERE name = ?", [name]),
    }?;
    Ok(())
}
