//! TOML's syntax errors in plain words.

/// The cause and the cure of the parser's `message` about `line`.
pub(crate) fn explain(message: &str, line: &str) -> (String, String) {
    let code = line.split('#').next().unwrap_or(line).trim_ascii();
    let said = |cause: &str, cure: &str| (cause.to_owned(), cure.to_owned());
    if line.contains('\0') || code.contains('\u{fffd}') {
        return said("this line is not UTF-8 or UTF-16 text", "save the file as UTF-8 text");
    }
    if message.contains("duplicate key") {
        return match code.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(table) => (
                format!("`{}` is set twice", table.trim_matches(['[', ']'])),
                "merge the two or, for a list of tables, head each with [[double brackets]]".into(),
            ),
            None => said(
                "a key is set twice in one table",
                "remove one of the two, or add the table header that is missing between them",
            ),
        };
    }
    if code.contains(['“', '”', '„', '‘', '’']) {
        return said("this line has typographic quotes", "use straight quotes: \"");
    }
    let invisible =
        |c: char| (c.is_whitespace() && !c.is_ascii()) || "\u{200b}\u{feff}".contains(c);
    if let Some(character) = code.chars().find(|&c| invisible(c)) {
        let cause = format!("this line has the invisible character U+{:04X}", character as u32);
        return said(&cause, "delete it, or type a plain space in its place");
    }
    if let Some(explained) = code.split_once('=').and_then(|(key, value)| bare(key, value)) {
        return explained;
    }
    let cure = if code.starts_with(';') || code.starts_with("//") {
        "start a comment with #"
    } else if message.contains("escape") {
        "write a backslash as \\\\, or put the text in 'single quotes'"
    } else if message.contains("string") {
        "put text between a pair of quotes, on one line"
    } else if message.contains("array") && !code.starts_with('[') {
        "write a list as [\"one\", \"two\"], with its commas and both brackets"
    } else {
        "write each line as key = value, [table] or [[table]], with text in quotes"
    };
    said(&format!("this is not valid TOML: {message}"), cure)
}

/// Explains a value that is missing, or that is text without its quotes.
fn bare(key: &str, value: &str) -> Option<(String, String)> {
    let (key, value) = (key.trim(), value.trim());
    let is_key = !key.is_empty()
        && key
            .chars()
            .all(|character| character.is_ascii_alphanumeric() || "_-.".contains(character));
    if !is_key || value.contains(['"', '\'', '[', '{']) || toml::de::DeValue::parse(value).is_ok() {
        return None;
    }
    let cause = format!("{value} is not a number, true, false or text in quotes");
    Some(match value.to_lowercase().as_str() {
        "" => (format!("`{key}` has no value"), "give it one, or remove the line".to_owned()),
        "true" | "yes" | "on" => (cause, format!("write {key} = true")),
        "false" | "no" | "off" => (cause, format!("write {key} = false")),
        digits if digits.chars().all(|digit| digit.is_ascii_digit() || ", ".contains(digit)) => (
            cause,
            "write a number like 1000 or 0.5, with no comma, space or leading zero, and a list like [1, 2]"
                .to_owned(),
        ),
        _ => (cause, format!("write {key} = \"{value}\"")),
    })
}
