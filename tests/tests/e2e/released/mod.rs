//! The promises to those who run the release: their programs keep working, and their data opens.

mod command_line;
mod config;
mod mixed;
mod outputs;
mod stored;
mod upgrade;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use mesh_lab::{Connection, Host, Node, Uplink, wait_for};

/// Gives the release to each node whose letter is `R`. Those with `N` run the new code.
fn assign<'a>(letters: &str, nodes: impl IntoIterator<Item = &'a Node>) {
    let nodes: Vec<_> = nodes.into_iter().collect();
    assert_eq!(letters.len(), nodes.len());
    let released = letters.chars().zip(nodes).filter(|(letter, _)| *letter == 'R');
    released.for_each(|(_, node)| node.use_released());
}

fn both_families(host: &Host) -> [Host; 2] {
    [host.clone(), host.v6()]
}

/// Opens connections until one leaves by `uplink`.
#[track_caller]
fn connect_by(client: &Host, server: &Host, uplink: &Uplink) -> Connection {
    let public = &uplink.public;
    client.wait_reaches(server);
    wait_for(&format!("{} connects to {server} through {}", client.name, public.name), || {
        Some(client.connect(server)).filter(|it| [public.address, public.ipv6].contains(&it.source))
    })
}

/// The rows of the table of a page that starts with `heading`, by their first cells.
fn table(page: &Path, heading: &str) -> BTreeMap<String, Vec<String>> {
    let text = fs::read_to_string(page).unwrap();
    let lines = text.lines().skip_while(|line| !line.starts_with(heading)).skip(2);
    let rows: BTreeMap<_, _> = lines
        .take_while(|line| line.starts_with('|'))
        .map(|line| line.split('|').skip(1).map(|cell| cell.trim().trim_matches('`').to_owned()))
        .filter_map(|mut cells| Some((cells.next()?, cells.collect())))
        .collect();
    assert!(!rows.is_empty(), "{} has no table `{heading}`", page.display());
    rows
}
