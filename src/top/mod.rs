//! `fairway top`.

mod history;
mod tables;
#[cfg(test)]
mod tests;
mod view;

use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use aqm::Nanos;
use control::watch::Snapshot;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use self::history::History;

/// Shorter than the lease on flow samples.
const LONGEST_INTERVAL: Nanos = Nanos::from_secs(2);
const SHORTEST_INTERVAL: Nanos = Nanos::from_millis(100);
const KEY_WAIT: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Args {
    /// The time between readings, from 100ms to 2s
    #[arg(long, default_value = "1s", value_name = "TIME", value_parser = interval)]
    interval: Nanos,
    #[command(flatten)]
    socket: crate::Socket,
}

fn interval(text: &str) -> Result<Nanos, &'static str> {
    let allowed = |time: &Nanos| (SHORTEST_INTERVAL..=LONGEST_INTERVAL).contains(time);
    text.parse().ok().filter(allowed).ok_or("write a time from 100ms to 2s")
}

/// All that is on the screen.
struct Screen {
    history: History,
    /// Why the last reading failed.
    trouble: Option<String>,
    selected: usize,
    paused: bool,
    shows_subscribers: bool,
}

impl Screen {
    fn new(first: Snapshot) -> Self {
        let ports = first.stats.ports.iter().enumerate();
        let congested =
            ports.rev().max_by_key(|(_, port)| (port.queue.delay_us.p50, port.tx_bytes));
        let selected = congested.map_or(0, |(index, _)| index);
        Self {
            history: History::new(first),
            trouble: None,
            selected,
            paused: false,
            shows_subscribers: false,
        }
    }

    fn take(&mut self, reading: Result<Snapshot, control::Error>) {
        self.trouble = reading.as_ref().err().map(|error| error.cause().to_owned());
        if let Ok(snapshot) = reading {
            self.history.add(snapshot);
            self.select(0);
        }
    }

    fn select(&mut self, step: isize) {
        let ports = self.history.ports.len().max(1) as isize;
        self.selected = (self.selected as isize + step).rem_euclid(ports) as usize;
    }
}

/// Puts the terminal back however the command ends. ratatui's own hook covers a panic.
struct Restore;

impl Drop for Restore {
    fn drop(&mut self) {
        let _ = ratatui::try_restore();
    }
}

pub fn run(args: &Args, stop: &AtomicBool) -> Result<()> {
    let (client, interval) = (args.socket.client(), args.interval.into());
    ensure!(
        io::stdout().is_terminal(),
        "`fairway top` needs a terminal\ncure: use `fairway stats --json` in scripts"
    );
    let screen = Screen::new(client.snapshot(true)?);
    // On a thread, so that the keys work while a stopped router keeps a reading waiting.
    let (send, readings) = mpsc::channel();
    std::thread::spawn(move || {
        std::thread::sleep(SHORTEST_INTERVAL.into());
        while send.send(client.snapshot(true)).is_ok() {
            std::thread::sleep(interval);
        }
    });
    let _restore = Restore;
    let mut terminal = ratatui::try_init().context("cannot set up the terminal")?;
    Ok(show(&mut terminal, screen, &readings, &keys(), stop)?)
}

/// On a thread, since the reader never returns from a terminal that has been hung up.
fn keys() -> Receiver<io::Result<Event>> {
    let (send, events) = mpsc::sync_channel(0);
    std::thread::spawn(move || while send.send(event::read()).is_ok() {});
    events
}

fn show(
    terminal: &mut DefaultTerminal,
    mut screen: Screen,
    readings: &Receiver<Result<Snapshot, control::Error>>,
    events: &Receiver<io::Result<Event>>,
    stop: &AtomicBool,
) -> io::Result<()> {
    let mut changed = true;
    while !stop.load(Ordering::Relaxed) {
        for reading in readings.try_iter() {
            if !screen.paused {
                screen.take(reading);
                changed = true;
            }
        }
        if changed {
            terminal.draw(|frame| view::draw(frame, &screen))?;
        }
        let event = events.recv_timeout(KEY_WAIT).ok().transpose()?;
        changed = event.is_some();
        let Some(Event::Key(key)) = event else { continue };
        match key.code {
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => break,
            KeyCode::Char('q') | KeyCode::Esc => break,
            KeyCode::Down | KeyCode::Tab | KeyCode::Char('j') => screen.select(1),
            KeyCode::Up | KeyCode::BackTab | KeyCode::Char('k') => screen.select(-1),
            KeyCode::Char(' ' | 'p') => screen.paused ^= true,
            KeyCode::Char('s') => screen.shows_subscribers ^= true,
            _ => {}
        }
    }
    Ok(())
}
