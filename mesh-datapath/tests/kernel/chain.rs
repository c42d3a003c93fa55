//! Nodes in a row, joined by veths, with routes between the two ends.

use std::net::{IpAddr, UdpSocket};

use mesh_datapath::{Input, Mode};
use mesh_proto::io::{LinkEntry, Write};

use crate::node::{Node, label, mac, received, run, wait_for};

pub const UDP_PORT: u16 = 4000;

pub struct Chain {
    /// Node `n` is at index `n - 1`.
    pub nodes: Vec<Node>,
}

impl Chain {
    /// A chain with one link for each MTU. Node `n`'s interface to node `m` is `to<m>`.
    pub fn new(mode: Mode, mtus: &[u16]) -> Self {
        let count = mtus.len() as u8 + 1;
        let mut chain = Self { nodes: (1..=count).map(|number| Node::new(number, mode)).collect() };
        for (left, &mtu) in (1..).zip(mtus) {
            chain.join(left, left + 1, mtu);
        }
        // Only now can each end of a veth see that the other takes XDP frames.
        for node in &mut chain.nodes {
            assert_eq!(node.datapath().maintain(), [""; 0]);
        }
        let mtu = *mtus.iter().min().unwrap();
        chain.node(1).learn(&Vec::from_iter(2..=count), mtu);
        chain.node(count).learn(&Vec::from_iter((1..count).rev()), mtu);
        chain
    }

    fn join(&mut self, a: u8, b: u8, mtu: u16) {
        let far = self.node(b).namespace_path();
        self.node(a).enter();
        run(&format!("ip link add to{b} type veth peer name to{a} netns {far}"));
        for (this, peer) in [(a, b), (b, a)] {
            let (node, name) = (self.node(this), format!("to{peer}"));
            node.enter();
            run(&format!(
                "ip link set {name} address {} mtu {mtu} addrgenmode none",
                mac(this, peer)
            ));
            run(&format!("ip link set {name} up"));
            let port = node.set_port(&name, true);
            node.write(Write::SetLink(LinkEntry { mtu, ..node.link(peer, port) }));
        }
        for (this, peer) in [(a, b), (b, a)] {
            self.node(this).enter();
            wait_for(|| run(&format!("ip link show to{peer}")).contains("state UP").then_some(()));
        }
    }

    pub fn node(&mut self, number: u8) -> &mut Node {
        &mut self.nodes[usize::from(number) - 1]
    }

    /// The packets that have crossed a link, once both its ends agree on them and on their bytes.
    pub fn agreed_packets(&mut self, from: u8, to: u8) -> u64 {
        wait_for(|| {
            let sent = self.node(from).datapath().counters(label(from, to)).unwrap();
            let got = self.node(to).datapath().counters(label(to, from)).unwrap();
            ((sent.tx_packets, sent.tx_bytes) == (got.rx_packets, got.rx_bytes))
                .then_some(got.rx_packets)
        })
    }

    /// What a node's interface to `peer` has received, where a GSO packet counts as one.
    pub fn frames(&mut self, number: u8, peer: u8) -> u64 {
        self.node(number).enter();
        received(&format!("to{peer}"))
    }

    /// Lets every node's slow path work until `attempt` gives something.
    #[track_caller]
    pub fn pump<T>(&mut self, mut attempt: impl FnMut() -> Option<T>) -> T {
        wait_for(|| {
            self.nodes.iter_mut().for_each(|node| drop(node.inputs()));
            attempt()
        })
    }

    /// The next input of a node that is not a sighting.
    #[track_caller]
    pub fn next_input(&mut self, number: u8) -> Input {
        let datapath = self.node(number).datapath();
        wait_for(|| datapath.try_recv().filter(|input| !matches!(input, Input::Sighting(_))))
    }

    /// A socket on a node that never blocks.
    pub fn udp(&mut self, number: u8, address: IpAddr) -> UdpSocket {
        self.node(number).enter();
        // An IPv6 address gets its local route a moment after it is added.
        wait_for(|| run(&format!("ip route get {address}")).starts_with("local").then_some(()));
        // A child that another test has just forked can keep a closed socket's port for a moment.
        let socket = wait_for(|| UdpSocket::bind((address, UDP_PORT)).ok());
        socket.set_nonblocking(true).unwrap();
        socket
    }

    /// The next datagram on a socket, or its error.
    #[track_caller]
    pub fn receive(&mut self, socket: &UdpSocket) -> std::io::Result<Vec<u8>> {
        let mut buffer = vec![0; 1 << 16];
        self.pump(|| match socket.recv(&mut buffer) {
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => None,
            result => Some(result.map(|len| buffer[..len].to_vec())),
        })
    }
}

/// Bytes in which a misplaced piece shows.
pub fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8).collect()
}
