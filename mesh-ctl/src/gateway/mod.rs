//! The kernel's side of gateways: probes, routing rules, NAT and the tunnel. `docs/gateways.md` is
//! the operator's view.

mod fault;
pub mod flows;
mod health;
pub mod marks;
pub mod meter;
mod netfilter;
mod nft;
mod notices;
mod passage;
mod probe;
mod rules;
mod ruleset;
mod sample;
mod service;
pub mod tunnel;
mod uplink;
mod watch;

use anyhow::Result;

pub use self::netfilter::{Audit, Table};
pub use self::ruleset::Ruleset;
pub use self::watch::Watch;
use crate::config::Config;
use crate::host::Netlink;

/// Removes all that a gateway put into the kernel.
pub async fn remove(netlink: &Netlink, config: &Config) -> Result<()> {
    let had_rules = rules::remove(&netlink.handle).await?;
    if had_rules || config.gateway.is_some() {
        tunnel::remove(netlink).await?;
        netfilter::remove()?;
    }
    Ok(())
}
