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

/// A path is overfull if its queue is this much longer than the shortest, and twice as long. BBR
/// keeps queues short, so it has to be small.
const QUEUED: Duration = millis(2);
/// An excess of this much earns about half of the largest cut.
const TELLING: Duration = millis(8);
/// The least round trip rises by this with each sample, so that it follows a lasting change.
const DRIFT: Duration = Duration::from_micros(10);
const FRESH: Duration = secs(1);
/// The largest cut in a path's weight in one round.
const CUT: f64 = 0.25;
/// The largest cut that favours a path which is much slower. Too much on the slow path
/// costs far more than too little.
const CAUTIOUS_CUT: f64 = 0.01;
/// Enough to keep measuring a path.
const LEAST_TRIM: f64 = 0.02;
/// A path that is trimmed below this, and still has this much more queue than another, is rested.
/// However few packets it got, all others would wait for them.
const HOPELESS: (f64, Duration) = (0.15, millis(20));
/// The rounds without such a queue after which it is used again.
const REST: u8 = 20;
/// What a weight regains with each round in which no path has a queue.
const RECOVERY: f64 = 1.005;
/// An idle node keeps in touch this often, so that its next flow is sprayed from the start.
const IDLE_GAP: Duration = secs(5);
/// No flow is sprayed over two paths whose round trips differ by more. That is half of the time
/// that a gateway waits for a packet one way, and leaves the rest for queues.
const MAX_SKEW: Duration = millis(100);
/// Round trips that differ by less count as equal.
const SAME_DELAY: Duration = millis(8);
/// The shortest and the longest [`Balance::pause`].
const PAUSES: (Duration, Duration) = (millis(1), millis(10));

/// The delay on the path to one gateway, and what follows from it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Balance {
    /// The least round trip.
    pub base: Option<Duration>,
    /// The last few round trips' excess over that.
    queue: Duration,
    sampled: Time,
    /// Multiplies the gateway's weight. It is at most 1.
    trim: f64,
    /// That weight, untrimmed.
    pub claimed: f64,
    /// The rounds for which it still gets no packets.
    rest: u8,
}

impl Default for Balance {
    fn default() -> Self {
        Self {
            base: None,
            queue: Duration::ZERO,
            sampled: Time::NEVER,
            trim: 1.0,
            claimed: 1.0,
            rest: 0,
        }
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

    /// Multiplies the gateway's weight.
    pub fn factor(&self) -> f64 {
        if self.rest == 0 { self.trim } else { 0.0 }
    }

    /// The pause in a flow after which its next packet must take this path, if `nearest` is much
    /// shorter. A packet that nothing holds up there would show the sender that path's delay, and
    /// BBR would then keep too little in flight for this one.
    pub fn pause(&self, nearest: Duration) -> Option<Duration> {
        let base = self.base.filter(|base| *base > nearest * 2 + PAUSES.0)?;
        Some((base / 10).clamp(PAUSES.0, PAUSES.1))
    }

    pub fn sample(&mut self, now: Time, round_trip: Duration) {
        let base = self.base.map_or(round_trip, |base| round_trip.min(base + DRIFT));
        // A queue that bursts fill is empty in between.
        let queue = (self.queue + (round_trip - base)) / 2;
        (self.base, self.queue, self.sampled) = (Some(base), queue, now);
    }
}

/// One round of correction, over the paths that share the traffic.
fn correct(now: Time, paths: &mut [&mut Balance]) {
    let queue = |path: &Balance| (now - path.sampled < FRESH).then_some(path.queue);
    let shortest = paths.iter().filter_map(|path| queue(path)).min().unwrap_or_default();
    let none_queued = paths.iter().all(|path| queue(path) < Some(QUEUED));
    let lowest = paths.iter().map(|path| path.trim * path.claimed).fold(f64::MAX, f64::min);
    for path in paths.iter_mut() {
        let is_hopeless = path.trim < HOPELESS.0 && queue(path) >= Some(shortest + HOPELESS.1);
        path.rest = if is_hopeless { REST } else { path.rest.saturating_sub(1) };
    }
    if paths.iter().all(|path| path.rest > 0) {
        paths.iter_mut().for_each(|path| path.rest = 0);
    }
    // While one path rests, the others' queues do not show that it deserves more.
    let is_resting = paths.iter().any(|path| path.rest > 0);
    for path in paths.iter_mut().filter(|_| !is_resting) {
        let Some(queue) = queue(path).filter(|queue| *queue >= shortest * 2) else { continue };
        let excess = queue.saturating_sub(shortest + QUEUED);
        let largest =
            if lowest < path.trim * path.claimed * (1.0 - CUT) { CAUTIOUS_CUT } else { CUT };
        path.trim *= 1.0 - largest.min(CUT * excess.div_duration_f64(queue + shortest + TELLING));
    }
    let highest = paths.iter().map(|path| path.trim).fold(LEAST_TRIM, f64::max);
    let regained = if none_queued { RECOVERY } else { 1.0 };
    for path in paths {
        path.trim = (path.trim / highest * regained).clamp(LEAST_TRIM, 1.0);
    }
}

impl Gateways {
    fn is_spraying(&self, mesh: &Mesh) -> bool {
        let sharing = self.known.values().filter(|known| known.usage.in_use);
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
            now = now + millis(100);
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
        assert!(rates[10..].iter().all(|rate| *rate > 20.0) && rates[99] > 22.0, "{rates:?}");
    }

    #[test]
    fn path_whose_queue_is_not_of_our_making_is_rested_until_that_ends() {
        let (mut paths, mut now) = ([Balance::default(); 2], Time(0));
        let mut run = |rounds: u8, queue_ms: u64| {
            for _ in 0..rounds {
                now = now + millis(100);
                paths[0].sample(now, millis(1));
                paths[1].sample(now, millis(40 + queue_ms));
                correct(now, &mut paths.each_mut());
            }
            paths.map(|path| path.factor() > 0.0)
        };
        assert_eq!(run(1, 0), [true, true]);
        assert_eq!(run(16, 150), [true, false]);
        assert_eq!(run(REST + 5, 0), [true, true]);
    }

    #[test]
    fn long_path_is_not_taken_for_a_full_one() {
        assert!(rates([20.0, 20.0], [1, 41]).iter().all(|rate| *rate == 40.0));
    }
}
