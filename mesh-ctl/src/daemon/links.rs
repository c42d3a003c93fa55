//! An operator's orders about links.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use anyhow::{Result, bail, ensure};
use mesh_client::{LinkReport, LinkSelector};
use mesh_proto::io::RadioReading;
use mesh_proto::{Bitrate, Dbm, Drain, PortId};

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
        let mut heard = Vec::new();
        for Drain { interface, neighbor } in self.select(&selector, &[])? {
            let is_named = |id: &PortId| self.ports.get(id).is_some_and(|it| it.name == interface);
            heard.extend(self.node.links_to(neighbor).into_iter().filter(|(id, _)| is_named(id)));
        }
        let now = self.now();
        Ok(heard
            .iter()
            .filter(|&&(id, mac)| self.node.handle_reading(now, id, mac, reading))
            .count())
    }

    /// Returns how many links it applied to.
    pub(super) fn drain(&mut self, selector: &LinkSelector, drained: bool) -> Result<usize> {
        // A drained link may be gone for the moment, and can be undrained all the same.
        let links = self.select(selector, self.node.drains())?;
        let (count, now) = (links.len(), self.now());
        links.into_iter().for_each(|link| self.node.drain(now, link, drained));
        self.record_drains();
        Ok(count)
    }

    pub(super) fn record_drains(&self) {
        if let Err(error) = drains::save(&self.config().control_socket, self.node.drains()) {
            tracing::warn!("the next daemon will not know which links are drained: {error}");
        }
    }

    /// At least one link, of those that exist and those in `absent`.
    fn select(&self, selector: &LinkSelector, absent: &[Drain]) -> Result<BTreeSet<Drain>> {
        let LinkSelector { interface, neighbor } = selector;
        ensure!(interface.is_some() || neighbor.is_some(), "name an interface or a neighbor");
        let is_selected = |link: &Drain| {
            interface.as_ref().is_none_or(|name| *name == link.interface)
                && neighbor.is_none_or(|address| address == link.neighbor.0)
        };
        let present = self.node.neighbors().into_iter();
        let present = present.map(|it| Drain { interface: it.interface, neighbor: it.address });
        let links = BTreeSet::from_iter(present.chain(absent.iter().cloned()).filter(is_selected));
        if !links.is_empty() {
            return Ok(links);
        }
        if let Some(name) = interface {
            let is_port = self.ports.values().any(|port| port.name == *name);
            ensure!(is_port, "{name} is not a mesh interface; `mesh-ctl status` lists them");
        }
        let to = neighbor.map(|address| format!(" to {address}")).unwrap_or_default();
        let on = interface.as_ref().map(|name| format!(" on {name}")).unwrap_or_default();
        bail!("there is no link{to}{on}; `mesh-ctl neighbors` lists them")
    }
}

fn within(name: &str, value: Option<f64>, range: RangeInclusive<f64>) -> Result<Option<f64>> {
    let fits = value.is_none_or(|value| range.contains(&value));
    ensure!(fits, "{name} must be from {} to {}", range.start(), range.end());
    Ok(value)
}
