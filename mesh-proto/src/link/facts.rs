//! What rules can ask about this node and its links.

use std::time::Duration;

use mesh_common::{Dbm, LinkLabel};

use super::Links;
use crate::context::Context;
use crate::path::Hop;
use crate::rule::{LinkFacts, NodeFacts};
use crate::units::{millis, secs};

/// How long an idle link's delay is believed.
const DELAY_LIFETIME: Duration = secs(5);
/// An echo that returns after the daemon has stalled gives no time, and is repeated after this.
const RETRY_GAP: Duration = millis(50);

impl Links {
    /// Each port can carry what its fastest link can.
    pub fn node_facts(&self, ctx: &Context, battery_percent: f64) -> NodeFacts {
        let capacity = self.ports.iter().filter_map(|(id, state)| {
            let links = self.table.iter().filter(|link| link.port == *id && link.hop.is_some());
            links.map(|link| link.bitrate(ctx, &state.port)).max()
        });
        let carried: f64 = self.table.iter().map(|link| link.traffic.rate(ctx.now)).sum();
        NodeFacts {
            battery_percent,
            bytes_per_second: carried / 8.0,
            capacity_bytes_per_second: capacity.map(|rate| rate.bits_per_second() / 8.0).sum(),
        }
    }

    /// A usable link, as a hop that ends here and as rules see it.
    pub fn arrival(
        &self,
        ctx: &Context,
        label: LinkLabel,
        min_signal: Dbm,
    ) -> Option<(Hop, LinkFacts)> {
        let link = self.table.get(label)?;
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
        Some((Hop { node: ctx.id, label: hop.back, back: hop.label, ..hop }, facts))
    }

    /// Sends one echo over a link whose delay is out of date, as an idle link's is. Returns whether
    /// the delay is as well known as it will be.
    pub fn time_link(&mut self, ctx: &mut Context, label: LinkLabel) -> bool {
        let Some(link) = self.table.get(label) else { return true };
        let now = ctx.now;
        let since_last = now - link.last_echo;
        let lost = link.failures.run() > 0 && since_last < DELAY_LIFETIME;
        if lost || link.echoes.was_timed_within(now, DELAY_LIFETIME) {
            return true;
        } else if link.echoes.next_deadline().is_some() || since_last < RETRY_GAP {
            return false;
        }
        self.send_echo(ctx, label);
        self.review_link(ctx, label);
        false
    }
}
