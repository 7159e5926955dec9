//! A refused file, as the user sees it.

/// Why a file is refused. It displays as `FILE:LINE: cause`, that line, and `cure: ...`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {cause}\n{excerpt}cure: {cure}{others}")]
pub struct Error {
    place: String,
    cause: String,
    /// The line, indented and ended, or nothing.
    excerpt: String,
    cure: String,
    /// Further errors, each on lines of its own.
    others: String,
}

impl Error {
    /// What is wrong, without its place.
    pub fn cause(&self) -> &str {
        &self.cause
    }

    /// What to do about it.
    pub fn cure(&self) -> &str {
        &self.cure
    }

    /// This error, and then `another`.
    #[must_use]
    pub fn and(mut self, another: Self) -> Self {
        self.others += &format!("\n{another}");
        self
    }

    /// An error at `name`, which is a file or a place in one.
    pub fn of_file(name: &str, cause: &str, cure: &str) -> Self {
        Self {
            place: printable(name, usize::MAX),
            cause: printable(cause, 400),
            excerpt: String::new(),
            cure: printable(cure, 800),
            others: String::new(),
        }
    }

    pub(crate) fn at(name: &str, text: &str, offset: usize, cause: &str, cure: &str) -> Self {
        let (number, line) = line_at(text, offset);
        let mut error = Self::of_file(&format!("{name}:{number}"), cause, cure);
        if !line.is_empty() {
            error.excerpt = format!("    {}\n", printable(&line.replace('\t', " "), 160));
        }
        error
    }
}

/// The number and the trimmed text of the line that holds byte `offset`.
pub(crate) fn line_at(text: &str, offset: usize) -> (usize, &str) {
    // What is missing at the end of the file belongs to its last line.
    let before = &text.as_bytes()[..offset.min(text.trim_end_matches('\n').len())];
    let index = before.iter().filter(|&&byte| byte == b'\n').count();
    (index + 1, text.lines().nth(index).unwrap_or("").trim_ascii())
}

/// Keeps the file's own text from flooding or steering a terminal.
fn printable(text: &str, max_chars: usize) -> String {
    let mut shown = String::new();
    for (index, character) in text.chars().enumerate() {
        if index == max_chars {
            return shown + "...";
        } else if character.is_control() {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}
