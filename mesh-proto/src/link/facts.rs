//! What rules can ask about this node and its links.

use std::time::Duration;

use mesh_common::{Dbm, LinkLabel};
use rand::Rng;

use crate::Node;
use crate::context::{millis, secs};
use crate::path::Hop;
use crate::probe::Probe;
use crate::rule::{LinkFacts, NodeFacts};

/// How long an idle link's delay is believed.
const DELAY_LIFETIME: Duration = secs(5);
/// An echo that returns after the daemon has stalled gives no time, and is repeated after this.
const RETRY_GAP: Duration = millis(50);

impl Node {
    /// Sets the battery level, from 0 to 100. Until then the node is on mains.
    pub fn set_battery(&mut self, percent: f64) {
        self.policies.battery_percent = percent;
    }

    /// Each port can carry what its fastest link can.
    pub(crate) fn node_facts(&self) -> NodeFacts {
        let capacity = self.ports.iter().filter_map(|(id, state)| {
            let links = self.links.iter().filter(|link| link.port == *id && link.hop.is_some());
            links.map(|link| link.bitrate(&self.ctx, &state.port)).max()
        });
        let carried: f64 = self.links.iter().map(|link| link.traffic.rate(self.ctx.now)).sum();
        NodeFacts {
            battery_percent: self.policies.battery_percent,
            bytes_per_second: carried / 8.0,
            capacity_bytes_per_second: capacity.map(|rate| rate.bits_per_second() / 8.0).sum(),
        }
    }

    /// A usable link, as a hop that ends here and as rules see it.
    pub(crate) fn arrival(&self, label: LinkLabel, min_signal: Dbm) -> Option<(Hop, LinkFacts)> {
        let link = self.links.get(label)?;
        let hop = link.hop?;
        let facts = LinkFacts {
            ett: hop.ett,
            etx: link.etx()?,
            // A link that has never returned an echo is at least as slow as the wait for one.
            delay: link.echoes.delay().unwrap_or(link.echoes.timeout()),
            stability: link.stability.ratio(),
            signal: hop.signal,
            shunned: hop.drained || hop.signal < min_signal,
        };
        Some((Hop { node: self.ctx.id, label: hop.back, back: hop.label, ..hop }, facts))
    }

    /// Sends one echo over a link whose delay is out of date, as an idle link's is. Returns whether
    /// the delay is as well known as it will be.
    pub(crate) fn time_link(&mut self, label: LinkLabel) -> bool {
        let Some(link) = self.links.get_mut(label) else { return true };
        let now = self.ctx.now;
        let since_last = now - link.last_echo;
        let lost = link.failures.run() > 0 && since_last < DELAY_LIFETIME;
        if lost || link.echoes.was_timed_within(now, DELAY_LIFETIME) {
            return true;
        } else if link.echoes.next_deadline().is_some() || since_last < RETRY_GAP {
            return false;
        }
        let nonce = self.ctx.rng.random();
        link.last_echo = now;
        link.echoes.send(now, nonce);
        let there_and_back = [label, link.peer.label];
        self.send_probe(&there_and_back, &Probe::Echo { link: label, nonce }, 0);
        self.review_link(label);
        false
    }
}
