//! The keys by which a node exchanges routes with another router.

use ipnet::IpNet;

use super::Config;
use super::checks::{Flaw, MAX_ENTRIES, list, require};

/// `unspec`, `compat` and `local`, and those that a gateway fills.
const RESERVED_TABLES: [u32; 5] = [0, 252, 255, 5212, 5213];

/// The `import` section.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Import {
    pub table: Option<u32>,
    /// Empty allows all of `mesh_prefixes`.
    pub allow: Vec<IpNet>,
}

/// The `export` section.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Export {
    pub table: Option<u32>,
}

impl Config {
    /// Prefixes that cover all that the node may forward for: what it announces, and on a border
    /// whatever can cross there.
    pub fn networks(&self) -> Vec<IpNet> {
        let crossing = match (self.import.table, self.export.table) {
            (None, None) => &[][..],
            (Some(_), None) if !self.import.allow.is_empty() => &self.import.allow,
            _ => &self.mesh_prefixes,
        };
        [&self.announce, crossing].concat()
    }
}

pub(super) fn check(Config { import, export, .. }: &Config) -> Result<(), Flaw> {
    for (key, table) in [("import.table", import.table), ("export.table", export.table)] {
        let Some(table) = table else { continue };
        let cause = format!("table {table} is reserved; choose another, such as 100");
        require(!RESERVED_TABLES.contains(&table), key, cause)?;
    }
    list("import.allow", &import.allow, MAX_ENTRIES)
}

pub(super) fn warnings(Config { import, mesh_prefixes, .. }: &Config) -> Vec<Flaw> {
    let overlaps = |a: &IpNet| mesh_prefixes.iter().any(|b| a.contains(b) || b.contains(a));
    let useless = import.allow.iter().enumerate().filter(|(_, prefix)| !overlaps(prefix));
    let mut warnings: Vec<_> = useless
        .map(|(index, prefix)| {
            let cause = format!("{prefix} is outside mesh_prefixes, so nothing in it is imported");
            Flaw::new(format!("import.allow.{index}"), cause)
        })
        .collect();
    if import.table.is_none() && !import.allow.is_empty() {
        warnings.push(Flaw::new("import.allow", "nothing is imported without import.table"));
    }
    warnings
}
