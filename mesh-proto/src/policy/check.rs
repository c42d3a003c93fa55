//! Keeps a policy's route under watch: its metrics move, and its links fail.
//!
//! A check that gets no reply changes nothing. A relay's daemon may be restarting while its kernel
//! forwards, and a real break comes as a route error.

use std::time::Duration;

use mesh_common::LinkLabel;

use super::binding::{Binding, FIRST_GAP};
use super::search::Effort;
use super::{Measured, Policies};
use crate::Time;
use crate::event::Counter;
use crate::io::RouteKey;
use crate::mesh::Mesh;
use crate::route::{IN_USE, WANTED, apply, dead_ends};
use crate::rule::Metric;
use crate::units::secs;
use crate::wire::{Appendix, Notice, RuleCheck, RuleReply, Stamp, Survey, Trouble};

/// A route that stops fitting this soon after it was taken may be spoiled by the traffic itself.
const SOON: Duration = secs(5);
/// The share by which a route must worsen to be worth a search before its time.
const DECLINE: f64 = 0.5;

impl Binding {
    pub(super) fn is_in_use(&self, now: Time) -> bool {
        now - self.used < IN_USE
    }

    fn search_by(&mut self, due: Time) {
        (self.gap, self.next_search) = (FIRST_GAP, self.next_search.min(due));
    }
}

impl Policies {
    pub(super) fn tend_binding(&mut self, mesh: &mut Mesh, key: RouteKey) {
        let (now, longest) = (mesh.ctx.now, mesh.ctx.settings.discovery.refresh_interval);
        let Some(binding) = self.bindings.get_mut(&key) else { return };
        if now - binding.used >= WANTED {
            return self.unbind(mesh, key);
        }
        if let Some(entry) = binding.installed.clone().filter(|_| !binding.armed) {
            binding.armed = true;
            mesh.ctx.write_route(key, Some(entry));
        }
        if !binding.is_in_use(now) {
            return;
        }
        if now >= binding.next_search {
            binding.gap = (binding.gap * 2).min(longest);
            binding.next_search = now + mesh.ctx.jitter(binding.gap, 0.8, 1.0);
            self.search_for(mesh, key, Effort::OneQuery);
        }
        self.send_check(mesh, key);
        self.apply_binding(mesh, key);
    }

    pub(super) fn send_check(&mut self, mesh: &mut Mesh, key: RouteKey) {
        let Some((policy, Binding { route: Some(route), .. })) = self.bound(key) else { return };
        let survey = self.survey(mesh, policy.rule.clone(), route.path.clone());
        if let Some(binding) = self.bindings.get_mut(&key) {
            binding.check = Some(survey.stamp);
        }
        mesh.ctx.count(Counter::RuleChecksSent);
        mesh.send(survey.path.hops[0].label, (RuleCheck { survey }, mesh.ctx.capabilities));
    }

    pub fn handle_rule_check(
        &mut self,
        mesh: &mut Mesh,
        label: LinkLabel,
        (mut check, appendix): (RuleCheck, Appendix),
    ) {
        let Survey { stamp, rule, min_signal, path, tallies } = &mut check.survey;
        let Some((back, next)) = mesh.step_along(label, path) else { return };
        let Some((hop, link)) = mesh.links.arrival(&mesh.ctx, label, *min_signal) else { return };
        if back.hops.len() != tallies.links() + 1 {
            return;
        }
        if rule.gathers(Metric::Delay) {
            mesh.links.time_link(&mut mesh.ctx, label);
        }
        path.hops[tallies.links()] = hop;
        rule.extend(tallies, &link, &mesh.links.node_facts(&mesh.ctx, self.battery_percent));
        match next {
            Some(next) => mesh.send(next, (check, appendix)),
            None => {
                let (stamp, path, tallies) = (*stamp, path.reversed(), tallies.clone());
                mesh.send(
                    label,
                    (RuleReply { stamp, path, tallies, prefix_len: 0 }, mesh.ctx.capabilities),
                );
            }
        }
    }

    /// Takes a reply, if it is to one of this node's checks.
    pub(super) fn check_returned(&mut self, mesh: &mut Mesh, stamp: Stamp, fresh: &Measured) {
        let (now, longest) = (mesh.ctx.now, mesh.ctx.settings.discovery.refresh_interval);
        let mut bindings = self.bindings.iter_mut();
        let Some((&key, binding)) = bindings.find(|(_, it)| it.check == Some(stamp)) else {
            return;
        };
        let Some((policy, _)) = self.table.get(&key.class) else { return };
        let (rule, reject) = (policy.rule.clone(), policy.reject);
        let same = |route: &Measured| route.path.same_links(&fresh.path);
        let sound = rule.is_sound(&fresh.tallies, fresh.path.hops.len());
        let Some(route) = binding.route.as_mut().filter(|route| sound && same(route)) else {
            return;
        };
        let lapsed = rule.fits(&route.tallies) && !rule.fits(&fresh.tallies);
        *route = fresh.clone();
        let Some((taken, then)) = &mut binding.taken else { return };
        let soon = now - *taken < SOON;
        if rule.beats(&then.tallies, &fresh.tallies, DECLINE) {
            *then = fresh.clone();
            binding.search_by(now + binding.damping);
        }
        // Traffic that overloads whichever route it takes would otherwise change route every second.
        let wait = if soon && !reject { binding.damping } else { Duration::ZERO };
        if lapsed {
            binding.damping = (wait * 2).clamp(FIRST_GAP.min(longest), longest);
            (binding.gap, binding.next_search) = (FIRST_GAP, now + wait.max(FIRST_GAP));
        }
        self.sift_cache(|cached_under, route| {
            if *cached_under == rule && same(route) {
                *route = fresh.clone();
            }
            true
        });
        if lapsed && wait.is_zero() {
            self.search_for(mesh, key, Effort::Full);
        }
        self.apply_binding(mesh, key);
    }

    /// Applies a route error or warning to the cache and to the routes in use.
    pub fn policy_trouble(&mut self, mesh: &mut Mesh, notice: &Notice) {
        let (now, link, trouble) = (mesh.ctx.now, notice.link, notice.trouble);
        if trouble == Trouble::Over {
            let detoured = self.bindings.values_mut().filter(|binding| binding.detoured);
            return detoured.for_each(|binding| binding.search_by(now + FIRST_GAP));
        }
        let concerns = |route: &Measured| {
            route.path.crossing(link).is_some() || dead_ends(&route.path, notice)
        };
        let survives = |route: &mut Measured| {
            if concerns(route) && matches!(trouble, Trouble::Drained | Trouble::Weak(_)) {
                route.tallies.shun();
            }
            !dead_ends(&route.path, notice) && apply(&mut route.path, link, trouble)
        };
        self.sift_cache(|_, route| survives(route));
        for key in self.binding_keys() {
            let Some(binding) = self.bindings.get_mut(&key) else { continue };
            let before = binding.route.as_ref().map(|route| route.path.clone());
            binding.route.take_if(|route| !survives(route));
            if binding.route.as_ref().map(|route| &route.path) != before.as_ref() {
                binding.detoured = true;
                binding.search_by(now + FIRST_GAP);
                self.reconsider(mesh, key, format_args!("a link of {} {trouble}", link.node));
                self.search_for(mesh, key, Effort::Full);
                self.apply_binding(mesh, key);
            }
        }
    }
}
