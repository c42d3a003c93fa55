use std::path::Path;

use anyhow::Result;
use mesh_client::Request;
use mesh_client::view::Route;

use super::ask;
use super::output::{Format, figure, path};
use super::table::Table;

/// Show the routes that this node holds, and their backups
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mesh-ctl routes --json")]
pub struct Args {
    #[command(flatten)]
    format: Format,
}

impl Args {
    pub fn run(self, socket: &Path) -> Result<()> {
        let routes: Vec<Route> = ask(socket, Request::Routes)?;
        self.format.show(&routes, |all| Table::new(HEADINGS).rows(all.iter().map(row)))
    }
}

const HEADINGS: [&str; 6] = ["DESTINATION", "STATE", "INTERFACE", ">ETT µs", ">MTU", "PATH"];

fn row(route: &Route) -> [String; 6] {
    let state = match (route.active, route.in_use) {
        (true, true) => "in use",
        (true, false) => "idle",
        (false, _) => "backup",
    };
    let policy = route.policy.as_ref().map(|name| format!(" (policy {name})"));
    [
        route.destination.clone(),
        state.into(),
        route.interface.clone(),
        figure(Some(route.ett_us), 1),
        route.mtu.to_string(),
        path(&route.path) + &policy.unwrap_or_default(),
    ]
}
