//! The directory, and the exchange of routes with the kernel's tables.

use mesh_proto::event::Counter;

use super::page::Page;
use crate::snapshot::Snapshot;

pub fn add(page: &mut Page, Snapshot { directory, exchange, counters, .. }: &Snapshot) {
    let changes = counters.iter().find(|(counter, _)| *counter == Counter::DirectoryChanges);
    page.one(directory)
        .gauge("mesh_directory_nodes", "Nodes in the directory.", |it| it.nodes)
        .gauge("mesh_directory_prefixes", "Their addresses and networks.", |it| it.prefixes)
        .counter("mesh_directory_changes_total", "Changes to it.", |_| changes.map(|it| it.1))
        .gauge("mesh_directory_damped_prefixes", "Imports held back for flapping.", |it| {
            it.damped.len()
        });
    page.one(exchange)
        .gauge("mesh_imported_routes", "Routes taken from `import.table`.", |it| it.imported)
        .gauge("mesh_exported_routes", "Routes put into `export.table`.", |it| it.exported);
    let refused = exchange.refused.iter().copied().chain([("over_limit", directory.refused.len())]);
    page.each(["reason"], refused, |(reason, _)| [reason.to_string()]).gauge(
        "mesh_import_refused_routes",
        "Routes of `import.table` that are refused now.",
        |(_, count)| *count,
    );
}
