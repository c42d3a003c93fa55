//! The node's network stack: `mesh0`, its addresses and routes, sysctls, and the mesh interfaces.

mod addresses;
mod mesh0;
mod monitor;
mod netlink;
mod plan;
mod ports;
mod privileges;
mod routes;
mod sysctl;

use anyhow::Result;
use mesh_datapath::Pair;

pub(crate) use mesh0::PEER;
pub use mesh0::{MESH0, owner};
pub use monitor::Monitor;
pub use netlink::{Link, Netlink, os_error};
pub use plan::{default_route, families};
pub use ports::{port, unfit};
pub use privileges::{require_admin, require_daemon};
pub use routes::{METRIC as ROUTE_METRIC, ROUTE_PROTOCOL, Route, ip as route_address};
pub use sysctl::write as write_sysctl;

use crate::config::Config;
use plan::Plan;
use sysctl::Sysctls;

/// Keeps the network stack as a config wants it.
pub struct Host {
    pub netlink: Netlink,
    plan: Plan,
    sysctls: Sysctls,
}

impl Host {
    pub fn new(netlink: Netlink, config: &Config) -> Self {
        Self { netlink, plan: Plan::new(config), sysctls: Sysctls::open(&config.control_socket) }
    }

    /// Takes a new config. Returns whether it asks for anything else than the last.
    pub fn replan(&mut self, config: &Config) -> bool {
        std::mem::replace(&mut self.plan, Plan::new(config)) != self.plan
    }

    /// Makes `mesh0` if it is missing. Each thing that had to be done is added to `done`.
    pub async fn ensure_pair(&self, done: &mut Vec<String>) -> Result<Pair> {
        mesh0::ensure(&self.netlink, &self.plan.pin_dir, done).await
    }

    /// Puts in whatever addresses, routes and sysctls are missing, and adds each to `done`.
    pub async fn ensure_routing(&mut self, pair: Pair, done: &mut Vec<String>) -> Result<()> {
        mesh0::tune(&self.plan, done);
        addresses::ensure(&self.netlink, pair.mesh, &self.plan.addresses, done).await?;
        routes::ensure(&self.netlink, pair.mesh, &self.plan.routes, done).await?;
        self.sysctls.ensure(&self.netlink, &self.plan, done).await
    }

    /// Takes out what was put in for another config.
    pub async fn drop_stale(&mut self, pair: Pair) -> Result<()> {
        addresses::retain(&self.netlink, pair.mesh, &self.plan.addresses).await?;
        self.sysctls.restore(|key| !self.plan.needs_sysctls_of(key))
    }

    /// Brings up the loopback, without which the node cannot send ICMP errors to itself.
    pub async fn raise_loopback(&self, links: &[Link]) -> Result<()> {
        match links.iter().find(|link| link.loopback && !link.up) {
            Some(link) => self.netlink.raise(link).await,
            None => Ok(()),
        }
    }

    /// Removes `mesh0` with its addresses and routes, and restores the sysctls.
    pub async fn remove(mut self) -> Result<()> {
        mesh0::remove(&self.netlink).await?;
        self.sysctls.restore(|_| true)
    }
}
