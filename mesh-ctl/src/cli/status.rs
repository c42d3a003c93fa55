use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use mesh_client::{Interface, Request, Status};

use super::ask;
use super::output::{Format, count, figure};
use super::table::{Table, wrap};
use crate::text::printable;

/// Show the node at a glance, and say what is wrong
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mesh-ctl status")]
pub struct Args {
    #[command(flatten)]
    format: Format,
}

impl Args {
    pub fn run(self, socket: &Path) -> Result<()> {
        self.format.show(&ask(socket, Request::Status)?, text)
    }
}

fn text(status: &Status) -> String {
    let Status { address, version, neighbors, routes, gateways, .. } = status;
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_s));
    let mut parts = vec![format!(
        "Node {address}, mesh-ctl {version}, up {uptime}\n\
         Neighbours: {neighbors}   Routes: {routes}   Gateways: {gateways}"
    )];
    if !status.interfaces.is_empty() {
        parts.push(interfaces(&status.interfaces));
    }
    let drops = status.drops.iter().filter(|(_, dropped)| **dropped > 0);
    let drops: Vec<_> = drops.map(|(reason, n)| format!("{reason}={}", count(*n))).collect();
    if !drops.is_empty() {
        parts.push(wrap("Packets dropped: ", &drops.join(" ")));
    }
    parts.extend(list("Notes", &status.notes));
    parts.push(list("Problems", &status.problems).unwrap_or_else(|| "No problems.".into()));
    parts.join("\n\n")
}

fn list(title: &str, items: &[String]) -> Option<String> {
    let lines: Vec<_> = items.iter().map(|item| wrap("- ", &printable(item))).collect();
    (!lines.is_empty()).then(|| format!("{title}:\n{}", lines.join("\n")))
}

fn interfaces(interfaces: &[Interface]) -> String {
    let row = |interface: &Interface| {
        let reason = interface.datapath_reason.as_ref().map(|reason| format!(" ({reason})"));
        [
            interface.name.clone(),
            if interface.carrier { "yes" } else { "no" }.into(),
            interface.mtu.to_string(),
            figure(interface.bitrate_mbit, 0),
            interface.datapath.clone() + &reason.unwrap_or_default(),
        ]
    };
    let table = Table::new(["INTERFACE", "CARRIER", ">MTU", ">Mbit/s", "DATA PATH"]);
    table.rows(interfaces.iter().map(row)).to_string()
}
