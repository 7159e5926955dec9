//! Draws a plot.

use std::collections::BTreeSet;

use super::axis::Axis;
use super::plot::{Mark, Series};
use super::{Plot, escape, figure};

const WIDTH: f64 = 600.0;
const LEFT: f64 = 68.0;
const RIGHT: f64 = WIDTH - 22.0;
const TOP: f64 = 44.0;
const BOTTOM: f64 = 284.0;
const LEGEND_TOP: f64 = BOTTOM + 64.0;
const LEGEND_ROW: f64 = 19.0;
/// A generous mean for the labels' font, which the viewer picks.
const LETTER_WIDTH: f64 = 7.0;
const INK: &str = "#1c2330";
/// The first six are Okabe and Ito's, which colour-blind readers can tell apart.
const COLOURS: [&str; 15] = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b",
    "#7f7f7f", "#9a9a00", "#e7298a", "#004d40", "#a50f15", "#7fbf3f", "#9e9ac8",
];

impl Plot {
    /// The plot as SVG, which stands alone as a file or inside HTML.
    pub fn svg(&self) -> String {
        let x = Axis::holding(self.points().map(|point| point.0), self.log_x);
        let y = Axis::holding(self.points().map(|point| point.1).chain(self.y_reaches), self.log_y);
        let mut canvas = Canvas { plot: self, x, y: y.rounded(), svg: String::new() };
        canvas.frame();
        let mut colours = COLOURS.into_iter().cycle();
        let mut legend = Vec::new();
        for (index, series) in self.series.iter().enumerate() {
            let colour = if series.mark == Mark::Reference { None } else { colours.next() };
            let colour = colour.unwrap_or(INK);
            match series.mark {
                Mark::Line | Mark::Reference => canvas.line(series, colour),
                Mark::Dots => canvas.dots(series, colour),
                Mark::Bars => canvas.bars(index, colour),
            }
            if !series.name.is_empty() && series.points.iter().any(|point| self.shows(point)) {
                legend.push((series, colour));
            }
        }
        let height = canvas.legend(&legend);
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {height}\" \
             width=\"{WIDTH}\" height=\"{height}\" role=\"img\" aria-label=\"{}\" \
             font-family=\"system-ui, sans-serif\" font-size=\"12\" fill=\"#4a5466\">\n\
             <rect width=\"100%\" height=\"100%\" rx=\"8\" fill=\"#fff\"/>\n{}</svg>\n",
            escape(&self.title),
            canvas.svg
        )
    }
}

/// `text`, cut to fit `width`.
fn shortened(text: &str, width: f64) -> String {
    let most = ((width / LETTER_WIDTH) as usize).max(2);
    if text.chars().count() <= most {
        return text.to_owned();
    }
    text.chars().take(most - 1).chain(['…']).collect()
}

fn stroke(mark: Mark, colour: &str) -> String {
    let dashes = if mark == Mark::Reference { " stroke-dasharray=\"5 4\"" } else { "" };
    format!(
        "fill=\"none\" stroke=\"{colour}\" stroke-width=\"1.5\" stroke-linejoin=\"round\"{dashes}"
    )
}

struct Canvas<'a> {
    plot: &'a Plot,
    x: Axis,
    y: Axis,
    svg: String,
}

impl Canvas<'_> {
    fn category_width(&self) -> f64 {
        (RIGHT - LEFT) / self.plot.categories.len().max(1) as f64
    }

    fn across(&self, x: f64) -> f64 {
        if self.plot.categories.is_empty() {
            LEFT + self.x.place(x) * (RIGHT - LEFT)
        } else {
            LEFT + (x + 0.5) * self.category_width()
        }
    }

    fn down(&self, y: f64) -> f64 {
        BOTTOM - self.y.place(y) * (BOTTOM - TOP)
    }

    fn text(&mut self, (x, y): (f64, f64), anchor: &str, style: &str, text: &str) {
        self.svg += &format!(
            "<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\"{style}>{}</text>\n",
            escape(text)
        );
    }

    fn rule(&mut self, path: String, colour: &str) {
        self.svg += &format!("<path d=\"{path}\" stroke=\"{colour}\"/>\n");
    }

    fn rectangle(&mut self, (x, y): (f64, f64), (width, height): (f64, f64), colour: &str) {
        self.svg += &format!(
            "<rect x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height:.1}\" fill=\"{colour}\"/>\n"
        );
    }

    fn frame(&mut self) {
        let plot = self.plot;
        let bold = format!(" font-size=\"14\" font-weight=\"600\" fill=\"{INK}\"");
        self.text((16.0, 25.0), "start", &bold, &shortened(&plot.title, WIDTH * 0.85));
        if let Some((until, label)) = &plot.shaded {
            let width = self.across(*until).clamp(LEFT, RIGHT) - LEFT;
            self.rectangle((LEFT, TOP), (width, BOTTOM - TOP), "#f3f4f7");
            self.text((LEFT + 2.0, TOP - 4.0), "start", " font-size=\"10\"", label);
        }
        for (place, label) in self.y.ticks() {
            let y = BOTTOM - place * (BOTTOM - TOP);
            self.rule(format!("M{LEFT} {y:.1}H{RIGHT}"), "#e4e7ec");
            self.text((LEFT - 7.0, y + 4.0), "end", "", &label);
        }
        for (x, label) in self.x_ticks() {
            self.rule(format!("M{x:.1} {BOTTOM}v4"), "#8a93a3");
            self.text((x, BOTTOM + 18.0), "middle", "", &label);
        }
        self.rule(format!("M{LEFT} {BOTTOM}H{RIGHT}"), "#8a93a3");
        self.text(((LEFT + RIGHT) / 2.0, BOTTOM + 38.0), "middle", "", &plot.x_label);
        let upright = " transform=\"rotate(-90)\"";
        self.text((-(TOP + BOTTOM) / 2.0, 19.0), "middle", upright, &plot.y_label);
    }

    fn x_ticks(&self) -> Vec<(f64, String)> {
        if self.plot.categories.is_empty() {
            let ticks = self.x.ticks().into_iter();
            return ticks.map(|(place, label)| (LEFT + place * (RIGHT - LEFT), label)).collect();
        }
        let stride = (28.0 / self.category_width()).ceil();
        let room = 1.1 * stride * self.category_width();
        let names = self.plot.categories.iter().enumerate().step_by(stride as usize);
        names.map(|(x, name)| (self.across(x as f64), shortened(name, room))).collect()
    }

    fn line(&mut self, series: &Series, colour: &str) {
        let mut path = String::new();
        for run in series.points.split(|point| !self.plot.shows(point)) {
            for (index, &(x, y)) in run.iter().enumerate() {
                let pen = if index == 0 { 'M' } else { 'L' };
                path += &format!("{pen}{:.1} {:.1}", self.across(x), self.down(y));
            }
            if run.len() == 1 {
                path += "m-2 0h4";
            }
        }
        let (stroke, name) = (stroke(series.mark, colour), escape(&series.name));
        self.svg += &format!("<path d=\"{path}\" {stroke}><title>{name}</title></path>\n");
    }

    /// One path of round caps, a pixel apart at the least, keeps 100,000 dots small.
    fn dots(&mut self, series: &Series, colour: &str) {
        let shown = series.points.iter().filter(|point| self.plot.shows(point));
        let pixel =
            |&(x, y): &(f64, f64)| (self.across(x).round() as i32, self.down(y).round() as i32);
        let pixels: BTreeSet<_> = shown.map(pixel).collect();
        let size = (60.0 / (pixels.len() as f64).sqrt()).clamp(1.8, 7.5);
        let path: String = pixels.iter().map(|(x, y)| format!("M{x} {y}h0")).collect();
        self.svg += &format!(
            "<path d=\"{path}\" stroke=\"{colour}\" stroke-width=\"{size:.1}\" \
             stroke-linecap=\"round\" opacity=\"0.8\"><title>{}</title></path>\n",
            escape(&series.name)
        );
    }

    fn bars(&mut self, index: usize, colour: &str) {
        let plot = self.plot;
        let count = |all: &[Series]| all.iter().filter(|one| one.mark == Mark::Bars).count() as f64;
        let (before, all) = (count(&plot.series[..index]), count(&plot.series));
        let width = (0.8 * self.category_width() / all).min(64.0);
        let base = if plot.log_y { BOTTOM } else { self.down(0.0) };
        for &(x, y) in plot.series[index].points.iter().filter(|point| plot.shows(point)) {
            let (left, top) = (self.across(x) + (before - all / 2.0) * width, self.down(y));
            self.rectangle((left, top.min(base)), (width * 0.94, (base - top).abs()), colour);
            if width >= 24.0 {
                let above = (left + width * 0.47, top.min(base) - 4.0);
                self.text(above, "middle", " font-size=\"10\"", &figure(y));
            }
        }
    }

    /// Returns the height of the whole drawing.
    fn legend(&mut self, entries: &[(&Series, &str)]) -> f64 {
        let (mut x, mut y) = (LEFT, LEGEND_TOP);
        for (series, colour) in entries {
            let name = shortened(&series.name, RIGHT - LEFT - 40.0);
            let width = 36.0 + name.chars().count() as f64 * LETTER_WIDTH;
            if x > LEFT && x + width > WIDTH {
                (x, y) = (LEFT, y + LEGEND_ROW);
            }
            self.svg += &match series.mark {
                Mark::Line | Mark::Reference => {
                    format!("<path d=\"M{x} {}h15\" {}/>", y - 4.0, stroke(series.mark, colour))
                }
                Mark::Dots | Mark::Bars => {
                    format!(
                        "<circle cx=\"{}\" cy=\"{}\" r=\"5\" fill=\"{colour}\"/>",
                        x + 9.0,
                        y - 4.0
                    )
                }
            };
            self.text((x + 20.0, y), "start", "", &name);
            x += width;
        }
        y + 14.0
    }
}
