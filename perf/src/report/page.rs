//! One HTML page that needs no other file, no script and no network.

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result};

use super::{Plot, Table, escape};

/// A report, built from the top down. All text is escaped. It displays as HTML.
///
/// ```
/// use perf::report::{Page, Plot};
///
/// let mut page = Page::new("Rates <b>");
/// let plot = Plot::new("Goodput", "Time (s)", "Mbit/s").line("may", [(0.0, 1.0), (1.0, 2.0)]);
/// page.heading("Over time").plots([plot]);
/// assert!(page.to_string().contains("<h1>Rates &lt;b&gt;</h1>"));
/// ```
#[derive(Clone, Debug)]
pub struct Page {
    title: String,
    body: String,
}

impl Page {
    /// A page with only its title.
    pub fn new(title: &str) -> Self {
        Self { title: escape(title), body: String::new() }
    }

    fn add(&mut self, html: String) -> &mut Self {
        self.body += &html;
        self.body.push('\n');
        self
    }

    /// Starts a section.
    pub fn heading(&mut self, text: &str) -> &mut Self {
        self.add(format!("<h2>{}</h2>", escape(text)))
    }

    /// Adds a paragraph.
    pub fn text(&mut self, text: &str) -> &mut Self {
        self.add(format!("<p>{}</p>", escape(text)))
    }

    /// Adds a paragraph that the reader must not miss.
    pub fn warning(&mut self, text: &str) -> &mut Self {
        self.add(format!("<p class=\"warning\">{}</p>", escape(text)))
    }

    /// Adds a table.
    pub fn table(&mut self, table: &Table) -> &mut Self {
        self.add(format!("<div class=\"table\">{}</div>", table.html()))
    }

    /// Adds a table that stays folded until the reader opens it.
    pub fn folded_table(&mut self, summary: &str, table: &Table) -> &mut Self {
        self.add(format!("<details><summary>{}</summary>", escape(summary)));
        self.table(table).add("</details>".to_owned())
    }

    /// Adds plots, side by side where there is room. It leaves out those with nothing to show.
    pub fn plots(&mut self, plots: impl IntoIterator<Item = Plot>) -> &mut Self {
        let plots = plots.into_iter().filter(|plot| !plot.is_empty());
        let drawings: String = plots.map(|plot| plot.svg()).collect();
        self.add(format!("<div class=\"plots\">{drawings}</div>"))
    }

    /// Writes the page to a file.
    pub fn save(&self, path: &Path) -> Result<()> {
        std::fs::write(path, self.to_string())
            .with_context(|| format!("cannot write the report to {}", path.display()))
    }
}

impl fmt::Display for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { title, body } = self;
        write!(
            f,
            "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>\n{}</style></head>\n\
             <body><main>\n<h1>{title}</h1>\n{body}</main></body></html>\n",
            include_str!("page.css")
        )
    }
}
