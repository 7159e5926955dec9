//! The last good circuits and sites, in the store.

use std::path::Path;
use std::sync::Arc;

use store::Store;
use subscribers::{LastGood, Roster, Source};

const DOCUMENT: &str = "subscribers";

/// What the store in `folder` holds. The store logs its own failures.
pub(crate) fn load(folder: Option<&Path>) -> LastGood {
    let Some(folder) = folder else { return LastGood::NotKept };
    let document = match Store::open(folder).get(DOCUMENT) {
        Ok(Some(document)) => document,
        Ok(None) => return LastGood::NoneYet,
        Err(_) => return LastGood::Unreadable,
    };
    let Some(roster) = Roster::restore(&document.content) else {
        tracing::warn!("the last good subscribers in {} cannot be read", folder.display());
        return LastGood::Unreadable;
    };
    let hours = document.changed.elapsed().unwrap_or_default().as_secs_f64() / 3600.0;
    tracing::info!("read the last good subscribers, which last changed {hours:.1} hours ago");
    LastGood::Found(roster)
}

/// Has a roster that is now in effect kept, if good files gave it. Does not wait for the disk.
pub(crate) fn save(store: &Store, roster: Arc<Roster>) {
    if roster.source == Source::Files && !roster.circuits.is_empty() {
        store.put(DOCUMENT, move || roster.save());
    }
}
