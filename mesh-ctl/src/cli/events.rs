use std::path::Path;

use anyhow::Result;
use mesh_client::{Client, Event, Request};

use super::ask;
use super::output::{Format, print};
use super::table::wrap;
use crate::text::printable;

/// Stream routing decisions and faults, each with its reason
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mesh-ctl events --json | grep link_broken")]
pub struct Args {
    /// Print the latest events and stop, instead of waiting for new ones
    #[arg(long)]
    recent: bool,
    #[command(flatten)]
    format: Format,
}

impl Args {
    pub fn run(self, socket: &Path) -> Result<()> {
        match self.recent {
            true => {
                ask::<Vec<_>>(socket, Request::RecentEvents)?.iter().try_for_each(|e| self.show(e))
            }
            false => Client::connect(socket)?.events()?.try_for_each(|event| self.show(&event?)),
        }
    }

    fn show(&self, event: &Event) -> Result<()> {
        let Event { time, kind, subject, reason } = event;
        match self.format.json {
            true => print(serde_json::to_string(event)?),
            false => {
                let lead = printable(&format!("{time}  {kind:17}  "));
                print(wrap(&lead, &printable(&format!("{subject}: {reason}"))))
            }
        }
    }
}
