//! Writes to files that are all undone, unless they are kept.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::Error;

enum Undo {
    RemoveFolder(PathBuf),
    Remove(PathBuf),
    /// To this many bytes.
    Truncate(File, u64),
}

/// No byte that was in a file is ever changed: files are only made, or added to.
#[derive(Default)]
pub(super) struct Changes {
    undo: Vec<Undo>,
    said: Vec<String>,
}

fn cannot_write(path: &Path, error: &io::Error) -> Error {
    let cure = match error.kind() {
        io::ErrorKind::PermissionDenied => "run as root: sudo fairway init ...",
        io::ErrorKind::AlreadyExists => "move it away",
        io::ErrorKind::StorageFull => "free some space",
        _ => "check the path, and that its file system can be written",
    };
    Error::new(format!("cannot write {}: {error}", path.display()), cure)
}

fn write_out(mut file: &File, text: &str) -> io::Result<()> {
    file.write_all(text.as_bytes())?;
    file.sync_all()
}

impl Changes {
    /// Makes the folder and its parents, where they are missing.
    pub(super) fn create_folder(&mut self, path: &Path) -> Result<(), Error> {
        if path.exists() {
            return Ok(());
        }
        path.parent().map(|parent| self.create_folder(parent)).transpose()?;
        fs::create_dir(path).map_err(|error| cannot_write(path, &error))?;
        self.undo.push(Undo::RemoveFolder(path.to_owned()));
        Ok(())
    }

    /// Makes a file that must not exist. `what` tells the operator what it holds.
    pub(super) fn create(
        &mut self,
        path: &Path,
        text: &str,
        mode: u32,
        what: &str,
    ) -> Result<(), Error> {
        let made = File::options().write(true).create_new(true).mode(mode).open(path);
        let written = made.and_then(|file| {
            self.undo.push(Undo::Remove(path.to_owned()));
            write_out(&file, text)
        });
        self.said.push(format!("wrote {}: {what}", path.display()));
        written.map_err(|error| cannot_write(path, &error))
    }

    /// Adds whole lines to a file that exists.
    pub(super) fn append(&mut self, path: &Path, lines: &str, what: &str) -> Result<(), Error> {
        let mut append = || {
            let (old, file) = (fs::read(path)?, File::options().append(true).open(path)?);
            self.undo.push(Undo::Truncate(file.try_clone()?, old.len() as u64));
            let gap = if old.last().is_some_and(|&last| last != b'\n') { "\n" } else { "" };
            write_out(&file, &format!("{gap}{lines}"))
        };
        append().map_err(|error| cannot_write(path, &error))?;
        self.said.push(format!("added to {}: {what}", path.display()));
        Ok(())
    }

    /// Returns a line for each change.
    pub(super) fn keep(mut self) -> Vec<String> {
        self.undo.clear();
        std::mem::take(&mut self.said)
    }
}

impl Drop for Changes {
    fn drop(&mut self) {
        for undo in self.undo.drain(..).rev() {
            // The error that led here is the one to report.
            let _ = match undo {
                Undo::RemoveFolder(path) => fs::remove_dir(path),
                Undo::Remove(path) => fs::remove_file(path),
                Undo::Truncate(file, len) => file.set_len(len),
            };
        }
    }
}
