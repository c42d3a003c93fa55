//! Corrects `packet` mode's weights where a path is slower than its links claim.
//!
//! A sprayed flow runs at the pace of the path that fills first. If one path has a queue while
//! another has none, the first has too large a share. Echoes measure the queues.

use std::time::Duration;

use super::Gateways;
use crate::discovery::Discovery;
use crate::link::Probe;
use crate::mesh::Mesh;
use crate::settings::MultipathMode;
use crate::units::{millis, secs};
use crate::{NodeId, Time};

/// A path is overfull if its queue is this much longer than the shortest, and three times as long.
/// BBR keeps queues short, so it has to be small.
const QUEUED: Duration = millis(4);
/// The least round trip rises by this with each sample, so that it follows a lasting change.
const DRIFT: Duration = Duration::from_micros(20);
const FRESH: Duration = secs(1);
/// The first cut in a path's weight, and the largest. It doubles while the imbalance lasts.
const CUTS: (f64, f64) = (0.02, 0.25);
/// The largest cut that favours a path which has proved much slower. Too much on the slow path
/// costs far more than too little.
const CAUTIOUS_CUT: f64 = 0.04;
/// Enough to keep measuring a path.
const LEAST_TRIM: f64 = 0.02;
/// What a weight regains with each round in which no path has a queue.
const RECOVERY: f64 = 1.01;
/// An idle node keeps in touch this often, so that its next flow is sprayed from the start.
const IDLE_GAP: Duration = secs(5);
/// No flow is sprayed over two paths whose round trips differ by more. That is half of the time
/// that a gateway waits for a packet one way, and leaves the rest for queues.
const MAX_SKEW: Duration = millis(100);
/// Round trips that differ by less count as equal.
const SAME_DELAY: Duration = millis(8);

/// The delay on the path to one gateway, and what follows from it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Balance {
    /// The least round trip.
    pub base: Option<Duration>,
    /// The last round trip's excess over that.
    queue: Duration,
    sampled: Time,
    /// Multiplies the gateway's weight. It is at most 1.
    pub trim: f64,
    cut: f64,
}

impl Default for Balance {
    fn default() -> Self {
        Self { base: None, queue: Duration::ZERO, sampled: Time::NEVER, trim: 1.0, cut: 0.0 }
    }
}

impl Balance {
    /// A sprayed flow runs at the delay of its longest path, but its sender sees that of the
    /// designated one at the start. BBR keeps in flight only twice what the least delay calls for,
    /// and starves if a carrier is much further away. A nearer carrier does no harm.
    pub fn can_join(&self, designated: &Self) -> bool {
        self.base.zip(designated.base).is_some_and(|(own, other)| {
            own <= other + other.max(SAME_DELAY) && own.abs_diff(other) <= MAX_SKEW
        })
    }

    pub fn sample(&mut self, now: Time, round_trip: Duration) {
        let base = self.base.map_or(round_trip, |base| round_trip.min(base + DRIFT));
        (self.base, self.queue, self.sampled) = (Some(base), round_trip - base, now);
    }
}

/// One round of correction, over the paths that share the traffic.
fn correct(now: Time, paths: &mut [&mut Balance]) {
    let queue = |path: &Balance| (now - path.sampled < FRESH).then_some(path.queue);
    let shortest = paths.iter().filter_map(|path| queue(path)).min().unwrap_or_default();
    let overfull = |path: &Balance| queue(path) >= Some((shortest + QUEUED).max(shortest * 3));
    let none_queued = paths.iter().all(|path| queue(path) < Some(QUEUED));
    let all_even = !paths.iter().any(|path| overfull(path));
    let lowest = paths.iter().map(|path| path.trim).fold(1.0, f64::min);
    for path in paths.iter_mut() {
        if !overfull(path) {
            // A queue can be empty for a moment, and that must not start the cuts from the least.
            path.cut = if all_even { path.cut / 2.0 } else { 0.0 };
            continue;
        }
        let largest = if lowest < path.trim * (1.0 - CUTS.1) { CAUTIOUS_CUT } else { CUTS.1 };
        path.cut = (path.cut * 2.0).clamp(CUTS.0, largest);
        path.trim *= 1.0 - path.cut;
    }
    let highest = paths.iter().map(|path| path.trim).fold(LEAST_TRIM, f64::max);
    let regained = if none_queued { RECOVERY } else { 1.0 };
    for path in paths {
        path.trim = (path.trim / highest * regained).clamp(LEAST_TRIM, 1.0);
    }
}

impl Gateways {
    fn is_spraying(&self, mesh: &Mesh) -> bool {
        let sharing = self.entries().iter().filter(|entry| entry.weight > 0);
        mesh.ctx.settings.multipath.mode == MultipathMode::Packet && sharing.count() > 1
    }

    /// Queues that are seen while this node sends nothing say nothing about its weights.
    pub(super) fn balance_queues(
        &mut self,
        mesh: &mut Mesh,
        discovery: &mut Discovery,
        busy: bool,
    ) {
        if self.is_spraying(mesh) {
            let usages = self.known.values_mut().map(|known| &mut known.usage);
            let mut paths: Vec<_> =
                usages.filter(|usage| usage.in_use).map(|usage| &mut usage.balance).collect();
            paths.iter_mut().filter(|_| !busy).for_each(|path| path.queue = Duration::ZERO);
            correct(mesh.ctx.now, &mut paths);
            self.review(mesh, discovery);
        }
    }

    /// In `packet` mode, measures the delay to a gateway, and tells it that the tunnel is needed.
    pub(super) fn sound(&mut self, mesh: &mut Mesh, node: NodeId, busy: bool) {
        let (now, usage) = (mesh.ctx.now, &self.known[&node].usage);
        // More often at first, while the gateways are still finding each other.
        let gap = IDLE_GAP.min((now - usage.routed.unwrap_or(Time::NEVER)) / 4);
        let due = usage.visited.is_none_or(|at| now - at >= gap);
        let wanted =
            self.is_spraying(mesh) && usage.in_use && (busy || due || usage.balance.base.is_none());
        let Some(path) = mesh.routes.active(node).filter(|_| wanted) else { return };
        let labels: Vec<_> = path.labels().chain(path.reversed().labels()).collect();
        mesh.links.send_probe(&mut mesh.ctx, &labels, &Probe::Gateway { node, sent_us: now.0 }, 0);
        self.visit(mesh, node, false);
    }

    pub fn sounding_returned(&mut self, now: Time, node: NodeId, sent: Time) {
        if let Some(known) = self.known.get_mut(&node)
            && (known.usage.routed.unwrap_or(Time::NEVER)..=now).contains(&sent)
        {
            known.usage.balance.sample(now, now - sent);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rate in each round of a flow that fills whichever of two paths fills first, when both
    /// claim the same bandwidth.
    fn rates(real: [f64; 2], delays_ms: [u64; 2]) -> Vec<f64> {
        let mut paths = [Balance::default(); 2];
        let mut now = Time(0);
        (0..2).for_each(|at| paths[at].sample(now, millis(delays_ms[at])));
        let round = |_| {
            now = now + millis(250);
            let total = paths[0].trim + paths[1].trim;
            let limits = [0, 1].map(|at| real[at] * total / paths[at].trim);
            let rate = limits[0].min(limits[1]);
            for at in 0..2 {
                let queue = if limits[at] <= rate { 40 } else { 0 };
                paths[at].sample(now, millis(delays_ms[at] + queue));
            }
            correct(now, &mut paths.each_mut());
            rate
        };
        (0..100).map(round).collect()
    }

    #[test]
    fn path_that_is_slower_than_it_claims_soon_stops_holding_the_flow_back() {
        let rates = rates([20.0, 5.0], [1, 1]);
        assert_eq!(rates[0], 10.0);
        assert!(rates[10..].iter().all(|rate| *rate > 22.0), "{rates:?}");
    }

    #[test]
    fn long_path_is_not_taken_for_a_full_one() {
        assert!(rates([20.0, 20.0], [1, 41]).iter().all(|rate| *rate == 40.0));
    }
}
