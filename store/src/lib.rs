//! What the router keeps across restarts: one SQLite file in the state folder.
//!
//! A [`Store`] does all its I/O on a thread of its own, and logs its own failures as warnings. So a
//! disk that is full, broken or slow costs what would have been kept, and never stops the caller.
//!
//! ```
//! # let folder = tempfile::tempdir().unwrap();
//! let store = store::Store::open(folder.path());
//! store.put("greeting", || b"hello".to_vec());
//! assert_eq!(store.get("greeting")?.unwrap().content, b"hello");
//! # Ok::<(), store::Error>(())
//! ```

mod database;
mod documents;
mod error;
mod folder;
mod thread;

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::Duration;

pub use documents::Document;
pub use error::Error;
use thread::{Request, Shared};

/// The store in one folder. Several processes may have it open at once.
///
/// Dropping it does not wait for the disk, so [`flush`](Self::flush) before the process ends.
pub struct Store {
    folder: PathBuf,
    shared: Arc<Shared>,
    requests: mpsc::Sender<Request>,
}

impl Store {
    /// How long [`get`](Self::get) waits for the disk.
    pub const READ_TIMEOUT: Duration = Duration::from_secs(5);

    /// The folder that systemd gives a unit with `StateDirectory=`, or the first of several.
    pub fn default_folder() -> Option<PathBuf> {
        let folders = std::env::var_os("STATE_DIRECTORY")?;
        std::env::split_paths(&folders).find(|folder| !folder.as_os_str().is_empty())
    }

    /// Starts the store's thread, which inherits the caller's cores. The disk is not touched yet.
    pub fn open(folder: &Path) -> Self {
        let shared = Arc::<Shared>::default();
        let requests = thread::start(folder.to_owned(), shared.clone());
        Self { folder: folder.to_owned(), shared, requests }
    }

    /// The document called `name`, as the disk holds it after every earlier change.
    pub fn get(&self, name: &str) -> Result<Option<Document>, Error> {
        self.ask(Self::READ_TIMEOUT, |reply| Request::Get(name.to_owned(), reply))
            .inspect_err(|error| tracing::warn!("{error}"))?
    }

    /// Has a document written, and returns at once. `content` runs on the store's thread, unless a
    /// later change to the same name overtakes it. A write that fails is tried again until it works.
    pub fn put(&self, name: &str, content: impl FnOnce() -> Vec<u8> + Send + 'static) {
        self.change(name, Some(Box::new(content)));
    }

    /// Has a document removed, and returns at once.
    pub fn remove(&self, name: &str) {
        self.change(name, None);
    }

    /// Waits until the store exists, and holds every earlier change.
    pub fn flush(&self, timeout: Duration) -> Result<(), Error> {
        self.ask(timeout, Request::Flush)?
    }

    /// Whether the last attempt to write failed.
    pub fn is_failing(&self) -> bool {
        self.shared.is_failing.load(Ordering::Relaxed)
    }

    fn change(&self, name: &str, content: Option<thread::Content>) {
        let _overtaken = self.shared.changes().insert(name.to_owned(), content);
        let _ = self.requests.send(Request::Write);
    }

    fn ask<T>(
        &self,
        timeout: Duration,
        request: impl FnOnce(mpsc::Sender<T>) -> Request,
    ) -> Result<T, Error> {
        let (reply, answer) = mpsc::channel();
        let _ = self.requests.send(request(reply));
        answer.recv_timeout(timeout).map_err(|_| {
            let cause = format!("it did not answer within {timeout:?}");
            Error::new(cause, "check its disk").in_folder(&self.folder)
        })
    }
}
