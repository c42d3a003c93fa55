use std::path::Path;

use anyhow::Result;
use mesh_client::Request;
use mesh_client::view::Neighbor;

use super::ask;
use super::output::{Format, count, figure, percent};
use super::table::Table;

/// Show each link to a neighbour
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mesh-ctl neighbors --json")]
pub struct Args {
    #[command(flatten)]
    format: Format,
}

impl Args {
    pub fn run(self, socket: &Path) -> Result<()> {
        let neighbors: Vec<Neighbor> = ask(socket, Request::Neighbors)?;
        self.format.show(&neighbors, |all| Table::new(HEADINGS).rows(all.iter().map(row)))
    }
}

const HEADINGS: [&str; 10] = [
    "ADDRESS",
    "INTERFACE",
    "STATE",
    ">ETX",
    ">ETT µs",
    ">SIGNAL dBm",
    ">BUSY",
    ">SENT",
    ">FAILED",
    ">BREAKS",
];

fn row(link: &Neighbor) -> [String; 10] {
    [
        link.address.to_string(),
        link.interface.clone(),
        link.state.to_string(),
        figure(link.etx, 2),
        figure(link.ett_us, 1),
        figure(link.signal_dbm, 0),
        percent(link.congestion),
        count(link.tx_packets),
        count(link.tx_failures),
        count(link.breaks),
    ]
}
