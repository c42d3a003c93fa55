//! What can be done to a running network.

use ipnet::IpNet;
use mesh_proto::event::Counter;
use mesh_proto::{Drain, Uplink};
use strum::IntoEnumIterator;

use crate::channel::Edge;
use crate::{Forwarding, Quality, Sim};

impl Sim {
    fn edges_between(&mut self, from: &str, to: &str, mut change: impl FnMut(&mut Edge)) {
        let (from, to) = (self.index(from), self.index(to));
        for &port in &self.channel.ports_of[from] {
            let edges = self.channel.ports[port].edges.iter_mut();
            edges.filter(|edge| self.channel.ports_of[to].contains(&edge.to)).for_each(&mut change);
        }
        self.rejudge();
    }

    /// Silences every link between two nodes. Their carriers stay up.
    pub fn cut(&mut self, a: &str, b: &str) {
        self.edges_between(a, b, |edge| edge.cut = true);
        self.edges_between(b, a, |edge| edge.cut = true);
    }

    pub fn heal(&mut self, a: &str, b: &str) {
        self.edges_between(a, b, |edge| edge.cut = false);
        self.edges_between(b, a, |edge| edge.cut = false);
    }

    /// Changes the links from one node to another, in that direction only.
    pub fn change_one_way(&mut self, from: &str, to: &str, change: impl Fn(&mut Quality)) {
        self.edges_between(from, to, |edge| change(&mut edge.quality));
    }

    /// Changes the links between two nodes, in both directions.
    pub fn change_link(&mut self, a: &str, b: &str, change: impl Fn(&mut Quality)) {
        self.change_one_way(a, b, &change);
        self.change_one_way(b, a, &change);
    }

    /// Drains or undrains a node's links to a neighbour.
    pub fn drain(&mut self, name: &str, neighbor: &str, drained: bool) {
        let neighbor = self.id(neighbor);
        for link in self.node(name).neighbors().into_iter().filter(|it| it.address == neighbor) {
            let link = Drain { interface: link.interface, neighbor };
            self.with_node(name, |node, now| node.drain(now, link, drained));
        }
    }

    /// Takes a port from its daemon and gives it back, as when Wi-Fi is reloaded.
    pub fn remake_port(&mut self, name: &str, number: u8) {
        let index = self.channel.ports_of[self.index(name)][usize::from(number)];
        let (id, port) = (self.channel.ports[index].id, self.channel.ports[index].port.clone());
        self.with_node(name, |node, now| node.remove_port(now, id));
        self.with_node(name, |node, now| node.set_port(now, id, port));
    }

    /// Gives a node a working uplink, or takes it away.
    pub fn set_uplink(&mut self, name: &str, uplink: Option<Uplink>) {
        let index = self.index(name);
        self.hosts[index].member.uplink = uplink.clone();
        self.rejudge();
        self.with_node(name, |node, now| node.set_uplink(now, uplink));
    }

    /// Replaces the networks that a node announces.
    pub fn announce(&mut self, name: &str, networks: Vec<IpNet>) {
        let index = self.index(name);
        self.hosts[index].announced = Some(networks.clone());
        self.with_node(name, |node, now| node.set_announced(now, networks));
    }

    /// Replaces the networks that it imports.
    pub fn import(&mut self, name: &str, networks: Vec<IpNet>) {
        let index = self.index(name);
        self.hosts[index].imported = networks.clone();
        self.with_node(name, |node, now| node.set_imported(now, networks));
    }

    /// Stops a node's daemon. Its kernel keeps forwarding.
    pub fn stop(&mut self, name: &str) {
        let index = self.index(name);
        self.hosts[index].running = false;
    }

    /// Lets a stopped daemon run on with its old state, as after SIGCONT.
    pub fn resume(&mut self, name: &str) {
        let index = self.index(name);
        self.hosts[index].running = self.hosts[index].powered;
        self.settle(index);
    }

    /// Starts a new daemon, which finds the old one's forwarding tables and saved ranking.
    pub fn restart(&mut self, name: &str) {
        let index = self.index(name);
        if !self.hosts[index].powered {
            return self.reboot(name);
        }
        let (now, ranking) = (self.now(), self.hosts[index].node.saved_ranking());
        self.replace_daemon(index);
        let host = &mut self.hosts[index];
        host.node.restore(now, host.forwarding.contents());
        host.node.load_ranking(now, ranking);
        self.introduce(index);
    }

    /// Takes a node off the air. All its state is lost.
    pub fn power_off(&mut self, name: &str) {
        self.set_power(self.index(name), false);
    }

    /// Boots a node with no state, whether it was on or off.
    pub fn reboot(&mut self, name: &str) {
        let index = self.index(name);
        self.set_power(index, true);
        self.replace_daemon(index);
        self.introduce(index);
    }

    fn set_power(&mut self, index: usize, on: bool) {
        let host = &mut self.hosts[index];
        (host.powered, host.running, host.forwarding) = (on, false, Forwarding::default());
        for &port in &self.channel.ports_of[index] {
            self.channel.ports[port].powered = on;
        }
        self.rejudge();
    }

    fn replace_daemon(&mut self, index: usize) {
        let node = self.new_node(&self.hosts[index].member.clone());
        let host = &mut self.hosts[index];
        for counter in Counter::iter() {
            self.earlier_counts[counter as usize] += host.node.count(counter);
        }
        (host.node, host.running) = (node, true);
        host.held.clear();
    }
}
