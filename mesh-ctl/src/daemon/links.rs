//! An operator's orders about links.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use anyhow::{Result, bail, ensure};
use mesh_client::{LinkReport, LinkSelector};
use mesh_proto::io::RadioReading;
use mesh_proto::{Bitrate, Dbm, Drain, Mac, NodeId, PortId};

use super::{Daemon, drains};

impl Daemon {
    /// Returns how many links took the reading.
    pub(super) fn report_link(&mut self, report: LinkReport) -> Result<usize> {
        let LinkReport { interface, neighbor, signal_dbm, busy, bitrate_mbit } = report;
        let reading = RadioReading {
            signal: within("signal_dbm", signal_dbm, LinkReport::SIGNAL_DBM)?.map(Dbm::new),
            busy: within("busy", busy, LinkReport::BUSY)?,
            bitrate: within("bitrate_mbit", bitrate_mbit, LinkReport::BITRATE_MBIT)?
                .map(|mbit| Bitrate::from_bits_per_second(mbit * 1e6)),
            failures: None,
        };
        ensure!(reading != RadioReading::default(), "give signal_dbm, busy or bitrate_mbit");
        let selector = LinkSelector { interface: Some(interface), neighbor: Some(neighbor) };
        let (links, now) = (self.select(&selector)?, self.now());
        Ok(links
            .iter()
            .filter(|&&(id, mac)| self.node.handle_reading(now, id, mac, reading))
            .count())
    }

    /// Returns how many links it applied to.
    pub(super) fn drain(&mut self, selector: &LinkSelector, drained: bool) -> Result<usize> {
        let is_selected = |link: &Drain| {
            selector.interface.as_ref().is_none_or(|name| *name == link.interface)
                && selector.neighbor.is_none_or(|address| address == link.neighbor.0)
        };
        let present = self.node.neighbors().into_iter();
        let present = present.map(|it| Drain { interface: it.interface, neighbor: it.address });
        // A drained link may be gone for the moment, and can be undrained all the same.
        let known = present.chain(self.node.drains().iter().cloned());
        let links: BTreeSet<_> = known.filter(is_selected).collect();
        if links.is_empty() || selector.interface.is_none() && selector.neighbor.is_none() {
            self.select(selector)?;
        }
        let (count, now) = (links.len(), self.now());
        links.into_iter().for_each(|link| self.node.drain(now, link, drained));
        if let Err(error) = drains::save(&self.config().control_socket, self.node.drains()) {
            tracing::warn!("the next daemon will not know which links are drained: {error}");
        }
        Ok(count)
    }

    /// At least one link.
    fn select(&self, selector: &LinkSelector) -> Result<Vec<(PortId, Mac)>> {
        let mut neighbors: Vec<_> = match selector {
            LinkSelector { neighbor: Some(address), .. } => vec![NodeId(*address)],
            LinkSelector { interface: None, .. } => bail!("name an interface or a neighbor"),
            _ => self.node.neighbors().iter().map(|link| link.address).collect(),
        };
        neighbors.sort();
        neighbors.dedup();
        let mut links: Vec<_> = neighbors.iter().flat_map(|id| self.node.links_to(*id)).collect();
        if let Some(name) = &selector.interface {
            let Some((id, _)) = self.ports.iter().find(|(_, port)| port.name == *name) else {
                bail!("{name} is not a mesh interface; `mesh-ctl status` lists them");
            };
            links.retain(|(port, _)| port == id);
        }
        let to = selector.neighbor.map(|address| format!(" to {address}")).unwrap_or_default();
        let on = selector.interface.as_ref().map(|name| format!(" on {name}")).unwrap_or_default();
        ensure!(!links.is_empty(), "there is no link{to}{on}; `mesh-ctl neighbors` lists them");
        Ok(links)
    }
}

fn within(name: &str, value: Option<f64>, range: RangeInclusive<f64>) -> Result<Option<f64>> {
    let fits = value.is_none_or(|value| range.contains(&value));
    ensure!(fits, "{name} must be from {} to {}", range.start(), range.end());
    Ok(value)
}
