//! Frames for test runs, and the node that they are run on.

use std::net::{IpAddr, SocketAddr};

use etherparse::{IpHeaders, PacketBuilder, PacketBuilderStep};
use mesh_common::ETHERTYPE_DATA;
use mesh_common::header::{DataHeader, Kind, UNIT, header_len};
use mesh_common::upcall::{Ticket, mark};
use mesh_datapath::{Input, Mode, Program, TestRun};
use mesh_proto::io::{LinkEntry, Sighting, Write};
use mesh_proto::{LinkLabel, Mac};
use zerocopy::{FromBytes, IntoBytes};

use crate::node::{MESH_MAC, Node, label, mac, run, tag};

pub const TC_NEXT_FILTER: i32 = -1;
pub const TC_OK: i32 = 0;
pub const TC_SHOT: i32 = 2;

pub const TC_REDIRECT: i32 = 7;
pub const XDP_PASS: i32 = 2;
pub const XDP_REDIRECT: i32 = 4;

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const ACK: u8 = 0x10;

/// The node under test.
pub const US: u8 = 2;

/// Node 2. Its link to node 1 is on `lo`, where test runs come in. Its links to nodes 3 and 4 are
/// on `fast`, which takes frames from XDP, and on `slow`, which does not.
pub fn subject() -> Node {
    let mut node = Node::new(US, Mode::Xdp);
    run(&format!("ip link set lo address {}", mac(US, 1)));
    for name in ["fast", "slow"] {
        run(&format!("ip link add {name} type veth peer name {name}-peer"));
        run(&format!("ip link set {name} up"));
        run(&format!("ip link set {name}-peer up"));
    }
    run("ethtool -K fast-peer gro on");
    for (peer, name) in [(1, "lo"), (3, "fast"), (4, "slow")] {
        let port = node.set_port(name, true);
        node.write(Write::SetLink(node.link(peer, port)));
    }
    node
}

impl Node {
    pub fn test_run(&mut self, program: Program, frame: &[u8]) -> TestRun {
        self.datapath().test_run(program, frame, 0).unwrap()
    }

    /// Sends an IP packet into `mesh0`.
    pub fn encapsulate(&mut self, packet: &[u8]) -> TestRun {
        self.test_run(Program::Encapsulate, &on_mesh0(packet))
    }

    /// Writes its link to `peer` again, with a change.
    pub fn change_link(&mut self, peer: u8, change: impl FnOnce(&mut LinkEntry)) {
        let mut links = self.datapath().restored().unwrap().links.into_iter();
        let mut link = links.find(|link| link.label == label(US, peer)).unwrap();
        change(&mut link);
        self.write(Write::SetLink(link));
    }

    pub fn sightings(&mut self) -> Vec<Sighting> {
        let inputs = self.inputs().into_iter();
        inputs.filter_map(|it| if let Input::Sighting(it) = it { Some(it) } else { None }).collect()
    }
}

/// A data frame.
#[derive(Clone, Debug, PartialEq)]
pub struct Data {
    pub to: Mac,
    pub from: Mac,
    pub header: DataHeader,
    pub slots: Vec<LinkLabel>,
    pub options: Vec<u8>,
    pub payload: Vec<u8>,
}

impl Data {
    /// A frame that follows `path`, as it is while it crosses link `index`.
    pub fn crossing(kind: Kind, path: &[u8], index: usize, payload: &[u8]) -> Self {
        let hops = path.len() - 1;
        let (from, to) = (path[index], path[index + 1]);
        let slot = |link: usize| match path.get(link + 2) {
            _ if link < index => label(path[link + 1], path[link]),
            Some(&next) => label(path[link + 1], next),
            None => LinkLabel::NONE,
        };
        let header =
            DataHeader::new(kind, hops as u8, label(to, from), tag(path[0]), tag(path[hops]));
        Self {
            to: mac(to, from),
            from: mac(from, to),
            header: DataHeader { index: index as u8, ..header },
            slots: (0..hops).map(slot).collect(),
            options: Vec::new(),
            payload: payload.into(),
        }
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub fn with_options(self, options: &[u8]) -> Self {
        self.with(|it| {
            (it.header.option_units, it.options) = ((options.len() / UNIT) as u8, options.into())
        })
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut header = self.header.as_bytes().to_vec();
        header.extend(self.slots.iter().flat_map(|slot| slot.0.to_be_bytes()));
        header.resize(header_len(self.slots.len()), 0);
        ethernet(
            self.to,
            self.from,
            ETHERTYPE_DATA,
            &[header, self.options.clone(), self.payload.clone()].concat(),
        )
    }

    /// The frame that a run sent out of a link.
    #[track_caller]
    pub fn sent_by(run: &TestRun) -> Self {
        assert_eq!((run.verdict, ticket(run)), (TC_REDIRECT, None));
        let (ethernet, rest) = run.frame.split_at(14);
        let (header, route) = DataHeader::read_from_prefix(rest).unwrap();
        let slots = route.chunks(2).take(header.hops.into());
        Self {
            to: Mac(ethernet[..6].try_into().unwrap()),
            from: Mac(ethernet[6..12].try_into().unwrap()),
            header,
            slots: slots.map(|slot| LinkLabel(u16::from_be_bytes([slot[0], slot[1]]))).collect(),
            options: rest[header_len(header.hops.into())..header.total_len()].into(),
            payload: rest[header.total_len()..].into(),
        }
    }
}

/// The ticket with which a run sent its packet to the daemon or the cutter, if it did.
pub fn ticket(run: &TestRun) -> Option<Ticket> {
    let ticket = Ticket::read_from_prefix(&run.frame).unwrap().0;
    (run.mark == mark::SLOW_PATH || ticket.cause == Ticket::RETURNED).then_some(ticket)
}

pub fn ethernet(to: Mac, from: Mac, ethertype: u16, payload: &[u8]) -> Vec<u8> {
    [&to.0[..], &from.0, &ethertype.to_be_bytes(), payload].concat()
}

pub fn on_mesh0(packet: &[u8]) -> Vec<u8> {
    ethernet(MESH_MAC, MESH_MAC, if packet[0] >> 4 == 6 { 0x86DD } else { 0x0800 }, packet)
}

pub fn kind_of(packet: &[u8]) -> Kind {
    if packet[0] >> 4 == 6 { Kind::Ipv6 } else { Kind::Ipv4 }
}

pub fn ip(from: IpAddr, to: IpAddr) -> PacketBuilderStep<IpHeaders> {
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), 64),
        _ => panic!("{from} and {to} are of different families"),
    }
}

pub fn udp(from: impl Into<SocketAddr>, to: impl Into<SocketAddr>, len: usize) -> Vec<u8> {
    let (from, to, mut packet) = (from.into(), to.into(), Vec::new());
    ip(from.ip(), to.ip()).udp(from.port(), to.port()).write(&mut packet, &vec![7; len]).unwrap();
    packet
}

pub fn tcp(
    from: impl Into<SocketAddr>,
    to: impl Into<SocketAddr>,
    flags: u8,
    options: &[u8],
) -> Vec<u8> {
    let (from, to, mut packet) = (from.into(), to.into(), Vec::new());
    let mut header = etherparse::TcpHeader::new(from.port(), to.port(), 1, 1000);
    [header.fin, header.syn, header.rst, header.ack] =
        [FIN, SYN, RST, ACK].map(|bit| flags & bit != 0);
    header.set_options_raw(options).unwrap();
    ip(from.ip(), to.ip()).tcp_header(header).write(&mut packet, &[]).unwrap();
    packet
}

/// The TCP option that offers a segment size.
pub fn mss(size: u16) -> [u8; 4] {
    let [high, low] = size.to_be_bytes();
    [2, 4, high, low]
}

/// Sets a packet's DSCP, with no regard to IPv4's checksum.
pub fn with_dscp(mut packet: Vec<u8>, dscp: u8) -> Vec<u8> {
    match kind_of(&packet) {
        Kind::Ipv6 => (packet[0], packet[1]) = (0x60 | dscp >> 2, dscp << 6),
        _ => packet[1] = dscp << 2,
    }
    packet
}

/// Makes a packet pass for the first or the second fragment of packet `id`.
pub fn fragment(mut packet: Vec<u8>, id: u16, is_first: bool) -> Vec<u8> {
    let [high, low] = id.to_be_bytes();
    if kind_of(&packet) == Kind::Ipv4 {
        packet[4..8].copy_from_slice(&if is_first {
            [high, low, 0x20, 0]
        } else {
            [high, low, 0, 1]
        });
    } else {
        let header = [packet[6], 0, 0, if is_first { 1 } else { 8 }, 0, 0, high, low];
        packet[6] = 44;
        packet.splice(40..40, header);
    }
    packet
}
