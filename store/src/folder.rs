//! The state folder's files, and who may read them.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::Error;

pub(crate) const FILE_NAME: &str = "fairway.db";
/// The files that SQLite keeps beside a database, which must move with it.
const COMPANIONS: [&str; 3] = ["-journal", "-wal", "-shm"];
const GROUP_AND_OTHERS: u32 = 0o077;
const STICKY: u32 = 0o1000;

/// Makes the folder and an empty file where they are missing. Returns whether the folder was.
pub(crate) fn create(folder: &Path) -> Result<bool, Error> {
    let is_missing = !folder.exists();
    if is_missing {
        folder.parent().map_or(Ok(()), fs::create_dir_all)?;
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    }
    // SQLite would let everybody read a file that it made. It gives its journal the file's mode.
    match File::options().write(true).create_new(true).mode(0o600).open(folder.join(FILE_NAME)) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error.into()),
        _ => Ok(is_missing),
    }
}

/// The store's file, if there is one.
pub(crate) fn find(folder: &Path) -> Result<Option<PathBuf>, Error> {
    match fs::symlink_metadata(folder.join(FILE_NAME)) {
        // SQLite takes a relative path that starts with "file:" for a URI.
        Ok(found) if found.is_file() => Ok(Some(std::path::absolute(folder.join(FILE_NAME))?)),
        Ok(_) => Err(Error::new(format!("{FILE_NAME} is not a regular file"), "move it away")),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Takes all rights to the file and the folder from all but their owner. A folder that serves others
/// too, such as `/tmp`, is left as it is, and that is an error.
pub(crate) fn make_private(folder: &Path) -> Result<(), Error> {
    restrict(&folder.join(FILE_NAME))?;
    let mode = fs::metadata(folder)?.permissions().mode();
    if mode & GROUP_AND_OTHERS == 0 {
        return Ok(());
    }
    let mut names = fs::read_dir(folder)?.flatten().map(|entry| entry.file_name());
    let is_ours = |name: &str| name.starts_with(FILE_NAME) || name == "lost+found";
    if mode & STICKY != 0 || names.any(|name| !is_ours(&name.to_string_lossy())) {
        return Err(Error::new(
            "other users may list it, and its mode is left alone because it is not the store's only",
            "give `state` a folder of its own, or run chmod 700 on this one",
        ));
    }
    Ok(restrict(folder)?)
}

fn restrict(path: &Path) -> io::Result<()> {
    match fs::metadata(path)?.permissions().mode() {
        mode if mode & GROUP_AND_OTHERS == 0 => Ok(()),
        mode => fs::set_permissions(path, Permissions::from_mode(mode & !GROUP_AND_OTHERS)),
    }
}

/// Gives the store's file a name that no other has, and returns that name.
pub(crate) fn set_aside(folder: &Path) -> io::Result<String> {
    let mut names = (1..).map(|number: u64| format!("{FILE_NAME}.damaged-{number}"));
    let name = names.find(|name| folder.join(name).symlink_metadata().is_err()).unwrap_or_default();
    // The database goes last, so that a new one never meets the old one's journal.
    for ending in COMPANIONS.into_iter().chain([""]) {
        let [from, to] = [FILE_NAME, &name].map(|stem| folder.join(format!("{stem}{ending}")));
        match restrict(&from).and_then(|()| fs::rename(&from, to)) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
    }
    Ok(name)
}
