//! Passing what the radios say on to the node.

use mesh_proto::PortId;

use super::{Daemon, Handle};
use crate::radio::{Order, Orders, Poll, Pollers};

/// Keeps the radios polled for as long as the daemon runs.
pub async fn follow(handle: Handle) {
    let mut changes = handle.changes();
    let (mut pollers, mut polls) = Pollers::new();
    loop {
        pollers.follow(handle.with(Daemon::radio_orders));
        tokio::select! {
            _ = changes.changed() => {}
            Some((port, poll)) = polls.recv() => handle.with(|daemon| daemon.take_poll(port, poll)),
        }
    }
}

impl Daemon {
    fn radio_orders(&mut self) -> Orders {
        self.radios.retain(|id, _| self.ports.contains_key(id));
        let problems: Vec<_> = self.radios.values().flat_map(|r| r.setup.problems()).collect();
        self.problems.set("radios", (!problems.is_empty()).then(|| problems.join(". ")));

        let active = self.node.active_links();
        let order = |id: PortId, name: &str| Order {
            monitor: self.config().interface(name).and_then(|entry| entry.monitor.clone()),
            active: active.iter().filter(|(port, _)| *port == id).map(|&(_, mac)| mac).collect(),
        };
        self.ports.iter().map(|(&id, port)| (id, order(id, &port.name))).collect()
    }

    fn take_poll(&mut self, id: PortId, poll: Poll) {
        let (now, threshold) = (self.now(), self.config().settings.preemptive.threshold());
        let Some(port) = self.ports.get_mut(&id) else { return };
        let radio = self.radios.entry(id).or_default();
        for (mac, reading) in radio.update(now, poll, &self.node.links_on(id), threshold) {
            self.node.handle_reading(now, id, mac, reading);
        }
        let channel = radio.setup.frequency_mhz.and_then(|mhz| mhz.try_into().ok());
        if std::mem::replace(&mut port.channel, channel) != channel {
            self.node.set_port(now, id, port.clone());
        }
    }

    pub(super) fn radios(&self) -> Vec<mesh_client::Radio> {
        let links = self.node.neighbors();
        let views = self.radios.values().map(|radio| {
            let on_radio = links.iter().filter(|link| link.interface == radio.setup.name);
            radio.view(|mac| Some(on_radio.clone().find(|l| l.mac == mac.to_string())?.address))
        });
        views.collect()
    }
}
