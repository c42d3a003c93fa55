use std::net::IpAddr;
use std::path::Path;

use anyhow::{Result, ensure};
use mesh_client::Request;
use mesh_client::view::TraceHop;

use super::ask;
use super::output::{Format, figure, percent};
use super::route::no_route;
use super::table::Table;

/// Show each hop of the route in use, with its round-trip time and loss
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mesh-ctl trace 198.18.0.4")]
pub struct Args {
    /// A node, a host behind one, or an address beyond the gateways
    address: IpAddr,
    #[command(flatten)]
    format: Format,
}

impl Args {
    pub fn run(self, socket: &Path) -> Result<()> {
        let Self { address, format } = self;
        let hops: Vec<TraceHop> = ask(socket, Request::Trace { address })?;
        if format.json || !hops.is_empty() {
            format.show(&hops, |hops| Table::new(HEADINGS).rows(hops.iter().map(row)))?;
        }
        ensure!(!hops.is_empty(), no_route(address));
        Ok(())
    }
}

const HEADINGS: [&str; 4] = [">HOP", "ADDRESS", ">RTT ms", ">LOSS"];

fn row(hop: &TraceHop) -> [String; 4] {
    [hop.hop.to_string(), hop.address.to_string(), figure(hop.rtt_ms, 2), percent(Some(hop.loss))]
}
