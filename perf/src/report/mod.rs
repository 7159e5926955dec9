//! Tables and plots, for the terminal, for one self-contained HTML page, and for the manual.

mod axis;
mod page;
mod plans;
mod plot;
mod svg;
mod table;

pub use page::Page;
pub(crate) use plans::plans;
pub use plot::Plot;
pub use table::Table;

/// Makes any text safe inside HTML or SVG, attributes included.
fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    text.replace('"', "&quot;").replace('\'', "&#39;")
}

/// `value` to three significant digits, or to the unit if it has more before the point.
pub fn figure(value: f64) -> String {
    match value.abs() {
        0.0 => "0".to_owned(),
        size if size < 1e-4 => format!("{value:.1e}"),
        size => format!("{value:.*}", (2.0 - (size * 1.0005).log10().floor()).max(0.0) as usize),
    }
}

/// The unit that suits rates of up to `bits_per_sec`: its size, and its name.
pub fn rate_unit(bits_per_sec: f64) -> (f64, &'static str) {
    let units = [(1e9, "Gbit/s"), (1e6, "Mbit/s")];
    units.into_iter().find(|(size, _)| bits_per_sec >= *size).unwrap_or((1e3, "kbit/s"))
}

/// A rate, in the unit that suits it.
pub fn rate(bits_per_sec: f64) -> String {
    let (size, name) = rate_unit(bits_per_sec);
    format!("{} {name}", figure(bits_per_sec / size))
}
