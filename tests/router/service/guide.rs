//! The commands of the operator's guide, as its text has them.

const GUIDE: &str = include_str!("../../../docs/guide.md");

/// A heading that has commands below it.
#[derive(Clone, Copy)]
pub struct Section(pub &'static str);

pub const INSTALL: Section = Section("Install");
pub const INIT: Section = Section("Write the router file");
pub const SUBSCRIBERS: Section = Section("List the subscribers");
pub const START: Section = Section("Start");
pub const OBSERVE: Section = Section("Observe");
pub const SHAPE: Section = Section("Shape");
pub const UPGRADE: Section = Section("Upgrade");
pub const FROM_RELEASE: Section = Section("From version 0.1.0");
pub const BACK_TO_OBSERVING: Section = Section("To observing");
pub const BACK_TO_PREVIOUS: Section = Section("To the previous package");
pub const BACK_TO_KERNEL: Section = Section("To the kernel alone");
pub const BACK_TO_RELEASE: Section = Section("To version 0.1.0");
pub const REMOVE: Section = Section("Remove");
pub const PURGE: Section = Section("Purge");
pub const VFIO: Section = Section("Give the NICs to DPDK");

/// Each line of the `sh` blocks, with the heading above it.
fn commands() -> Vec<(&'static str, &'static str)> {
    let (mut heading, mut block, mut commands) = ("", None, Vec::new());
    for line in GUIDE.lines() {
        match (block, line.strip_prefix("```")) {
            (None, Some(language)) => block = Some(language),
            (Some(_), Some(_)) => block = None,
            (Some("sh"), None) => commands.push((heading, line)),
            (None, None) if line.starts_with('#') => heading = line.trim_start_matches(['#', ' ']),
            _ => {}
        }
    }
    commands
}

impl Section {
    pub fn commands(self) -> impl Iterator<Item = &'static str> {
        commands().into_iter().filter(move |(heading, _)| *heading == self.0).map(|(_, line)| line)
    }
}

/// A section that no guest follows is then a constant that is never used, which clippy refuses.
#[test]
fn each_section_that_has_commands_is_known_here() {
    let mut headings: Vec<_> = commands().into_iter().map(|(heading, _)| heading).collect();
    headings.dedup();
    let known = include_str!("guide.rs").lines().filter(|line| line.starts_with("pub const"));
    let known: Vec<_> = known.filter_map(|line| line.split('"').nth(1)).collect();
    assert_eq!(headings, known);
}
