//! One policy's traffic to one node: the route that it takes, and what it does without one.

use std::fmt::Display;
use std::net::IpAddr;
use std::time::Duration;

use super::search::{Effort, Progress};
use super::{Measured, Policies, Policy};
use crate::event::{Counter, EventKind};
use crate::io::{Class, Command, RouteEntry, RouteKey, Want, Write};
use crate::mesh::Mesh;
use crate::path::Path;
use crate::rule::Rule;
use crate::units::secs;
use crate::view::PolicyState;
use crate::wire::{Capabilities, Stamp};
use crate::{NodeId, Time};

const MAX_BINDINGS: usize = 1024;
/// The share by which a route that fits must be beaten before it is left. Delay and load are noisy.
const HYSTERESIS: f64 = 0.1;
/// The first gap between searches for a better route. It doubles up to the refresh interval.
pub(super) const FIRST_GAP: Duration = secs(2);

pub(super) struct Binding {
    /// An address of the node.
    pub target: IpAddr,
    /// It may have stopped fitting, and then serves only until a search ends.
    pub route: Option<Measured>,
    /// A search found no route that fits, and none has been found since.
    pub nothing_fits: bool,
    /// When the route was taken, and its metrics then.
    pub taken: Option<(Time, Measured)>,
    /// How long a route that stops fitting soon after it was taken is kept all the same.
    pub damping: Duration,
    /// Trouble has hit its route, so the end of a trouble is worth a search.
    pub detoured: bool,
    pub next_search: Time,
    pub gap: Duration,
    /// The last check sent.
    pub check: Option<Stamp>,
    /// When a packet last took the route.
    pub used: Time,
    /// The forwarding plane will report the route's next packet.
    pub armed: bool,
    pub installed: Option<(RouteEntry, Capabilities)>,
    /// Packets are held for it.
    holding: bool,
}

impl Binding {
    /// Its policy has changed, so what is known of its route no longer applies.
    pub fn clear(&mut self) {
        (self.route, self.taken, self.check, self.nothing_fits) = (None, None, None, false);
    }

    /// Its route, if that fits.
    pub fn fitting(&self, rule: &Rule) -> Option<&Measured> {
        self.route.as_ref().filter(|route| rule.fits(&route.tallies))
    }
}

/// The cached route that a policy likes best.
fn pick<'a>(policy: &Policy, routes: &'a [Measured]) -> Option<&'a Measured> {
    let preferred = routes.iter().find(|route| is_preferred(policy, route));
    preferred.or_else(|| policy.rule.select(routes).first().copied())
}

fn is_preferred(policy: &Policy, route: &Measured) -> bool {
    policy.preferred.as_ref() == Some(&route.nodes)
        && policy.rule.fits(&route.tallies)
        && !route.tallies.is_shunned()
}

impl Policies {
    /// Notes traffic for `key`, and binds it if it is new. Returns false if that cannot be done.
    pub fn policy_used(&mut self, mesh: &mut Mesh, key: RouteKey) -> bool {
        let now = mesh.ctx.now;
        if let Some(binding) = self.bindings.get_mut(&key) {
            (binding.used, binding.armed) = (now, false);
            return true;
        }
        let known = mesh.node(key.node).map(|node| node.0);
        let target = known.or_else(|| mesh.directory.leftover_address(key.node));
        let foreign = key.node != mesh.ctx.id.tag();
        let Some(target) = target.filter(|_| foreign && self.table.contains_key(&key.class)) else {
            return false;
        };
        if self.bindings.len() >= MAX_BINDINGS {
            mesh.ctx.table_full("policy routes");
            return false;
        }
        let binding = Binding {
            target,
            route: None,
            nothing_fits: false,
            taken: None,
            damping: Duration::ZERO,
            detoured: false,
            next_search: now + FIRST_GAP,
            gap: FIRST_GAP,
            check: None,
            used: now,
            armed: false,
            installed: None,
            holding: false,
        };
        self.bindings.insert(key, binding);
        match self.reconsider(mesh, key, "it was in the cache") {
            true => self.send_check(mesh, key),
            false => self.search_for(mesh, key, Effort::Full),
        }
        true
    }

    /// A packet of a policy is held.
    pub fn policy_miss(&mut self, mesh: &mut Mesh, key: RouteKey) {
        // The ordinary route is there to fall back on.
        if let Some(node) = mesh.routes.tagged(key.node) {
            mesh.want(node);
        }
        let lost = self.bindings.get(&key).is_some_and(|known| known.installed.is_some());
        if !self.policy_used(mesh, key) || (lost && !self.releases.take(mesh.ctx.now)) {
            return mesh.ctx.command(Command::Reject(Want::Route(key)));
        }
        let Some(binding) = self.bindings.get_mut(&key) else { return };
        (binding.holding, binding.installed) = (true, None);
        if let Some((policy, state)) = self.table.get_mut(&key.class) {
            state.rejected_packets += u64::from(policy.reject && binding.nothing_fits);
        }
        self.apply_binding(mesh, key);
    }

    pub(super) fn search_for(&mut self, mesh: &mut Mesh, key: RouteKey, effort: Effort) {
        let Some((policy, binding)) = self.bound(key) else { return };
        let (target, rule) = (binding.target, policy.rule.clone());
        if self.open_rule_search(mesh, target, &rule, effort).is_none() {
            self.search_progressed(mesh, target, &rule, Progress::Ended);
        }
    }

    pub(super) fn bound(&self, key: RouteKey) -> Option<(&Policy, &Binding)> {
        Some((&self.table.get(&key.class)?.0, self.bindings.get(&key)?))
    }

    pub(super) fn search_progressed(
        &mut self,
        mesh: &mut Mesh,
        target: IpAddr,
        rule: &Rule,
        progress: Progress,
    ) {
        for key in self.binding_keys() {
            let concerned = |(policy, binding): &(&Policy, &Binding)| {
                binding.target == target && policy.rule == *rule
            };
            let Some((policy, binding)) = self.bound(key).filter(concerned) else { continue };
            let reachable = mesh.routes.tagged(key.node).and_then(|it| mesh.routes.active(it));
            let gives_up = match reachable {
                // Falling back is cheap to undo, so it does not wait for the last query.
                Some(_) => {
                    progress == Progress::Ended || progress == Progress::Slow && !policy.reject
                }
                // After a restart, the kernel's route works before this daemon's links do.
                None => progress == Progress::Ended && !mesh.routes.is_leftover(key),
            };
            let lacks = binding.fitting(rule).is_none() && !binding.nothing_fits;
            if !self.reconsider(mesh, key, "a search found it") && lacks && gives_up {
                self.declare_nothing_fits(mesh, key);
            }
        }
    }

    /// Takes the best cached route, unless the present one is as good. Returns whether it did.
    pub(super) fn reconsider(
        &mut self,
        mesh: &mut Mesh,
        key: RouteKey,
        reason: impl Display,
    ) -> bool {
        let Some((policy, binding)) = self.bound(key) else { return false };
        let (rule, cached) = (&policy.rule, self.cached(binding.target, &policy.rule));
        let arrives = |route: &&Measured| route.path.last().tag() == key.node;
        let Some(best) = pick(policy, cached).filter(arrives) else { return false };
        let stays = binding.fitting(rule).is_some_and(|present| {
            let better = is_preferred(policy, best)
                || rule.beats(&best.tallies, &present.tallies, HYSTERESIS);
            present.path.same_links(&best.path) || is_preferred(policy, present) || !better
        });
        if stays {
            return false;
        }
        let lapse = binding.route.as_ref().filter(|_| binding.fitting(rule).is_none());
        let reason = match lapse {
            Some(old) => format!("on the old route {}", rule.breaches(&old.tallies)),
            None => reason.to_string(),
        };
        let (best, now) = (best.clone(), mesh.ctx.now);
        self.policy_event(
            mesh,
            EventKind::PolicyRoute,
            key,
            format_args!("{reason}; now {}", best.path),
        );
        if let Some(binding) = self.bindings.get_mut(&key) {
            (binding.taken, binding.route) = (Some((now, best.clone())), Some(best));
            binding.nothing_fits = false;
        }
        self.apply_binding(mesh, key);
        true
    }

    fn declare_nothing_fits(&mut self, mesh: &mut Mesh, key: RouteKey) {
        let Some((policy, state)) = self.table.get_mut(&key.class) else { return };
        let Some(binding) = self.bindings.get_mut(&key) else { return };
        binding.nothing_fits = true;
        let (kind, counter, count, outcome) = match policy.reject {
            true => (
                EventKind::PolicyReject,
                Counter::PolicyRejections,
                &mut state.rejections,
                "is rejected",
            ),
            false => (
                EventKind::PolicyFallback,
                Counter::PolicyFallbacks,
                &mut state.fallbacks,
                "takes the best route",
            ),
        };
        *count += 1;
        mesh.ctx.count(counter);
        let lapse = binding.route.take().map(|old| policy.rule.breaches(&old.tallies));
        let lapse = lapse.map(|lapse| format!("on the old route {lapse}; ")).unwrap_or_default();
        let reason = format!("{lapse}no route fits `{}`, so its traffic {outcome}", policy.rule);
        self.policy_event(mesh, kind, key, reason);
        self.apply_binding(mesh, key);
    }

    fn policy_event(
        &mut self,
        mesh: &mut Mesh,
        kind: EventKind,
        key: RouteKey,
        reason: impl Display,
    ) {
        let Some((policy, binding)) = self.bound(key) else { return };
        let (target, reason) = (binding.target, format!("policy {}: {reason}", policy.name));
        mesh.ctx.event(kind, target, reason);
    }

    /// The path that a binding's packets should take now.
    fn path_for<'a>(&'a self, mesh: &'a Mesh, key: RouteKey) -> Option<(&'a Path, Capabilities)> {
        let (policy, binding) = self.bound(key)?;
        if policy.reject {
            return binding.fitting(&policy.rule).map(|route| (&route.path, route.shared));
        }
        let flowing = binding.nothing_fits || binding.installed.is_some();
        let ordinary = || {
            let route = mesh.routes.get(mesh.routes.tagged(key.node)?)?.candidates.first()?;
            Some((&route.path, route.shared))
        };
        binding
            .route
            .as_ref()
            .map(|route| (&route.path, route.shared))
            .or_else(|| ordinary().filter(|_| flowing))
    }

    /// Brings the forwarding plane and the held packets into line with a binding.
    pub(super) fn apply_binding(&mut self, mesh: &mut Mesh, key: RouteKey) {
        let threshold = mesh.ctx.settings.preemptive.threshold();
        let entry = self.path_for(mesh, key).map(|(path, shared)| (path.entry(threshold), shared));
        let Some(binding) = self.bindings.get_mut(&key) else { return };
        let decided = entry.is_some() || binding.nothing_fits;
        if (decided && mesh.routes.adopt_leftover(key)) || entry != binding.installed {
            (binding.installed, binding.armed) = (entry.clone(), true);
            mesh.ctx.write_route(key, entry);
        }
        if decided && std::mem::take(&mut binding.holding) {
            let answer =
                if binding.installed.is_some() { Command::Release } else { Command::Reject };
            mesh.ctx.command(answer(Want::Route(key)));
        }
    }

    /// Traffic that has fallen back follows the ordinary route as that changes.
    pub fn ordinary_route_changed(&mut self, mesh: &mut Mesh, node: NodeId) {
        let of_node = |class| RouteKey { node: node.tag(), class: Class(class) };
        let keys = self.bindings.range(of_node(0)..=of_node(u8::MAX)).map(|(key, _)| *key);
        for key in keys.collect::<Vec<_>>() {
            self.apply_binding(mesh, key);
        }
    }

    pub(super) fn unbind(&mut self, mesh: &mut Mesh, key: RouteKey) {
        let Some(binding) = self.bindings.remove(&key) else { return };
        if binding.installed.is_some() {
            mesh.ctx.write(Write::RemoveRoute(key));
        }
        if binding.holding {
            mesh.ctx.command(Command::Release(Want::Route(key)));
        }
    }

    pub fn policy_state(&self, class: Class) -> PolicyState {
        let bindings = self.bindings.iter().filter(|(key, _)| key.class == class);
        let unfit = bindings.clone().filter(|(_, binding)| binding.nothing_fits).count();
        let state = self.table.get(&class).map(|(_, state)| state.clone());
        PolicyState { destinations: bindings.count(), unfit, ..state.unwrap_or_default() }
    }

    /// Each binding's policy and path, and whether it is in use.
    pub fn routes<'a>(&'a self, mesh: &'a Mesh) -> impl Iterator<Item = (&'a str, &'a Path, bool)> {
        self.bindings.keys().filter_map(|key| {
            let ((policy, binding), (path, _)) = (self.bound(*key)?, self.path_for(mesh, *key)?);
            Some((policy.name.as_str(), path, binding.is_in_use(mesh.ctx.now)))
        })
    }
}
