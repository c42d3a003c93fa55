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
        self.format.show(&gateways, |all| Table::new(HEADINGS).rows(all.iter().map(row)))
    }
}

const HEADINGS: [&str; 7] =
    ["GATEWAY", ">SHARE", ">SENT", ">LOAD Mbit/s", ">OF Mbit/s", ">ETT µs", "PATH"];

fn row(gateway: &Gateway) -> [String; 7] {
    let waiting = gateway.standby && gateway.weight == 0.0;
    [
        gateway.address.to_string(),
        if waiting { "standby".into() } else { percent(Some(gateway.weight)) },
        bytes(gateway.tx_bytes),
        figure(Some(gateway.load_mbit), 1),
        figure(Some(gateway.capacity_mbit), 1),
        figure(Some(gateway.ett_us), 1),
        path(&gateway.path),
    ]
}
