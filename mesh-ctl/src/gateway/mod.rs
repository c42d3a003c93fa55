//! The kernel's side of gateways. `docs/gateways.md` is the operator's view.
//!
//! On a gateway, one task probes the uplink and steers traffic, one keeps the nftables table, and
//! two run the tunnel. On every node, one reads the byte counts that the weights depend on.

mod flows;
mod health;
mod meter;
mod netfilter;
mod probe;
mod rules;
mod ruleset;
mod tunnel;
mod uplink;
mod watch;

use std::time::Duration;

use anyhow::Result;
use tokio::task::spawn_local;

pub use self::tunnel::TUNNEL;
use crate::config::Config;
use crate::daemon::Handle;
use crate::host::Netlink;

/// How often counts are read and decisions are carried out.
const TICK: Duration = Duration::from_millis(250);

/// Sets a gateway up, or removes what is left of one if this node is none.
pub async fn start(handle: &Handle, netlink: &Netlink, config: &Config) -> Result<()> {
    spawn_local(meter::run(handle.clone(), netlink.clone()));
    let Some(gateway) = &config.gateway else {
        handle.with(|daemon| daemon.node.set_uplink(daemon.now(), None));
        return remove(netlink, config).await;
    };
    let ruleset = ruleset::Ruleset::new(config, gateway);
    match netfilter::Table::install(ruleset).await {
        Ok(table) => drop(spawn_local(table.keep(handle.clone()))),
        Err(error) if gateway.nat => return Err(error),
        Err(error) => tracing::info!("running without an nftables table: {}", error.root_cause()),
    }
    let watch = watch::Watch::start(handle, netlink, config, gateway).await?;
    spawn_local(watch.run());
    tunnel::start(handle, netlink)
}

/// Removes all that [`start`] put into the kernel.
pub async fn remove(netlink: &Netlink, config: &Config) -> Result<()> {
    let had_rules = rules::remove(&netlink.handle).await?;
    if had_rules || config.gateway.is_some() {
        tunnel::remove(netlink).await?;
        netfilter::remove()?;
    }
    Ok(())
}
