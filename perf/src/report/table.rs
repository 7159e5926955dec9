//! One table, in three forms.

use std::fmt;

use comfy_table::{CellAlignment, presets};

use super::escape;

/// Rows of text under a header. It displays for a terminal. Columns of numbers align right.
#[derive(Clone, Debug)]
pub struct Table {
    header: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// A table with no rows yet.
    pub fn new(header: impl IntoIterator<Item = impl ToString>) -> Self {
        Self { header: header.into_iter().map(|cell| cell.to_string()).collect(), rows: Vec::new() }
    }

    /// Adds a row, padded or cut to the header's length.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
        let mut row: Vec<_> = cells.into_iter().map(|cell| cell.to_string()).collect();
        row.resize(self.header.len(), String::new());
        self.rows.push(row);
    }

    /// Whether it has no rows.
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    fn numeric(&self, column: usize) -> bool {
        let number =
            |cell: &str| cell.starts_with(|c: char| c.is_ascii_digit() || "-+".contains(c));
        self.rows.iter().all(|row| row[column].is_empty() || number(&row[column]))
    }

    /// The table as Markdown.
    pub fn markdown(&self) -> String {
        let line = |cells: &[String]| {
            let cells: Vec<_> = cells.iter().map(|cell| cell.replace('|', "\\|")).collect();
            format!("| {} |\n", cells.join(" | "))
        };
        let rule = |column| if self.numeric(column) { "--:|" } else { "---|" };
        let rule: String = (0..self.header.len()).map(rule).collect();
        let rows: String = self.rows.iter().map(|row| line(row)).collect();
        format!("{}|{rule}\n{rows}", line(&self.header))
    }

    pub(super) fn html(&self) -> String {
        let classes: Vec<_> = (0..self.header.len())
            .map(|column| if self.numeric(column) { " class=\"number\"" } else { "" })
            .collect();
        let line = |tag: &str, cells: &[String]| {
            let cell =
                |(text, class): (&String, _)| format!("<{tag}{class}>{}</{tag}>", escape(text));
            format!("<tr>{}</tr>\n", cells.iter().zip(&classes).map(cell).collect::<String>())
        };
        let rows: String = self.rows.iter().map(|row| line("td", row)).collect();
        format!("<table><thead>{}</thead><tbody>\n{rows}</tbody></table>", line("th", &self.header))
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = comfy_table::Table::new();
        table.load_preset(presets::NOTHING).set_header(&self.header).add_rows(&self.rows);
        for column in table.column_iter_mut().filter(|column| self.numeric(column.index)) {
            column.set_cell_alignment(CellAlignment::Right);
        }
        f.write_str(&table.trim_fmt())
    }
}
