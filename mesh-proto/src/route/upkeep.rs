//! Ages routes out, and looks after those that are wanted.

use std::time::Duration;

use super::{Candidate, WANTED};
use crate::context::{millis, secs};
use crate::{Ett, Node, NodeId, Time};

/// The first gap between searches for a better route. It doubles up to the refresh interval.
const FIRST_GAP: Duration = secs(2);
/// Gives both ends of a restored link time to agree that it works.
const RESTORED_DELAY: Duration = millis(300);
const SAMPLE_INTERVAL: Duration = secs(2);

#[derive(Debug)]
pub(crate) struct Upkeep {
    /// The forwarding plane will report the route's next packet.
    pub armed: bool,
    /// When the destination, as a gateway's client, last said which way it sends.
    pub visited: Time,
    /// Trouble has moved the route, so the end of a trouble is worth a search.
    detoured: bool,
    next_search: Time,
    gap: Duration,
    best_cost: Option<Ett>,
    sampled: Time,
}

impl Default for Upkeep {
    fn default() -> Self {
        let never = Time::NEVER;
        Self {
            armed: false,
            visited: never,
            detoured: false,
            next_search: never,
            gap: FIRST_GAP,
            best_cost: None,
            sampled: never,
        }
    }
}

impl Upkeep {
    /// The route has just come into use. Its first search saw only young links, or only one flood.
    pub(super) fn begin(&mut self, now: Time) {
        (self.gap, self.next_search) = (FIRST_GAP, now + FIRST_GAP);
    }
}

impl Node {
    /// How long a report of a route to `node` is believed.
    pub(crate) fn route_lifetime(&self, node: NodeId) -> Duration {
        let wanted = self.routes.get(node).is_some_and(|known| known.is_wanted(self.ctx.now));
        let discovery = &self.ctx.settings.discovery;
        match wanted || self.gateways.is_working(node) {
            true => (discovery.refresh_interval * 5 / 2)
                .max(discovery.advert_interval * 4)
                .max(self.gateways.lifetime(node)),
            false => WANTED,
        }
    }

    /// The route to `node` has got worse, so look for the way back soon.
    pub(super) fn note_detour(&mut self, node: NodeId) {
        if let Some(destination) = self.routes.get_mut(node) {
            destination.upkeep.begin(self.ctx.now);
            destination.upkeep.detoured = true;
        }
    }

    /// A warned route still works, and whatever made it fade may have ended its backups. So they
    /// wait for the search to confirm them.
    pub(crate) fn doubt_backups(&mut self, node: NodeId) {
        if let Some(destination) = self.routes.get_mut(node) {
            destination.candidates.iter_mut().skip(1).for_each(|backup| backup.round = 0);
        }
    }

    /// Trouble has hit the route to `node`, so search now and again soon.
    pub(crate) fn search_again(&mut self, node: NodeId) {
        self.note_detour(node);
        self.refresh(node, self.ctx.now);
    }

    /// A trouble is over, so routes that went round one may be able to go back.
    pub(crate) fn reconsider_detours(&mut self) {
        if self.floods.are_crowded() {
            return;
        }
        let now = self.ctx.now;
        let destinations = self.routes.destinations.iter_mut();
        let detoured =
            destinations.filter(|(_, known)| known.upkeep.detoured && known.is_wanted(now));
        let restart = |(node, known): (&NodeId, &mut super::Destination)| {
            known.upkeep.begin(now);
            *node
        };
        for node in detoured.map(restart).collect::<Vec<_>>() {
            self.refresh(node, now + RESTORED_DELAY);
        }
    }

    pub(crate) fn tend_routes(&mut self) {
        for node in self.routes.destinations.keys().copied().collect::<Vec<_>>() {
            self.age(node);
            if self.routes.get(node).is_some_and(|known| known.is_wanted(self.ctx.now)) {
                self.tend(node);
            }
        }
    }

    fn age(&mut self, node: NodeId) {
        let (now, lifetime) = (self.ctx.now, self.route_lifetime(node));
        let Some(destination) = self.routes.get_mut(node) else { return };
        let wanted = destination.is_wanted(now);
        let old = |candidate: &Candidate| now - candidate.heard >= lifetime;
        if destination.installed.is_some() || destination.candidates.iter().any(old) {
            let before = destination.active().cloned();
            // Traffic keeps proving a wanted route: it ends with an error, not with age.
            let mut spared = wanted;
            destination
                .candidates
                .retain(|candidate| std::mem::take(&mut spared) || !old(candidate));
            self.choose_after(node, before, "its first link's cost has changed");
        }
        if self.routes.active(node).is_none() && !self.searches.is_open(node.0) {
            self.forget_destination(node);
        }
    }

    fn tend(&mut self, node: NodeId) {
        let (now, gateway) = (self.ctx.now, self.gateways.is_working(node));
        let Some(destination) = self.routes.get_mut(node) else { return };
        let Some(path) = destination.active().cloned() else { return };
        let idle = !destination.is_in_use(now);
        let upkeep = &mut destination.upkeep;
        let doubled = path.ett() > upkeep.best_cost.unwrap_or(path.ett()).scaled(2.0);
        upkeep.best_cost =
            upkeep.best_cost.filter(|best| !doubled && *best < path.ett()).or(Some(path.ett()));
        // Advertisements and visits keep routes between gateways and their clients fresh.
        let tended = gateway || now - upkeep.visited < WANTED;
        let longest = self.ctx.settings.discovery.refresh_interval;
        let due =
            now >= upkeep.next_search && (!tended || (upkeep.detoured && upkeep.gap < longest));
        let routine = upkeep.gap == longest;
        if due {
            upkeep.gap = (upkeep.gap * 2).min(longest);
            upkeep.next_search = now + self.ctx.jitter(upkeep.gap, 0.8, 1.0);
        }
        let sample = idle && now - upkeep.sampled >= SAMPLE_INTERVAL;
        if sample {
            upkeep.sampled = now;
        }
        if !upkeep.armed {
            self.rewrite(node);
        }
        if sample {
            let entry = path.entry(self.ctx.settings.preemptive.threshold());
            self.send_sample(&entry.labels, node.tag(), entry.threshold);
        }
        if doubled || (due && !idle && (routine || !self.floods.are_crowded())) {
            self.refresh(node, now);
        }
    }
}
