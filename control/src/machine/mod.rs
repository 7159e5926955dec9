//! Reads `/sys`, `/proc` and `/dev`, below a root that tests can fake.

mod cores;
mod nics;

use std::fs;
use std::path::{Path, PathBuf};

pub(crate) use self::nics::DEVICES;
pub use self::nics::Nic;

pub(crate) struct Machine {
    pub(crate) root: PathBuf,
}

impl Machine {
    pub(crate) fn this() -> Self {
        Self { root: PathBuf::from("/") }
    }

    pub(crate) fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.join(path)
    }

    pub(crate) fn text(&self, path: impl AsRef<Path>) -> Option<String> {
        Some(fs::read_to_string(self.path(path)).ok()?.trim().to_owned())
    }

    /// `None` for a negative number too, which is how Linux says that it does not know.
    pub(crate) fn number(&self, path: impl AsRef<Path>) -> Option<usize> {
        self.text(path)?.parse().ok()
    }

    /// The first word after `label`, in a file of labelled lines.
    pub(crate) fn field(&self, path: &str, label: &str) -> Option<String> {
        let text = self.text(path)?;
        let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
        rest.split_whitespace().next().map(str::to_owned)
    }

    /// The last part of what a symbolic link points to.
    pub(crate) fn link_name(&self, path: impl AsRef<Path>) -> Option<String> {
        Some(fs::read_link(self.path(path)).ok()?.file_name()?.to_string_lossy().into_owned())
    }

    /// The names in a directory, sorted. One that is missing is empty.
    pub(crate) fn names(&self, path: impl AsRef<Path>) -> Vec<String> {
        let entries = fs::read_dir(self.path(path)).into_iter().flatten().flatten();
        let mut names: Vec<_> =
            entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
        names.sort();
        names
    }
}
