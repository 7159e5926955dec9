//! The rows of a table, such that a stray quote spoils its own line and no other.

use csv::{Reader, ReaderBuilder, StringRecord};

pub(super) struct Rows<'a> {
    /// What is still to be read, and the number of its first line.
    text: &'a str,
    line: usize,
    reader: Reader<&'a [u8]>,
    separator: u8,
    /// The header's columns.
    width: usize,
}

pub(super) struct Place {
    pub(super) line: usize,
    /// Whether a quote in it is never closed.
    pub(super) is_open: bool,
    /// Whether the file ends within it.
    pub(super) is_last: bool,
}

fn reader(text: &str, separator: u8) -> Reader<&[u8]> {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true).buffer_capacity(1024);
    builder.from_reader(text.as_bytes())
}

impl<'a> Rows<'a> {
    pub(super) fn new(text: &'a str, separator: u8, line: usize, width: usize) -> Self {
        Self { text, line, reader: reader(text, separator), separator, width }
    }

    /// The same rows again, from here on.
    pub(super) fn again(&self) -> Self {
        Self::new(self.text, self.separator, self.line, self.width)
    }

    /// Reads the next row that has anything in it, and is no comment.
    pub(super) fn next(&mut self, cells: &mut StringRecord) -> Option<Place> {
        loop {
            let start = self.reader.position().byte();
            if !self.reader.read_record(cells).ok()? {
                return None;
            }
            let (raw, rest) =
                self.text.split_at_checked((self.reader.position().byte() - start) as usize)?;
            let (row, text) = (raw.trim_start_matches('\n'), self.text);
            let line = self.line + raw.len() - row.len();
            let first = row.split_inclusive('\n').next().unwrap_or_default();
            let is_comment = first.trim_start_matches([' ', '"']).starts_with('#');
            // A line break within quotes is rare, and what follows it does not look like a row.
            let is_row = |line: &str| {
                2 * line.bytes().filter(|&it| it == self.separator).count() >= self.width
            };
            let mut further = cells.iter().flat_map(|cell| cell.split('\n').skip(1));
            let has_run_on = first.len() < row.len() && (is_comment || further.any(is_row));
            if has_run_on {
                let rest = &text[raw.len() - row.len() + first.len()..];
                *self = Self::new(rest, self.separator, line + 1, self.width);
            } else {
                (self.text, self.line) =
                    (rest, line + row.bytes().filter(|&it| it == b'\n').count());
            }
            if !is_comment && cells.iter().any(|cell| !cell.trim().is_empty()) {
                let is_last = self.text.is_empty() && !row.ends_with('\n');
                let is_open = has_run_on || is_last && row.matches('"').count() % 2 == 1;
                return Some(Place { line, is_open, is_last });
            }
        }
    }
}
