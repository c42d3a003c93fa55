//! A node's import table, and its view of the directory.

use crate::{Host, Node, wait_until};

/// The kernel table that [`Node::import`] fills.
pub const IMPORT_TABLE: u32 = 100;

impl Node {
    /// Puts prefixes into [`IMPORT_TABLE`] at once. The node itself answers for all their addresses.
    pub fn import(&self, prefixes: impl IntoIterator<Item = impl AsRef<str>>) {
        let line = |to: &str| format!("route add local {to} dev lo table {IMPORT_TABLE}\n");
        self.ip(&prefixes.into_iter().map(|to| line(to.as_ref())).collect::<String>());
    }

    /// The names of the nodes that have exactly `prefix` in this node's directory, in order.
    pub fn owners(&self, prefix: &str) -> Vec<String> {
        let rows = self.rows("prefixes").into_iter().filter(|row| row["prefix"] == prefix);
        let mut names: Vec<_> =
            rows.filter_map(|it| Some(self.name_of(it["node"].as_str()?))).collect();
        names.sort();
        names
    }

    #[track_caller]
    pub fn wait_for_owners(&self, prefix: &str, names: &[&str]) {
        let what = format!("{} lists {prefix} at {names:?}", self.name);
        wait_until(&what, || self.owners(prefix) == names);
    }

    /// The different prefixes in its directory.
    pub fn directory_size(&self) -> usize {
        self.metric("mesh_directory_prefixes", &[]) as usize
    }
}

impl Host {
    /// The destinations in one of its kernel tables, in both families.
    pub fn table(&self, number: u32) -> Vec<String> {
        // `ip` fails on a table that has never had a route.
        let routes =
            |family| self.try_run(&format!("ip {family} route show table {number}")).stdout;
        let routes = routes("-4") + &routes("-6");
        routes.lines().filter_map(|line| line.split(' ').next()).map(str::to_owned).collect()
    }
}

/// Up to 32,768 prefixes, half of each family, each with an address inside it. Of those for IPv4,
/// half are host routes.
pub fn many_prefixes(count: usize) -> impl Iterator<Item = (String, String)> {
    (0..count).map(|index| {
        let (pair, within) = (index / 2, index / 2 * 2);
        let address = format!("198.18.{}.{}", 128 + within / 256, within % 256);
        match (index % 2, pair % 2) {
            (0, 0) => (format!("{address}/32"), address),
            (0, _) => (format!("{address}/31"), address),
            _ => (format!("fd18:0:8000:{pair:x}::/64"), format!("fd18:0:8000:{pair:x}::1")),
        }
    })
}
