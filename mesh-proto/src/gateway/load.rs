//! A gateway's load, and how much of it is other nodes'.
//!
//! A gateway and its clients average their byte counts in the same way, so a client that takes its
//! own average from the gateway's is left with the others', even while its own traffic changes.

use std::time::Duration;

use mesh_common::NodeTag;

use super::Gateways;
use crate::discovery::Discovery;
use crate::mesh::Mesh;
use crate::units::secs;
use crate::wire::{ItemKind, Items, Uplink};
use crate::{Bitrate, NodeId, Time};

/// Less than the time for which a gateway keeps the way back to a visitor.
const STILL_GAP: Duration = secs(20);
/// A visit and its answer take about a tenth of this. Lighter traffic has one at least this often.
const BITS_PER_VISIT: f64 = 5000.0 * 8.0;
const LIGHT_GAP: Duration = secs(5);
const RATE_MEMORY: Duration = secs(2);
/// Clients all see the same load and move together. Each must move slowly, or they overshoot.
const OTHERS_MEMORY: Duration = secs(2);

/// An average in which a value counts by how long it held.
#[derive(Clone, Copy, Debug, Default)]
struct Average(Option<(Time, f64)>);

impl Average {
    fn add(&mut self, now: Time, value: f64, memory: Duration) {
        let blend = |(at, old): (Time, f64)| {
            value + (old - value) * (-(now - at).div_duration_f64(memory)).exp()
        };
        self.0 = Some((now, self.0.map_or(value, blend)));
    }

    fn get(self) -> f64 {
        self.0.map_or(0.0, |(_, value)| value)
    }
}

/// Turns a running count of bytes into a smooth rate.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Meter {
    last: Option<(Time, u64)>,
    rose: Option<Time>,
    bits_per_second: Average,
}

impl Meter {
    /// Returns whether the count has risen. One that falls has been reset.
    pub fn read(&mut self, now: Time, total: u64) -> bool {
        let (at, before) = self.last.unwrap_or((Time::NEVER, total));
        if now > at {
            let rate = total.saturating_sub(before) as f64 * 8.0 / (now - at).as_secs_f64();
            self.bits_per_second.add(now, rate, RATE_MEMORY);
            self.last = Some((now, total));
        }
        self.rose = (total > before).then_some(now).or(self.rose);
        total > before
    }

    /// Whether it is being read, and has not risen for a while.
    fn is_still(&self, now: Time) -> bool {
        self.last.is_some() && self.rose.is_none_or(|at| now - at > RATE_MEMORY)
    }

    /// The time in which this much traffic earns a visit.
    fn visit_gap(&self) -> Duration {
        let seconds = BITS_PER_VISIT / self.bits_per_second.get().max(1.0);
        Duration::from_secs_f64(seconds).min(LIGHT_GAP)
    }

    pub fn rate(&self) -> Bitrate {
        Bitrate::from_bits_per_second(self.bits_per_second.get())
    }
}

/// What a client knows of one gateway's load.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Load {
    pub own: Meter,
    /// It can be negative, so that errors in timing cancel out.
    others: Average,
    /// The part of that which crosses the mesh.
    others_in_mesh: Average,
}

impl Load {
    /// Takes the load that the gateway has just reported, and the part that crosses the mesh.
    pub fn report(&mut self, now: Time, total: Bitrate, in_mesh: Bitrate) {
        let own = self.own.rate().bits_per_second();
        self.others.add(now, total.bits_per_second() - own, OTHERS_MEMORY);
        self.others_in_mesh.add(now, in_mesh.bits_per_second() - own, OTHERS_MEMORY);
    }

    pub fn others(&self) -> Bitrate {
        Bitrate::from_bits_per_second(self.others.get().max(0.0))
    }

    pub fn others_in_mesh(&self) -> Bitrate {
        Bitrate::from_bits_per_second(self.others_in_mesh.get().max(0.0))
    }
}

impl Gateways {
    /// A packet has taken the route to `node`. It may be for that gateway's own address, and then
    /// needs no visit. One with a share of new flows has one now and then all the same, so that it
    /// knows the way back before the counts show a flow.
    pub fn route_used(&mut self, mesh: &mut Mesh, node: NodeId) {
        let Some(usage) = self.known.get(&node).map(|known| &known.usage) else { return };
        let (own, now) = (&usage.load.own, mesh.ctx.now);
        let rested = |gap| usage.visited.is_none_or(|at| now - at >= gap);
        let listed = self.entries().iter().any(|entry| entry.node == node.tag());
        let is_due = listed && !own.is_still(now) && rested(own.visit_gap());
        if is_due || (usage.in_use && rested(STILL_GAP)) {
            self.visit(mesh, node, false);
        }
    }

    pub fn handle_uplink_bytes(&mut self, now: Time, total: u64) {
        self.carried.read(now, total);
    }

    pub fn handle_mesh_bytes(&mut self, now: Time, total: u64) {
        self.meshed.get_or_insert_default().read(now, total);
    }

    /// A gateway that does not say how much of its load crosses the mesh is taken to mean all.
    pub(super) fn note_load(
        &mut self,
        now: Time,
        node: NodeId,
        uplink: Option<&Uplink>,
        items: &Items,
    ) {
        if let Some((known, uplink)) = self.known.get_mut(&node).zip(uplink) {
            let in_mesh = items.get(ItemKind::MESH_LOAD).unwrap_or(uplink.load);
            known.usage.load.report(now, uplink.load, in_mesh);
        }
    }

    pub fn handle_gateway_bytes(
        &mut self,
        mesh: &mut Mesh,
        discovery: &mut Discovery,
        totals: &[(NodeTag, u64)],
    ) {
        let now = mesh.ctx.now;
        let mut any_busy = false;
        for (tag, total) in totals {
            let Some(node) = mesh.routes.tagged(*tag) else { continue };
            if let Some(known) = self.known.get_mut(&node) {
                let busy = known.usage.load.own.read(now, *total);
                any_busy |= busy;
                self.sound(mesh, node, busy);
            }
        }
        self.balance_queues(mesh, discovery, any_busy);
        self.tell_shares(mesh, any_busy);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The others' load in Mbit/s each second, while this node's own rate and theirs follow lists.
    fn seen(own: &[u64], others: &[u64]) -> Vec<f64> {
        let (mut gateway, mut client) = (Meter::default(), Load::default());
        let (mut own_bytes, mut all_bytes, mut now) = (0, 0, Time(0));
        gateway.read(now, 0);
        client.own.read(now, 0);
        client.report(now, gateway.rate(), gateway.rate());
        let second = |(own, others): (&u64, &u64)| {
            now = now + secs(1);
            own_bytes += own * 125_000;
            all_bytes += (own + others) * 125_000;
            gateway.read(now, all_bytes);
            client.own.read(now, own_bytes);
            client.report(now, gateway.rate(), gateway.rate());
            client.others().bits_per_second() / 1e6
        };
        own.iter().zip(others).map(second).collect()
    }

    #[test]
    fn own_traffic_is_not_taken_for_load_however_it_swings() {
        assert_eq!(seen(&[20, 0, 20, 20, 0, 5], &[0; 6]), [0.0; 6]);
    }

    #[test]
    fn others_load_is_approached_without_overshoot() {
        let seen = seen(&[7; 15], &[10; 15]);
        assert!(seen.is_sorted() && (9.8..=10.0).contains(&seen[14]), "{seen:?}");
    }

    #[test]
    fn counter_that_was_reset_is_no_burst() {
        let mut meter = Meter::default();
        meter.read(Time(0), 1 << 40);
        meter.read(Time(0) + secs(1), 5);
        assert_eq!(meter.rate(), Bitrate(0));
    }
}
