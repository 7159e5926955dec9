//! What a router starts with, whatever has become of its files.

use std::cell::LazyCell;

use crate::{Files, Problem, Refusal, Roster, Source};

/// How many of the refused files' problems are kept as warnings, beside the one that refused them.
const PROBLEMS_KEPT: usize = 40;

/// What is known of the circuits and sites that were last in effect.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum LastGood {
    /// There is no state folder.
    NotKept,
    /// The store holds none yet.
    NoneYet,
    /// The store cannot be read, so there may have been some.
    Unreadable,
    /// The store holds these.
    Found(Roster),
}

impl LastGood {
    fn roster(&self) -> Option<&Roster> {
        if let Self::Found(roster) = self { Some(roster) } else { None }
    }
}

impl Roster {
    /// Reads both files for a start. A circuit with a bad row keeps its last good settings. Files that
    /// are refused give way to the last good roster, or else to an empty one: see [`Roster::source`].
    ///
    /// `last_good` is not called if the files are whole.
    pub fn read_at_start(
        files: &Files,
        last_good: impl FnOnce() -> LastGood,
    ) -> Result<Self, Refusal> {
        let last_good = LazyCell::new(last_good);
        // Once there have been circuits, a file without any is an export that failed.
        let is_first = || matches!(*last_good, LastGood::NotKept | LastGood::NoneYet);
        let refusal = match Self::read_with(files, || last_good.roster(), is_first) {
            Err(refusal) if !files.is_strict => refusal,
            outcome => return outcome,
        };
        let (roster, source, effect) = match &*last_good {
            LastGood::NotKept => return Err(refusal),
            LastGood::Found(roster) => {
                (roster.clone(), Source::LastGood, "the last good circuits and sites are in effect")
            }
            LastGood::NoneYet | LastGood::Unreadable => {
                (Self::default(), Source::None, "nobody is shaped, as there are no last good ones")
            }
        };
        let cause = format!("the subscribers' files cannot be used, so {effect}");
        let summary = Problem::new(cause, "mend the faults below, and run `fairway reload`");
        let summary = Problem { file: files.devices.display().to_string(), ..summary };
        let warnings = [summary].into_iter().chain(refusal.shortened(PROBLEMS_KEPT).0).collect();
        Ok(Self { warnings, source, ..roster })
    }
}
