//! The thread that does the store's I/O.
//!
//! It opens the file anew for each request. So it needs no telling when the operator has made room,
//! mounted the disk, or moved a file away.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use nix::sys::signal::{SigSet, Signal};

use crate::{Document, Error, database, documents, folder};

const RETRY_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) type Content = Box<dyn FnOnce() -> Vec<u8> + Send>;

/// Each request first has the waiting changes written.
pub(crate) enum Request {
    Write,
    Flush(Sender<Result<(), Error>>),
    Get(String, Sender<Result<Option<Document>, Error>>),
}

#[derive(Default)]
pub(crate) struct Shared {
    /// Only the latest change to each document, so that a hung disk cannot make them pile up.
    changes: Mutex<BTreeMap<String, Option<Content>>>,
    pub(crate) is_failing: AtomicBool,
}

impl Shared {
    pub(crate) fn changes(&self) -> MutexGuard<'_, BTreeMap<String, Option<Content>>> {
        self.changes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) fn start(folder: PathBuf, shared: Arc<Shared>) -> Sender<Request> {
    let (requests, received) = mpsc::channel();
    let server = Server { folder, shared, unsaved: BTreeMap::new(), warned: HashSet::new() };
    let thread = std::thread::Builder::new().name("store".to_owned());
    if let Err(error) = thread.spawn(move || server.serve(&received)) {
        tracing::warn!("cannot start the store's thread, so nothing is kept: {error}");
    }
    requests
}

struct Server {
    folder: PathBuf,
    shared: Arc<Shared>,
    unsaved: BTreeMap<String, Option<Vec<u8>>>,
    /// The causes that have been logged since the store last recovered.
    warned: HashSet<String>,
}

impl Server {
    fn serve(mut self, requests: &Receiver<Request>) {
        // A write past `ulimit -f` would otherwise end the whole process.
        let _ = SigSet::from(Signal::SIGXFSZ).thread_block();
        loop {
            let request = match requests.recv_timeout(RETRY_INTERVAL) {
                Ok(request) => request,
                Err(RecvTimeoutError::Timeout) => Request::Write,
                Err(RecvTimeoutError::Disconnected) => return,
            };
            let changes = std::mem::take(&mut *self.shared.changes());
            let made = changes.into_iter().map(|(name, content)| (name, content.map(|it| it())));
            self.unsaved.extend(made);
            let is_due = !self.unsaved.is_empty()
                || self.shared.is_failing.load(Ordering::Relaxed)
                || matches!(request, Request::Flush(_));
            let saved = if is_due { self.save() } else { Ok(()) };
            match request {
                Request::Write => {}
                Request::Flush(reply) => drop(reply.send(saved)),
                Request::Get(name, reply) => {
                    drop(reply.send(self.read(&name).map_err(|error| self.handle(error))));
                }
            }
        }
    }

    fn read(&self, name: &str) -> Result<Option<Document>, Error> {
        match folder::find(&self.folder)?.map(|file| database::open(&file)).transpose()? {
            Some((connection, 1..)) => documents::get(&connection, name),
            _ => Ok(None),
        }
    }

    fn save(&mut self) -> Result<(), Error> {
        let mut attempt = || self.write().map_err(|error| self.handle(error));
        let saved = attempt().or_else(|error| if error.is_damage { attempt() } else { Err(error) });
        if self.shared.is_failing.swap(saved.is_err(), Ordering::Relaxed) && saved.is_ok() {
            tracing::info!("the state folder {} works again", self.folder.display());
            self.warned.clear();
        }
        saved
    }

    fn write(&mut self) -> Result<(), Error> {
        if folder::create(&self.folder)? {
            tracing::warn!("the state folder {} was missing, and is made", self.folder.display());
        }
        let removed = || Error::new("its store was removed", "leave the folder to the router");
        let mut connection =
            database::open_current(&folder::find(&self.folder)?.ok_or_else(removed)?)?;
        if let Err(error) = folder::make_private(&self.folder) {
            self.warn(error);
        }
        // The lock is taken first. SQLite does not wait for it in a transaction that has read.
        let behavior = rusqlite::TransactionBehavior::Immediate;
        let transaction = connection.transaction_with_behavior(behavior)?;
        for (name, content) in &self.unsaved {
            documents::set(&transaction, name, content.as_deref())?;
        }
        transaction.commit()?;
        self.unsaved.clear();
        Ok(())
    }

    /// Logs a failure, and sets the file aside if it is damaged.
    fn handle(&mut self, mut error: Error) -> Error {
        if error.is_damage {
            let damaged = format!("{} is damaged ({})", folder::FILE_NAME, error.cause);
            match folder::set_aside(&self.folder) {
                Ok(name) => error.cause = format!("{damaged}, and is set aside as {name}"),
                Err(failure) => {
                    error = failure.into();
                    error.cause = format!("{damaged}, and cannot be set aside: {}", error.cause);
                }
            }
        }
        self.warn(error)
    }

    fn warn(&mut self, error: Error) -> Error {
        let error = error.in_folder(&self.folder);
        if self.warned.insert(error.cause.clone()) {
            tracing::warn!("{error}");
        }
        error
    }
}
