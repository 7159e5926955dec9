//! Opens the SQLite file, and brings its schema up to date.
//!
//! The file keeps SQLite's rollback journal. A write-ahead log needs a new file even to be read, so
//! a full or read-only disk would hide the last good subscribers just when they are needed.

use std::path::Path;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, TransactionBehavior};

use crate::Error;

/// Step `n` takes a store from schema version `n` to `n + 1`. A released step never changes.
const MIGRATIONS: &[&str] = &[include_str!("migrations/1-documents.sql")];
const APPLICATION_ID: i32 = i32::from_be_bytes(*b"FWAY");
/// How long to wait for another process's transaction.
const LOCK_TIMEOUT: Duration = Duration::from_secs(3);

/// Opens the file without writing to it. Returns its schema version too, which is 0 if it is new.
pub(crate) fn open(file: &Path) -> Result<(Connection, usize), Error> {
    // SQLite opens the file read-only if that is all that it may do.
    let connection = Connection::open_with_flags(file, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.busy_timeout(LOCK_TIMEOUT)?;
    // A newer release may use a write-ahead log, which closing would otherwise fold into its file.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    let snapshot = connection.unchecked_transaction()?;
    let version = version(&snapshot, MIGRATIONS)?;
    snapshot.finish()?;
    Ok((connection, version))
}

/// Opens the file for writing, at this release's schema version.
pub(crate) fn open_current(file: &Path) -> Result<Connection, Error> {
    let (mut connection, version) = open(file)?;
    if version < MIGRATIONS.len() {
        migrate(&mut connection, MIGRATIONS)?;
    }
    Ok(connection)
}

fn version(connection: &Connection, migrations: &[&str]) -> Result<usize, Error> {
    let number = |sql| connection.query_row(sql, [], |row| row.get::<_, i32>(0));
    let (application, version) = (number("PRAGMA application_id")?, number("PRAGMA user_version")?);
    let known = migrations.len();
    match usize::try_from(version) {
        Ok(version) if version > known => Err(Error::new(
            format!(
                "its store is from a newer release (schema {version}, and this release knows \
                 {known}), so it is left untouched and nothing is kept"
            ),
            "upgrade Fairway, or move the store away",
        )),
        Ok(version @ 1..) if application == APPLICATION_ID => Ok(version),
        Ok(0) if number("SELECT count(*) FROM sqlite_master")? == 0 => Ok(0),
        _ => Err(Error::damage("it is not a store of Fairway's")),
    }
}

/// Takes every step that the file lacks, or none.
fn migrate(connection: &mut Connection, migrations: &[&str]) -> Result<(), Error> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    // Read again under the lock, since another process may have come first.
    for step in &migrations[version(&transaction, migrations)?..] {
        transaction.execute_batch(step)?;
    }
    transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
    transaction.pragma_update(None, "user_version", migrations.len() as i32)?;
    Ok(transaction.commit()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_missing_steps_are_taken_and_a_failed_one_undoes_the_others() {
        let steps = ["CREATE TABLE a (x); INSERT INTO a VALUES (7)", "CREATE TABLE b (x)", "wrong"];
        let mut connection = Connection::open_in_memory().unwrap();
        migrate(&mut connection, &steps[..1]).unwrap();
        migrate(&mut connection, &steps).unwrap_err();
        assert_eq!(version(&connection, &steps), Ok(1));
        migrate(&mut connection, &steps[..2]).unwrap();
        assert_eq!(version(&connection, &steps), Ok(2));
        assert_eq!(connection.query_row("SELECT sum(x) FROM a", [], |row| row.get(0)), Ok(7));
    }
}
