//! Turns what is known of a link into its state, its map entry, and news for routing.

use std::fmt::Display;

use mesh_common::LinkLabel;

use crate::Node;
use crate::context::Timer;
use crate::event::EventKind;
use crate::io::Write;
use crate::path::Hop;
use crate::view::LinkState;
use crate::wire::Trouble;

/// How many hellos carry a change of state, since any one may be lost.
const REPEATS: u32 = 2;

impl Node {
    /// The link as events name it.
    pub(crate) fn link_subject(&self, label: LinkLabel) -> String {
        let Some(link) = self.links.get(label) else { return String::new() };
        match self.ports.get(&link.port) {
            Some(state) => format!("{} on {}", link.neighbor, state.port.name),
            None => link.neighbor.to_string(),
        }
    }

    pub(crate) fn link_event(&mut self, kind: EventKind, label: LinkLabel, reason: impl Display) {
        self.ctx.event(kind, self.link_subject(label), reason);
    }

    pub(crate) fn break_link(&mut self, label: LinkLabel, reason: impl Display) {
        let Some(link) = self.links.get_mut(label).filter(|link| !link.hold.down) else { return };
        link.hold.broke(self.ctx.now);
        link.traffic.write_off(link.failures.lost_echoes);
        let port = link.port;
        self.link_event(EventKind::LinkBroken, label, reason);
        self.hurry_hellos(port, REPEATS);
        self.review_link(label);
    }

    pub(crate) fn review_links(&mut self) {
        for label in self.links.iter().map(|link| link.label).collect::<Vec<_>>() {
            self.review_link(label);
        }
    }

    /// Brings everything that depends on a link up to date. It follows any change to the link.
    pub(crate) fn review_link(&mut self, label: LinkLabel) {
        let Some(link) = self.links.get_mut(label) else { return };
        let Some(port) = self.ports.get(&link.port).map(|state| &state.port) else { return };
        if !port.carrier && !link.hold.down {
            return self.break_link(label, "the carrier is lost");
        }
        link.drained =
            self.drains.iter().any(|it| it.neighbor == link.neighbor && it.interface == port.name);
        link.signal.expire(self.ctx.now);
        link.signal.confirm(self.ctx.settings.preemptive.threshold());
        let (old_state, old_hop, was_weak) = (link.state, link.hop, link.was_weak);
        (link.state, link.was_weak) = (link.judge(), link.signal.is_weak());
        link.hop = link.measure(&self.ctx, port);
        let entry = link.entry(port);
        if link.written.as_ref() != Some(&entry) {
            link.written = Some(entry.clone());
            self.ctx.write(Write::SetLink(entry));
        }
        let due = link.next_due(&self.ctx, port);
        self.ctx.wake_by(Timer::Link(label), due);
        let (state, hop, weak) = (link.state, link.hop, link.was_weak);
        if state != old_state {
            self.state_changed(label, old_state, state);
        }
        if weak != was_weak {
            self.weakness_changed(label, weak);
        }
        self.hop_changed(label, old_hop, hop);
    }

    fn state_changed(&mut self, label: LinkLabel, old: LinkState, new: LinkState) {
        let Some(link) = self.links.get_mut(label) else { return };
        let port = link.port;
        // A receipt from a link that is still quiet gives the neighbour an exact start for its sums.
        let receipt = (old == LinkState::Pending).then(|| link.traffic.receipt(self.ctx.now));
        let news = match (old, new) {
            (_, LinkState::Pending) => None,
            (_, LinkState::Down) if link.hold.down => None,
            (_, LinkState::Down) if link.is_one_way() => {
                Some((EventKind::LinkBroken, "the neighbour does not hear us"))
            }
            (_, LinkState::Down) => {
                Some((EventKind::LinkBroken, "the neighbour declared it broken"))
            }
            (_, LinkState::Drained) if link.drained => {
                Some((EventKind::LinkDrained, "the operator drained it"))
            }
            (_, LinkState::Drained) => {
                Some((EventKind::LinkDrained, "it was drained at the other end"))
            }
            (LinkState::Drained, _) => Some((EventKind::LinkUndrained, "it is no longer drained")),
            (LinkState::Down, _) => {
                Some((EventKind::LinkUp, "it works again and has proved stable"))
            }
            _ => Some((EventKind::LinkUp, "hellos pass both ways")),
        };
        if let Some((kind, reason)) = news {
            self.link_event(kind, label, reason);
        }
        if let Some(receipt) = receipt {
            self.send(label, receipt);
        }
        self.hurry_hellos(port, REPEATS);
    }

    fn weakness_changed(&mut self, label: LinkLabel, weak: bool) {
        let Some(link) = self.links.get(label) else { return };
        let (port, dbm) = (link.port, link.signal.latest().unwrap_or_default());
        if weak {
            let reason =
                format_args!("its signal, now {dbm} dBm, is confirmed to be fading or weak");
            self.link_event(EventKind::LinkWeak, label, reason);
        }
        self.hurry_hellos(port, REPEATS);
    }

    /// Tells this node's own routes what a notice would tell another source.
    fn hop_changed(&mut self, label: LinkLabel, old: Option<Hop>, new: Option<Hop>) {
        let threshold = self.ctx.settings.preemptive.threshold();
        let weak = |hop: Hop| hop.signal < threshold;
        let trouble = match (old, new) {
            (None, None) => return,
            (Some(_), None) => Trouble::Broken,
            (None, Some(_)) => {
                self.schedule_first_claim();
                Trouble::Over
            }
            (Some(old), Some(new)) if new.drained && !old.drained => Trouble::Drained,
            (Some(old), Some(new)) if weak(new) && !weak(old) => Trouble::Weak(new.signal),
            (Some(old), Some(new)) if (old.drained, weak(old)) != (new.drained, weak(new)) => {
                Trouble::Over
            }
            (Some(old), Some(new)) if old.mtu != new.mtu => Trouble::Mtu(new.mtu),
            _ => return,
        };
        self.own_link_trouble(label, trouble);
    }
}
