//! The results as text, as Markdown and as a page.

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result};

use super::{Experiment, Figure, Results};
use crate::report::{Page, Plot, Table};
use crate::simulation::{goodput_plot, link_plots};

impl Experiment {
    fn heading(&self) -> String {
        format!("{} ({}.toml)", self.title, self.name)
    }

    fn table(&self) -> Table {
        let mut table = Table::new(["Case", "Figure", "Paper", "Reach", "Measured", "Result"]);
        for figure in &self.figures {
            let result = figure.hit.map_or("", |hit| if hit { "hit" } else { "MISS" });
            let paper = figure.paper.as_deref().unwrap_or("");
            table.row([
                &figure.case,
                &figure.figure,
                paper,
                &figure.reach,
                &figure.measured_text(),
                result,
            ]);
        }
        table
    }

    fn notes(&self) -> impl Iterator<Item = String> {
        let note =
            |row: &Figure| Some(format!("{}, {}: {}", row.case, row.figure, row.note.as_ref()?));
        self.figures.iter().filter_map(note)
    }

    fn plots(&self) -> [(&'static str, Plot); 2] {
        let [queue, ..] = link_plots(&self.comparison, 0);
        [("rates", goodput_plot(&self.comparison)), ("queue", queue)]
    }
}

impl Results {
    fn count(&self, hit: Option<bool>) -> usize {
        let figures = self.scenarios.iter().flat_map(|experiment| &experiment.figures);
        figures.filter(|figure| figure.hit == hit).count()
    }

    /// How many figures are outside their reach.
    pub fn misses(&self) -> usize {
        self.count(Some(false))
    }

    fn tally(&self) -> String {
        let (hits, misses, reported) = (self.count(Some(true)), self.misses(), self.count(None));
        format!("{hits} hit, {misses} missed, and {reported} only reported.")
    }

    /// The tables as Markdown.
    pub fn markdown(&self) -> String {
        let sections = self.scenarios.iter().map(|experiment| {
            let notes: String = experiment.notes().map(|note| format!("\n- {note}")).collect();
            let section =
                format!("### {}\n\n{}{notes}", experiment.heading(), experiment.table().markdown());
            format!("{}\n\n", section.trim_end())
        });
        sections.chain([self.tally()]).collect()
    }

    /// The tables, each with its plots.
    pub fn page(&self) -> Page {
        let mut page = Page::new("Paper against measured");
        page.text(&self.tally());
        for experiment in &self.scenarios {
            page.heading(&experiment.heading()).table(&experiment.table());
            for note in experiment.notes() {
                page.text(&note);
            }
            page.plots(experiment.plots().map(|(_, plot)| plot));
        }
        page
    }

    /// Writes each plot to a file of its own in `directory`.
    pub fn save_plots(&self, directory: &Path) -> Result<()> {
        let failed = |path: &Path| format!("cannot write {}", path.display());
        std::fs::create_dir_all(directory).with_context(|| failed(directory))?;
        for experiment in &self.scenarios {
            for (kind, plot) in experiment.plots() {
                let path = directory.join(format!("{}-{kind}.svg", experiment.name));
                std::fs::write(&path, plot.svg()).with_context(|| failed(&path))?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for experiment in &self.scenarios {
            writeln!(f, "{}\n{}", experiment.heading(), experiment.table())?;
            experiment.notes().try_for_each(|note| writeln!(f, " * {note}"))?;
            writeln!(f)?;
        }
        f.write_str(&self.tally())
    }
}
