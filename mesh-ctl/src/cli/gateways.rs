use std::path::Path;

use anyhow::Result;
use mesh_client::Request;
use mesh_client::view::Gateway;

use super::ask;
use super::output::{Format, bytes, figure, path, percent};
use super::table::Table;

/// Show the working gateways, and each one's share of the traffic
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mesh-ctl gateways --json")]
pub struct Args {
    #[command(flatten)]
    format: Format,
}

impl Args {
    pub fn run(self, socket: &Path) -> Result<()> {
        let gateways: Vec<Gateway> = ask(socket, Request::Gateways)?;
        self.format.show(&gateways, |all| {
            let table = Table::new(HEADINGS).rows(all.iter().map(row));
            [table.to_string()]
                .into_iter()
                .chain(all.iter().flat_map(notes))
                .collect::<Vec<_>>()
                .join("\n")
        })
    }
}

const HEADINGS: [&str; 8] =
    ["GATEWAY", ">SHARE", ">SENT", ">RECEIVED", ">LOAD Mbit/s", ">OF Mbit/s", ">ETT µs", "PATH"];

fn row(gateway: &Gateway) -> [String; 8] {
    let waiting = gateway.standby && gateway.weight == 0.0;
    [
        gateway.address.to_string(),
        if waiting { "standby".into() } else { percent(Some(gateway.weight)) },
        bytes(gateway.tx_bytes),
        bytes(gateway.rx_bytes),
        figure(Some(gateway.load_mbit), 1),
        figure(Some(gateway.capacity_mbit), 1),
        figure(Some(gateway.ett_us), 1),
        path(&gateway.path),
    ]
}

/// What only some gateways have.
fn notes(gateway: &Gateway) -> Vec<String> {
    let name = gateway.address;
    let mut notes = Vec::new();
    if gateway.ipv4 != gateway.ipv6 {
        notes.push(format!("{name} serves only {}.", if gateway.ipv4 { "IPv4" } else { "IPv6" }));
    }
    let prefixes = gateway.source_prefixes.iter();
    notes.extend(prefixes.map(|prefix| format!("{name} takes all that comes from {prefix}.")));
    let carriers = gateway.spray_via.iter();
    notes.extend(carriers.map(|carrier| format!("{name} gets sprayed packets through {carrier}.")));
    notes
}
