//! The screen's layout. What does not fit is left out, the least needed first.

use ratatui::layout::Constraint::{Fill, Length};
use ratatui::prelude::*;
use ratatui::widgets::{Block, Borders, Paragraph, Sparkline, TableState, Wrap};

use super::history::{History, Interval};
use super::{Screen, tables};
use crate::units;

/// A title, a header and a row.
const MIN_PANEL: u16 = 3;
const WORKER_WIDTH: u16 = 26;

pub fn draw(frame: &mut Frame<'_>, screen: &Screen) {
    let (history, area) = (&screen.history, frame.area());
    let mut left = area.height;
    let mut take = |wanted: u16, least: u16| {
        let height = if left >= least { wanted.min(left) } else { 0 };
        left -= height;
        Length(height)
    };
    let port = &history.latest.stats.ports[screen.selected];
    let reasons = super::history::losses(port).filter(|(_, total)| *total > 0).count();
    let details = reasons.max(port.discipline.parameters.len()).max(1) as u16 + 2;
    let worker_rows = history.loads.len().div_ceil((area.width / WORKER_WIDTH).max(1).into());
    let title = take(1, 1);
    let ports = take((history.ports.len() as u16 + 1).min((area.height / 3).max(3)), 1);
    let workers = take((worker_rows as u16).min(area.height / 8 + 1), 1);
    let charts = take((area.height / 5).clamp(2, 9), 2);
    let details = take(details.min((area.height / 4).max(MIN_PANEL)), MIN_PANEL);
    let flows = take(u16::MAX, MIN_PANEL);
    let [title, workers, ports, charts, details, flows] =
        Layout::vertical([title, workers, ports, charts, details, flows]).areas(area);

    draw_title(frame, title, screen);
    draw_workers(frame, workers, history);
    let mut selection = TableState::new().with_selected(screen.selected);
    frame.render_stateful_widget(tables::ports(history, area.width), ports, &mut selection);
    if screen.shows_subscribers && history.latest.stats.subscribers.is_some() {
        draw_subscribers(frame, charts.union(flows), history);
    } else {
        draw_port(frame, [charts, details, flows], screen);
    }
    if let Some(trouble) = &screen.trouble {
        draw_trouble(frame, trouble);
    }
}

fn draw_subscribers(frame: &mut Frame<'_>, area: Rect, history: &History) {
    let (sites, circuits) = (&history.latest.nodes, &history.latest.circuits);
    let site_rows =
        if sites.is_empty() { 0 } else { (sites.len() as u16 + 2).min(area.height / 3) };
    let [above, below] = Layout::vertical([Length(site_rows), Fill(1)]).areas(area);
    let is_observing = history.latest.stats.subscribers.is_some_and(|all| all.is_observing);
    let table = tables::subscribers("site", sites, is_observing, area.width);
    frame.render_widget(table.block(panel("fullest sites".to_owned())), above);
    let table = tables::subscribers("circuit", circuits, is_observing, area.width);
    frame.render_widget(table.block(panel("busiest circuits".to_owned())), below);
}

fn draw_port(frame: &mut Frame<'_>, [charts, details, flows]: [Rect; 3], screen: &Screen) {
    let (history, area) = (&screen.history, frame.area());
    let port = &history.latest.stats.ports[screen.selected];
    draw_charts(frame, charts, history, screen.selected);
    let [drops, parameters] = Layout::horizontal([Fill(1); 2]).spacing(2).areas(details);
    let table = tables::drops(history, screen.selected, drops.width);
    frame.render_widget(table.block(panel(format!("drops on {}", port.name))), drops);
    let table = tables::parameters(history, screen.selected, parameters.width);
    frame.render_widget(table.block(panel(port.discipline.name.clone())), parameters);
    let block = panel("heaviest flows, sampled".to_owned());
    match &history.latest.flows {
        Some(all) => {
            frame.render_widget(tables::flows(history, all, area.width).block(block), flows)
        }
        None => frame.render_widget(Paragraph::new("sampling...".dim()).block(block), flows),
    }
}

fn panel(title: String) -> Block<'static> {
    let title = Span::raw(title + " ").bold().not_dim();
    Block::new().borders(Borders::TOP).border_style(Style::new().dim()).title(title)
}

fn draw_title(frame: &mut Frame<'_>, area: Rect, screen: &Screen) {
    let stats = &screen.history.latest.stats;
    let mut title = Line::from("fairway".bold());
    title.push_span(format!("  up {}", units::uptime(stats.uptime_us)));
    if stats.fib.routes > 0 {
        title.push_span(format!("  {} routes", units::count(stats.fib.routes as f64)));
    }
    if stats.subscribers.is_some_and(|all| all.is_observing) {
        title.push_span("  observing only".yellow().bold());
    }
    if screen.paused {
        title.push_span("  paused".yellow().bold());
    }
    let view = if stats.subscribers.is_some() { "s subscribers  " } else { "" };
    let keys = Line::from(format!("↑↓ port  {view}p pause  q quit").dim()).right_aligned();
    if title.width() + keys.width() < area.width.into() {
        frame.render_widget(keys, area);
    }
    frame.render_widget(title, area);
}

/// Greys out the last figures, and says why they stand still.
fn draw_trouble(frame: &mut Frame<'_>, trouble: &str) {
    let area = frame.area();
    frame.buffer_mut().set_style(area, Style::new().dim());
    let text = format!("waiting: {trouble}");
    let line = Rect { height: area.height.min(1), ..area };
    frame.render_widget(ratatui::widgets::Clear, line);
    frame.render_widget(Paragraph::new(text).red().bold(), line);
}

fn draw_workers(frame: &mut Frame<'_>, area: Rect, history: &History) {
    const BAR: usize = 10;
    let workers = history.latest.stats.workers.iter().zip(&history.loads);
    let gauges: Vec<_> = workers
        .map(|(worker, load)| {
            let load = load.clamp(0.0, 1.0);
            let full = (load * BAR as f64).round() as usize;
            [
                Span::raw(format!("core {:<3} ", worker.core)),
                "█".repeat(full).fg(if load < 0.9 { Color::Green } else { Color::Red }),
                "░".repeat(BAR - full).dim(),
                Span::raw(format!(" {:>3.0}%  ", load * 100.0)),
            ]
        })
        .collect();
    let rows = gauges.chunks((area.width / WORKER_WIDTH).max(1).into());
    let lines: Vec<_> = rows.map(|row| Line::from(row.concat())).collect();
    frame.render_widget(Paragraph::new(lines).wrap(Wrap { trim: true }), area);
}

/// A name, a colour, a figure of each interval, and how to write it.
type Chart<'a> = (&'a str, Color, fn(&Interval) -> f64, fn(f64) -> String);

fn draw_charts(frame: &mut Frame<'_>, area: Rect, history: &History, port: usize) {
    const MIN_WIDTH: u16 = 20;
    const STEPS: f64 = 1000.0;
    let mut charts: Vec<Chart<'_>> = vec![
        ("out", Color::Green, |it| it.tx_bits, units::bits),
        ("p99 delay", Color::Yellow, |it| it.delay.map_or(0.0, |[_, p99]| p99), units::delay),
        ("drops/s", Color::Red, Interval::dropped, units::count),
    ];
    let adapted = history.latest.stats.ports[port].discipline.parameters.iter().next();
    if let Some((name, _)) = adapted.filter(|(_, value)| value.is_number()) {
        charts.push((name, Color::Cyan, |it| it.adapted, units::number));
    }
    charts.truncate((area.width / MIN_WIDTH).max(1).into());
    let areas = Layout::horizontal(vec![Fill(1); charts.len()]).spacing(2).split(area);
    for ((name, colour, read, write), &area) in charts.into_iter().zip(areas.iter()) {
        let values: Vec<_> = history.ports[port].iter().take(area.width.into()).map(read).collect();
        let peak = values.iter().copied().fold(0.0, f64::max);
        let value = write(values.first().copied().unwrap_or(0.0));
        let room = usize::from(area.width).saturating_sub(value.len() + 1);
        let (kept, cut) =
            if name.len() > room { (room.saturating_sub(1), "…") } else { (room, "") };
        let mut title = format!("{name:.kept$}{cut} {value}");
        let scale = format!(", max {}", write(peak));
        if title.len() + scale.len() < area.width.into() {
            title += &scale;
        }
        let bars = values.iter().map(|value| (value / peak * STEPS) as u64);
        let sparkline = Sparkline::default().data(bars).max(STEPS as u64);
        let sparkline = sparkline.direction(ratatui::widgets::RenderDirection::RightToLeft);
        frame.render_widget(sparkline.fg(colour).block(panel(title)), area);
    }
}
