//! The router's log: one line for each event, on standard error, at a limited rate.

use std::collections::HashMap;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::FormatFields;
use tracing_subscriber::fmt::format::{DefaultFields, Writer};
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;

/// Each place in the code may log this many lines at once, and then one in each `SPACING`.
const BURST: u32 = 100;
const SPACING: Duration = Duration::from_secs(5);

static SITES: LazyLock<Mutex<HashMap<Identifier, Site>>> = LazyLock::new(Mutex::default);

/// Whether standard error is the journal. A child can inherit the variable without the stream.
static TO_JOURNAL: LazyLock<bool> = LazyLock::new(|| {
    let stream =
        std::fs::metadata("/proc/self/fd/2").map(|it| format!("{}:{}", it.dev(), it.ino()));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
});

/// One place in the code that logs.
struct Site {
    level: Level,
    /// When it will have its whole burst again.
    rested: Instant,
    /// The latest message that has not been written, and how many came before it.
    waiting: Option<(String, u64)>,
}

impl Site {
    fn offer(&mut self, message: String, now: Instant) -> Option<String> {
        self.waiting = Some((message, self.waiting.take().map_or(0, |(_, held)| held + 1)));
        self.release(now, false)
    }

    fn release(&mut self, now: Instant, regardless: bool) -> Option<String> {
        let allowed = regardless || self.rested <= now + SPACING * (BURST - 1);
        let (message, held) = self.waiting.take_if(|_| allowed)?;
        self.rested = self.rested.max(now) + SPACING;
        Some(if held == 0 { message } else { format!("{message} ({held} more like it held back)") })
    }
}

/// The journal has its own clock, and reads the priority from a prefix.
fn line(level: Level, message: &str, to_journal: bool) -> String {
    let message = message.replace('\n', "; ").replace(char::is_control, " ");
    if to_journal {
        let priority = match level {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        return format!("<{priority}>{message}\n");
    }
    let mut time = String::new();
    let _ = SystemTime.format_time(&mut Writer::new(&mut time));
    format!("{time} {level:>5} {message}\n")
}

fn write(level: Level, message: &str) {
    let _ = io::stderr().write_all(line(level, message, *TO_JOURNAL).as_bytes());
}

struct Limited;

impl<S: Subscriber> Layer<S> for Limited {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let (level, now, mut message) = (*event.metadata().level(), Instant::now(), String::new());
        if event.metadata().target() == "dpdk" {
            message += "DPDK: ";
        }
        let _ = DefaultFields::new().format_fields(Writer::new(&mut message), event);
        // Whoever asks for debugging wants all of it.
        let passed = if level >= Level::DEBUG {
            Some(message)
        } else {
            let mut sites = SITES.lock().unwrap_or_else(PoisonError::into_inner);
            let fresh = Site { level, rested: now, waiting: None };
            sites.entry(event.metadata().callsite()).or_insert(fresh).offer(message, now)
        };
        passed.inspect(|message| write(level, message));
    }
}

/// Starts the log, at the level that `FAIRWAY_LOG` names.
pub fn start() -> Result<()> {
    let level = match std::env::var_os("FAIRWAY_LOG").filter(|level| !level.is_empty()) {
        None => LevelFilter::INFO,
        Some(name) => name.to_string_lossy().parse().map_err(|_| {
            anyhow!(
                "FAIRWAY_LOG is {name:?}\ncure: set it to off, error, warn, info, debug or trace"
            )
        })?,
    };
    tracing_subscriber::registry().with(level).with(Limited).init();
    Ok(())
}

/// Writes what was held back and may now pass, or all of it `at_exit`. Call it every second or so.
pub fn flush(at_exit: bool) {
    let mut sites = SITES.lock().unwrap_or_else(PoisonError::into_inner);
    let released: Vec<_> = (sites.values_mut())
        .filter_map(|site| Some((site.level, site.release(Instant::now(), at_exit)?)))
        .collect();
    drop(sites);
    released.iter().for_each(|(level, message)| write(*level, message));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_storm_is_cut_to_a_burst_and_every_line_is_counted() {
        let now = Instant::now();
        let mut site = Site { level: Level::WARN, rested: now, waiting: None };
        assert_eq!((0..1000).filter_map(|n| site.offer(n.to_string(), now)).count(), 100);
        assert_eq!(site.release(now + SPACING / 2, false), None);
        assert_eq!(site.release(now + SPACING, false).unwrap(), "999 (899 more like it held back)");
        assert_eq!(site.offer("last".to_owned(), now + SPACING), None);
        assert_eq!(site.release(now + SPACING, true).unwrap(), "last");
        assert_eq!(site.release(now + SPACING * 500, true), None);
    }

    #[test]
    fn an_event_is_one_line_whatever_it_holds() {
        assert_eq!(line(Level::WARN, "a\ncure: b\r", true), "<4>a; cure: b \n");
        assert!(line(Level::INFO, "a", false).ends_with("Z  INFO a\n"));
    }
}
