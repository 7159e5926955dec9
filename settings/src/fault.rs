//! What a caller's own checks find, and the place in the file that it points at.

use std::fmt::Display;

use toml::de::DeValue;

use crate::spelling::alike;

/// A value that is well formed but cannot be used, named by its key path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    key: String,
    pub(crate) cause: String,
    pub(crate) cure: String,
}

impl Fault {
    /// `key` is a path such as `port[1].egress.rate`. Where the file lacks that key, the error
    /// points at the nearest table that would hold it.
    pub fn new(key: impl Display, cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { key: key.to_string(), cause: cause.into(), cure: cure.into() }
    }

    /// Puts `path` in front of the key, so that a check need not know where its table stands.
    #[must_use]
    pub fn below(self, path: impl Display) -> Self {
        Self { key: format!("{path}.{}", self.key), ..self }
    }

    pub(crate) fn offset_in(&self, root: &DeValue<'_>) -> usize {
        let (mut value, mut offset) = (root, 0);
        for step in self.key.split(['.', '[', ']']).filter(|step| !step.is_empty()) {
            let inner = match value {
                DeValue::Array(items) => step.parse().ok().and_then(|at: usize| items.get(at)),
                DeValue::Table(table) => table.get(step).or_else(|| {
                    table.iter().find(|(key, _)| alike(key.get_ref(), step)).map(|entry| entry.1)
                }),
                _ => None,
            };
            let Some(inner) = inner else { break };
            (value, offset) = (inner.get_ref(), inner.span().start);
        }
        offset
    }
}
