//! Ports, and the hellos by which neighbours find and measure each other.

use std::time::Duration;

use crate::bucket::Bucket;
use crate::context::{Timer, millis};
use crate::event::Counter;
use crate::io::Port;
use crate::wire::{Beacon, Heard, Hello};
use crate::{Mac, Node, PortId, Time};

/// The time between hellos just after a change.
const FAST_INTERVAL: Duration = millis(100);
/// How many fast hellos introduce a node to a new neighbour.
const INTRODUCTION: u32 = 12;
/// The time between beacons while a neighbour asks for them and their budget lasts.
const BEACON_INTERVAL: Duration = millis(66);
/// Above this many neighbours on a port, hellos slow down in proportion.
const CROWD: usize = 12;
/// The most neighbours in one hello, which keeps it below 1,200 bytes.
const MAX_LISTED: usize = 48;

pub(crate) struct PortState {
    pub port: Port,
    sequence: u16,
    /// Where the last hello began in a crowd that is listed in turns.
    turn: usize,
    fast_left: u32,
    /// Keeps unending change from making hellos fast for good.
    fast_budget: Bucket,
    /// Enough for one whole estimate. Links that never settle get only a trickle after that.
    beacon_budget: Bucket,
    last_sent: Time,
}

impl Node {
    /// Adds a mesh interface, or says that it has changed.
    pub fn set_port(&mut self, now: Time, id: PortId, port: Port) {
        self.advance(now);
        let introduce = match self.ports.get_mut(&id) {
            Some(state) => {
                let old = std::mem::replace(&mut state.port, port.clone());
                self.rename_drains(&old.name, &port.name);
                (old.mac, old.mtu, old.carrier) != (port.mac, port.mtu, port.carrier)
            }
            None => {
                let fast_budget = Bucket::new(1, 5 * INTRODUCTION);
                let state = PortState {
                    port,
                    sequence: 0,
                    turn: 0,
                    fast_left: 0,
                    fast_budget,
                    beacon_budget: Bucket::new(2, 1000),
                    last_sent: Time::NEVER,
                };
                self.ports.insert(id, state);
                true
            }
        };
        if introduce {
            self.hurry_hellos(id, INTRODUCTION);
        }
        for label in self.links.on_port(id) {
            self.review_link(label);
        }
    }

    /// Says that a mesh interface is gone.
    pub fn remove_port(&mut self, now: Time, id: PortId) {
        self.advance(now);
        for label in self.links.on_port(id) {
            self.break_link(label, "its interface is gone");
            self.forget_link(label);
        }
        self.ports.remove(&id);
    }

    /// A sender has proved a new session: it is new here, or has restarted.
    pub(crate) fn greet(&mut self, port: PortId, mac: Mac) {
        if let Some(link) = self.links.find(port, mac).and_then(|label| self.links.get_mut(label)) {
            link.peer_restarted();
        }
        self.hurry_hellos(port, INTRODUCTION);
    }

    /// Sends the next `count` hellos on `port` soon, because neighbours should hear of a change.
    pub(crate) fn hurry_hellos(&mut self, port: PortId, count: u32) {
        let gap = self.crowded(port, FAST_INTERVAL.min(self.ctx.settings.links.hello_interval));
        let Some(state) = self.ports.get_mut(&port) else { return };
        state.fast_left = state.fast_left.max(count);
        let soon = self.ctx.now + self.ctx.jitter(gap, 0.0, 0.3);
        let deadline = soon.max(state.last_sent + gap).max(state.fast_budget.ready_at());
        self.ctx.wake_by(Timer::Hello(port), deadline);
    }

    fn crowded(&self, port: PortId, interval: Duration) -> Duration {
        interval.mul_f64((self.links.on_port(port).len() as f64 / CROWD as f64).max(1.0))
    }

    pub(crate) fn send_hello(&mut self, id: PortId) {
        let interval = self.crowded(id, self.ctx.settings.links.hello_interval);
        let choices = self.digest();
        let Some(state) = self.ports.get_mut(&id).filter(|state| state.port.carrier) else {
            return;
        };
        let now = self.ctx.now;
        (state.sequence, state.last_sent) = (state.sequence.wrapping_add(1), now);
        if state.fast_left > 0 {
            state.fast_budget.take(now);
            state.fast_left -= 1;
        }
        let links = self.links.iter().filter(|link| link.port == id);
        let mut heard: Vec<Heard> = links.map(|link| link.heard(now, &state.port)).collect();
        if heard.len() > MAX_LISTED {
            state.turn = (state.turn + MAX_LISTED) % heard.len();
            heard.rotate_left(state.turn);
            heard.truncate(MAX_LISTED);
        }
        let hello = Hello {
            node: self.ctx.id,
            sequence: state.sequence,
            interval_ms: interval.as_millis() as u32,
            mtu: state.port.mtu,
            heard,
            choices,
        };
        let fast_left = state.fast_left;
        self.ctx.count(Counter::HellosSent);
        self.transmit(id, Mac::BROADCAST, &hello.into());
        let gap = self.ctx.jitter(interval, 0.8, 1.2);
        self.ctx.wake_within(Timer::Hello(id), gap);
        if fast_left > 0 {
            self.hurry_hellos(id, fast_left);
        }
        self.plan_beacon(id);
    }

    fn plan_beacon(&mut self, port: PortId) {
        let Some(ready) = self.ports.get(&port).map(|it| it.beacon_budget.ready_at()) else {
            return;
        };
        if self.links.iter().any(|link| link.port == port && link.wants_beacons(&self.ctx)) {
            let gap = self.crowded(port, BEACON_INTERVAL);
            let due = self.ctx.now.max(ready) + self.ctx.jitter(gap, 0.8, 1.2);
            self.ctx.wake_by(Timer::Beacon(port), due);
        }
    }

    pub(crate) fn send_beacon(&mut self, port: PortId) {
        if let Some(state) = self.ports.get_mut(&port).filter(|state| state.port.carrier) {
            state.sequence = state.sequence.wrapping_add(1);
            state.beacon_budget.take(self.ctx.now);
            let beacon = Beacon { sequence: state.sequence };
            self.transmit(port, Mac::BROADCAST, &beacon.into());
            self.plan_beacon(port);
        }
    }

    pub(crate) fn handle_hello(&mut self, port: PortId, from: Mac, hello: &Hello) {
        if hello.node == self.ctx.id {
            return self.duplicate_found(hello.node.0);
        }
        let Some(own_mac) = self.ports.get(&port).map(|state| state.port.mac) else { return };
        let Some(label) = self.link_for(port, from, hello.node) else { return };
        let Some(link) = self.links.get_mut(label) else { return };
        let about_us = hello.heard.iter().find(|heard| heard.mac == own_mac.0);
        link.hear_hello(&self.ctx, hello, about_us, hello.heard.len() < MAX_LISTED);
        self.review_link(label);
        if self.links.usable(label).is_some() {
            self.catch_up(label, &hello.choices);
            self.rescue(label, &hello.choices);
        }
    }
}
