//! A monitor interface with the radiotap program on it.

use anyhow::{Context, Result, ensure};
use mesh_client::RadioMode;
use mesh_datapath::Radiotap;
use mesh_proto::PortId;
use nix::net::if_::if_nametoindex;
use rtnetlink::LinkUnspec;

use super::netlink::Netlink;

pub struct Monitor {
    pub counters: Radiotap,
    interface: PortId,
    /// The daemon added the interface. One that the operator made is left in place.
    ours: bool,
}

impl Monitor {
    /// Listens on the interface `name`, which is added to the radio `phy` if it does not exist.
    pub async fn open(netlink: &mut Netlink, phy: u32, name: &str) -> Result<Self> {
        let existing = if_nametoindex(name).ok().map(PortId);
        let interface = match existing {
            Some(interface) => interface,
            None => {
                netlink.add_monitor(phy, name).await.with_context(|| format!("adding {name}"))?
            }
        };
        let setup = netlink.setup(interface).await;
        ensure!(
            setup.is_ok_and(|setup| setup.mode == RadioMode::Monitor && setup.phy == phy),
            "{name} is not a monitor interface of the same radio"
        );
        bring_up(interface).await.with_context(|| format!("bringing {name} up"))?;
        Ok(Self { counters: Radiotap::listen(interface.0)?, interface, ours: existing.is_none() })
    }

    /// Whether its interface still exists, and has this name.
    pub fn is_named(&self, name: &str) -> bool {
        if_nametoindex(name) == Ok(self.interface.0)
    }

    pub async fn close(self, netlink: &mut Netlink) {
        if self.ours {
            // It fails only if the interface has gone already.
            netlink.remove_interface(self.interface).await.ok();
        }
    }
}

async fn bring_up(interface: PortId) -> Result<()> {
    let (connection, handle, _) = rtnetlink::new_connection()?;
    let request = handle.link().set(LinkUnspec::new_with_index(interface.0).up().build());
    tokio::select! {
        result = request.execute() => Ok(result?),
        () = connection => anyhow::bail!("the netlink connection closed"),
    }
}
