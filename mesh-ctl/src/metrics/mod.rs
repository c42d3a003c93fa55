//! `/metrics`, for Prometheus. `docs/metrics.md` lists what it holds.
//!
//! Nothing is counted here. Each scrape turns a [`Snapshot`] into a page, so a link or a gateway
//! that is gone leaves no series behind.

mod forwarding;
mod gateways;
mod links;
mod page;
mod protocol;
mod server;
#[cfg(test)]
mod tests;

use anyhow::Result;
use mesh_proto::NodeId;

use self::page::Page;
pub use self::server::start;
use crate::daemon::{Daemon, Snapshot};

/// What the page says of the node as a whole.
struct Summary {
    address: NodeId,
    uptime_s: f64,
    problems: usize,
    signal_threshold_dbm: Option<f64>,
}

fn scrape(daemon: &mut Daemon) -> Result<String> {
    let snapshot = daemon.snapshot()?;
    let summary = Summary {
        address: daemon.config().identity().id,
        uptime_s: (daemon.now() - mesh_proto::Time(0)).as_secs_f64(),
        problems: daemon.diagnose(&snapshot).0.len(),
        signal_threshold_dbm: daemon.config().settings.preemptive.threshold().get(),
    };
    fill(&summary, &snapshot).text()
}

fn fill(summary: &Summary, snapshot: &Snapshot) -> Page {
    let mut page = Page::new(summary.address);
    page.each(["version"], [env!("CARGO_PKG_VERSION")], |version| [version.to_string()]).gauge(
        "mesh_node_info",
        "Always 1.",
        |_| 1.0,
    );
    page.one(summary)
        .gauge("mesh_uptime_seconds", "Time since the daemon started.", |node| node.uptime_s)
        .gauge("mesh_problems", "Problems that `mesh-ctl status` names.", |node| node.problems)
        .gauge(
            "mesh_signal_threshold_dbm",
            "The signal below which a link is left. Absent if preemption is off.",
            |node| node.signal_threshold_dbm,
        );
    links::add(&mut page, snapshot);
    protocol::add(&mut page, snapshot);
    gateways::add(&mut page, snapshot);
    forwarding::add(&mut page, snapshot);
    page
}
