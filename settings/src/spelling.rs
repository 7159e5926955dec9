//! Names that are spelt loosely, or wrongly.

/// No right name is longer, and comparing two names takes quadratic time.
const MAX_CHARS_COMPARED: usize = 64;
const MAX_CHOICES_LISTED: usize = 32;

fn plain(name: &str) -> impl Iterator<Item = char> {
    name.chars().filter(|character| !"-_ ".contains(*character)).flat_map(char::to_lowercase)
}

/// Whether two names differ only in case, dashes, underscores and spaces.
pub fn alike(one: &str, other: &str) -> bool {
    plain(one).eq(plain(other))
}

/// The cure for a name that is not among `choices`: the nearest one, then all of them.
///
/// ```
/// let cure = settings::suggest("wna", &["lan", "wan"]);
/// assert_eq!(cure, "did you mean `wan`? The choices are lan, wan");
/// ```
pub fn suggest(wrong: &str, choices: &[&str]) -> String {
    let compared = |name| plain(name).take(MAX_CHARS_COMPARED).collect::<String>();
    let wrong = compared(wrong);
    // Edit distance knows swapped letters, and Jaro-Winkler knows abbreviations.
    let likeness = |choice| {
        let choice = compared(choice);
        strsim::normalized_damerau_levenshtein(&wrong, &choice)
            + strsim::jaro_winkler(&wrong, &choice)
    };
    match choices.iter().max_by(|one, other| likeness(one).total_cmp(&likeness(other))) {
        None => "remove it".to_owned(),
        Some(nearest) if choices.len() > MAX_CHOICES_LISTED => {
            format!("did you mean `{nearest}`?")
        }
        Some(nearest) => {
            format!("did you mean `{nearest}`? The choices are {}", choices.join(", "))
        }
    }
}
