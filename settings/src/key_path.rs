//! The place in a file that a key path such as `port[1].egress.rate` points at.

use toml::de::DeValue;

use crate::spelling::alike;

/// Where the file lacks the key, this is the offset of the nearest table that would hold it.
pub(crate) fn offset(path: &str, root: &DeValue<'_>) -> usize {
    let (mut value, mut offset) = (root, 0);
    for step in path.split(['.', '[', ']']).filter(|step| !step.is_empty()) {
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
