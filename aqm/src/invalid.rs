//! A setting that cannot be used.

use std::fmt::Display;
use std::ops::RangeInclusive;

/// Why a setting is refused, and how to mend it. It displays as two lines: cause, then cure.
///
/// ```
/// let invalid = "10".parse::<aqm::Rate>().unwrap_err();
/// assert!(invalid.cause.contains("no unit"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}\n{cure}")]
#[non_exhaustive]
pub struct Invalid {
    /// The path of its key, such as `may.list` or `port[1].egress.rate`. Empty for a lone value.
    pub key: String,
    /// What is wrong.
    pub cause: String,
    /// What to write instead.
    pub cure: String,
}

impl Invalid {
    /// Refuses the setting at `key`.
    pub fn new(key: impl Display, cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { key: key.to_string(), cause: cause.into(), cure: cure.into() }
    }

    pub(crate) fn value(cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Self::new("", cause, cure)
    }

    /// Puts `path` in front of the key, so that a check need not know where its table stands.
    #[must_use]
    pub fn below(self, path: impl Display) -> Self {
        Self { key: format!("{path}.{}", self.key), ..self }
    }
}

/// Refuses a value outside `range`, NaN included.
pub(crate) fn within<T: PartialOrd + Display>(
    key: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), Invalid> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(Invalid::new(
        key,
        format!("`{key}` is {value}, which is out of range"),
        format!("use a value from {} to {}", range.start(), range.end()),
    ))
}
