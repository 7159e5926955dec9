//! The thread that keeps links, routes and neighbours up to date, from the file or from Linux.

mod keeper;
mod links;
mod propagation;

use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, Sender, TryRecvError};
use dataplane::{Dataplane, Error, Table, TableSize};

use self::keeper::Keeper;
pub(crate) use self::links::Links;
use crate::config::{RouterConfig, Statics};
use crate::linux::Twins;

/// After a failure, so that one which lasts does not fill the log.
const PAUSE: Duration = Duration::from_secs(1);

type Change = (Statics, Sender<Result<(), Error>>);

/// What the thread last saw.
#[derive(Clone)]
pub(crate) struct State {
    /// For each port, whether it can carry traffic.
    pub(crate) up: Vec<bool>,
    pub(crate) table: TableSize,
    pub(crate) resyncs: u64,
}

/// The running thread, which ends when this is dropped.
pub(crate) struct Network {
    changes: Option<Sender<Change>>,
    state: Arc<Mutex<State>>,
    thread: Option<JoinHandle<()>>,
}

impl Network {
    /// The table is full when this returns.
    pub(crate) fn start(
        config: &RouterConfig,
        dataplane: Arc<Dataplane>,
        table: Table,
        twins: Option<Twins>,
    ) -> Result<Self, Error> {
        let keeper = Keeper::new(config, dataplane, table, twins)?;
        let state = Arc::new(Mutex::new(keeper.state()));
        let ((changes, asked), published) = (channel::unbounded(), state.clone());
        let thread = std::thread::spawn(move || keep(keeper, &asked, &published));
        Ok(Self { changes: Some(changes), state, thread: Some(thread) })
    }

    pub(crate) fn state(&self) -> State {
        self.state.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Replaces the file's routes and neighbours. The new ones are in effect when this returns.
    pub(crate) fn set_statics(&self, statics: Statics) -> Result<(), Error> {
        let (answer, answered) = channel::bounded(1);
        self.changes.as_ref().map(|changes| changes.send((statics, answer)));
        answered
            .recv()
            .map_err(|_| Error::new("the routes' thread has ended", "restart the router"))?
    }
}

fn keep(mut keeper: Keeper, asked: &Receiver<Change>, published: &Mutex<State>) {
    loop {
        match asked.try_recv() {
            Ok((statics, answer)) => _ = answer.send(keeper.set_statics(statics)),
            Err(TryRecvError::Disconnected) => return,
            Err(TryRecvError::Empty) => {}
        }
        if let Err(error) = keeper.turn() {
            tracing::warn!("{error}");
            std::thread::sleep(PAUSE);
        }
        *published.lock().unwrap_or_else(PoisonError::into_inner) = keeper.state();
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.changes = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
