//! Learns routes from reports, and chooses among them.

use std::fmt::Display;
use std::time::Duration;

use super::{Candidate, Destination, MAX_DESTINATIONS, Routes};
use crate::context::Context;
use crate::event::EventKind;
use crate::link::Links;
use crate::path::Path;
use crate::units::{millis, secs};
use crate::wire::{Appendix, Capabilities, Occasion, Report};
use crate::{NodeId, Time};

/// Floods and replies of one node this close together are one discovery.
const ROUND_SPAN: Duration = secs(1);

/// How a route came to be heard of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Via {
    Flood,
    /// A reply that this node passed on.
    Reply,
    /// A reply to this node's own query.
    OwnReply,
    /// A guided query, or the reply to one. It tells of one path, and so is no discovery.
    Guided,
    Offer(Occasion),
    /// A gateway's client said which way it sends.
    Visit,
}

impl Via {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Flood => "a flood from there came this way",
            Self::Reply => "a reply from there came this way",
            Self::OwnReply | Self::Guided => "a search found it",
            Self::Offer(Occasion::CatchUp) => "a neighbour passed on an advertisement",
            Self::Offer(Occasion::Deter) => "a neighbour answered a DETER inquiry",
            Self::Offer(Occasion::Rescue) => "a neighbour made a RESCUE offer",
            Self::Visit => "that node sends this way",
        }
    }
}

/// A reported route that is fit to use.
pub(crate) struct Admitted {
    pub route: Path,
    shared: Capabilities,
    heard: Time,
    /// The report is the latest thing that its author has said.
    pub is_latest: bool,
    /// It is the first of a discovery.
    pub begins_round: bool,
}

/// What came of choosing among the routes to a node.
#[must_use]
#[derive(Clone, Copy, Debug)]
pub(crate) struct Chosen {
    pub node: NodeId,
    /// Other links are in force than before.
    pub changed: bool,
    /// There is a route where there was none.
    pub found: bool,
    /// The route was wanted, and there is none left.
    pub lost: bool,
}

impl Routes {
    /// Whether a path last `heard` then comes from a cache and not from the latest discovery. No
    /// path to a gateway counts as such, since advertisements keep all of those young.
    pub fn is_outdated(&self, node: NodeId, heard: Time) -> bool {
        let predates = |known: &Destination| known.round_began - heard > ROUND_SPAN;
        self.get(node).is_some_and(predates) && !self.is_gateway(node)
    }

    /// Checks `route`, from this node to the author of `report`, and notes that it has spoken.
    pub fn admit(
        &mut self,
        ctx: &mut Context,
        links: &Links,
        mut route: Path,
        (report, appendix): (&Report, &Appendix),
        via: Via,
    ) -> Option<Admitted> {
        let (node, now, age) = (route.last(), ctx.now, millis(report.age_ms.into()));
        let heard = now - age;
        links.usable(route.labels().next()?)?;
        if age >= self.lifetime(ctx, node) || !self.vet(&mut route, heard) {
            return None;
        }
        self.cache.overhear(&route, heard, ctx.scale());
        let new = self.get(node).is_none();
        if new {
            if self.destinations.len() >= MAX_DESTINATIONS {
                ctx.table_full("routes");
                return None;
            }
            self.by_tag.insert(node.tag(), node);
        }
        let destination =
            self.destinations.entry(node).or_insert_with(|| Destination::new(report.stamp));
        let is_latest =
            new || report.stamp.follows(destination.stamp).unwrap_or(heard > destination.heard);
        destination.heard = destination.heard.max(heard);
        if via == Via::Visit {
            // The visitor has done the choosing, so its way displaces all others at once.
            destination.round += 1;
            destination.settled = destination.round;
            destination.upkeep.visited = now;
        }
        if is_latest {
            (destination.stamp, destination.items) = (report.stamp, appendix.items.clone());
            destination.prefixes.clone_from(&report.prefixes);
        }
        let discovery = !matches!(
            via,
            Via::Guided | Via::Visit | Via::Offer(Occasion::Deter | Occasion::Rescue)
        );
        let begins_round = is_latest && discovery && now - destination.round_began >= ROUND_SPAN;
        if begins_round {
            destination.round += 1;
            destination.round_began = now;
        }
        Some(Admitted { route, shared: appendix.shared, heard, is_latest, begins_round })
    }

    /// Makes an admitted route a candidate. The caller chooses afterwards.
    pub fn add(&mut self, now: Time, Admitted { route, shared, heard, .. }: Admitted) {
        let outdated = self.is_outdated(route.last(), heard);
        let Some(destination) = self.get_mut(route.last()) else { return };
        // Traffic must not leave a route that was just found for one that may be gone.
        let round = if outdated && destination.is_wanted(now) { 0 } else { destination.round };
        match destination.candidates.iter_mut().find(|known| known.path.same_links(&route)) {
            Some(known) if known.heard > heard => known.round = known.round.max(round),
            Some(known) => *known = Candidate { path: route, shared, heard, round },
            None => destination.candidates.push(Candidate { path: route, shared, heard, round }),
        }
    }

    /// Ends the latest discovery of `node`: the routes that it did not confirm become backups.
    pub fn settle(&mut self, ctx: &Context, node: NodeId) {
        let (now, lifetime) = (ctx.now, self.lifetime(ctx, node));
        let Some(destination) = self.get_mut(node) else { return };
        destination.settled = destination.round;
        // A full queue delays or drops a route's report while its traffic shows that it works.
        let proven = ctx.settings.ranking.deter && destination.is_in_use(now);
        let active = destination.candidates.first_mut();
        if let Some(active) = active.filter(|it| proven && now - it.heard < lifetime) {
            active.round = destination.round;
        }
    }

    /// Puts the best route to `node` in force. `before` was, until the candidates were edited.
    pub fn choose(
        &mut self,
        ctx: &mut Context,
        links: &Links,
        node: NodeId,
        before: Option<Path>,
        reason: impl Display,
    ) -> Chosen {
        let (scale, margin) = (ctx.scale(), ctx.settings.discovery.hysteresis);
        let Some(destination) = self.get_mut(node) else {
            return Chosen { node, changed: false, found: false, lost: false };
        };
        destination.candidates.retain_mut(|candidate| {
            let first = &mut candidate.path.hops[0];
            let live = links.usable(first.label).filter(|hop| hop.node == first.node);
            live.map(|hop| *first = hop).is_some()
        });
        let merits =
            destination.candidates.iter().map(|candidate| destination.merit(candidate, scale));
        let is_before = |path: &Path| before.as_ref().is_some_and(|before| before.same_links(path));
        let held = merits.clone().next().filter(|_| destination.active().is_some_and(is_before));
        if let Some(((tier, score), best)) = merits.zip(0..).min()
            && held.is_none_or(|(held_tier, held)| tier < held_tier || score.beats(held, margin))
        {
            destination.candidates.swap(0, best);
        }
        destination.trim(scale);
        let changed = destination.active().map_or(before.is_some(), |path| !is_before(path));
        let matters = changed && destination.is_wanted(ctx.now);
        let lost = matters && destination.active().is_none();
        if matters {
            self.note_change(ctx, node, before.as_ref(), reason);
        }
        self.install(ctx, node);
        Chosen { node, changed, found: changed && before.is_none(), lost }
    }

    fn note_change(
        &mut self,
        ctx: &mut Context,
        node: NodeId,
        before: Option<&Path>,
        reason: impl Display,
    ) {
        let Some(path) = self.active(node) else {
            ctx.event(EventKind::RouteLost, node, format_args!("{reason}; there is no backup"));
            return self.note_detour(ctx.now, node);
        };
        let kind = if before.is_some() { EventKind::RouteChanged } else { EventKind::RouteFound };
        ctx.event(kind, node, format_args!("{reason}; now {path}"));
        // Advertisements will show the way back to a gateway.
        if before.is_some_and(|before| before.ett() < path.ett()) && !self.is_gateway(node) {
            self.note_detour(ctx.now, node);
        }
    }
}
