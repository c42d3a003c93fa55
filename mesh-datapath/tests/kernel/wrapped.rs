//! The format inside an IPv6 header: its bytes, its verdicts, and when the short one stands in.

use std::net::IpAddr;

use aya::maps::{Array, Map, MapData};
use mesh_common::header::Kind;
use mesh_common::maps::Settings;
use mesh_common::option::Spray;
use mesh_datapath::{DropReason, Format, Mode, Program};
use mesh_proto::io::{AlertCause, LinkEntry, Sighting, Write};
use mesh_proto::settings::MultipathMode;
use zerocopy::{IntoBytes, transmute};

use crate::chain::Chain;
use crate::frames::*;
use crate::gateways::{self, FIRST};
use crate::node::{Node, ipv4, ipv6, label, received, route_key, tag, wait_for};
use crate::traffic::transfer;

const FAMILIES: [fn(u8) -> IpAddr; 2] = [ipv4, ipv6];

impl Data {
    /// As `docs/wire-format.md` draws it, with a flow label of 1.
    fn wrapped(&self) -> Vec<u8> {
        let mut slots = Vec::from_iter(self.slots.iter().flat_map(|slot| slot.0.to_be_bytes()));
        let further = slots.split_off(slots.len().min(14));
        slots.resize(14, 0);
        let (mut next, mut routing) = (if self.header.is(Kind::Ipv4) { 4 } else { 41 }, Vec::new());
        if !further.is_empty() || !self.options.is_empty() {
            routing = [&[next, 0, 253, 0], &further[..]].concat();
            routing.resize(routing.len().next_multiple_of(8), 0);
            routing.extend(&self.options);
            (next, routing[1]) = (43, (routing.len() / 8 - 1) as u8);
        }
        let len = ((routing.len() + self.payload.len()) as u16).to_be_bytes();
        let start = [0x60, 0, 0, 1, len[0], len[1], next, 1, 0xFE, 0xB5];
        let packet = [&start[..], &slots, self.header.as_bytes(), &routing, &self.payload].concat();
        ethernet(self.to, self.from, 0x86DD, &packet)
    }
}

impl Node {
    fn learn_wrapped(&mut self, path: &[u8], link_mtu: u16) {
        self.learn(path, link_mtu);
        let (key, route) = (route_key(*path.last().unwrap()), self.route(path, link_mtu));
        self.datapath().write_route(key, &route, Format::Wrapped).unwrap();
    }

    /// What it sends for a packet, with the flow's hash and label made plain.
    fn wrap(&mut self, packet: &[u8]) -> Vec<u8> {
        let mut frame = self.encapsulate(packet).frame;
        assert_ne!(frame[15] & 0xF | frame[16] | frame[17], 0, "there is no flow label");
        (frame[15], frame[16], frame[17], frame[44], frame[45]) = (frame[15] & 0xF0, 0, 1, 0, 0);
        frame
    }
}

/// A path of `hops` links, on which link `index` leads from node 1 to us, and the next to node 3.
fn path(hops: usize, index: usize) -> Vec<u8> {
    let before = (10..).take(index);
    before.chain([1, US, 3]).chain((0..).map(|it| 63 - it)).take(hops + 1).collect()
}

#[test]
fn a_route_of_any_length_is_written_relayed_at_each_hop_and_taken_off() {
    require_root!();
    let mut node = subject();
    for (hops, family) in (1..=32).flat_map(|hops| FAMILIES.map(|family| (hops, family))) {
        let ours = &path(hops + 1, 0)[1..];
        let packet = udp((family(US), 1), (family(ours[hops]), 2), 0);
        let crossing = |path: &[u8], index| Data::crossing(kind_of(&packet), path, index, &packet);
        node.learn_wrapped(&ours[1..], 1500);
        assert_eq!(node.wrap(&packet), crossing(ours, 0).wrapped(), "{hops} hops");
        for index in 0..hops - 1 {
            let path = path(hops, index);
            for program in [Program::Xdp, Program::Port] {
                let run = node.test_run(program, &crossing(&path, index).wrapped());
                assert_eq!(run.frame, crossing(&path, index + 1).wrapped(), "{index} of {hops}");
            }
        }
        let last = crossing(&path(hops, hops - 1), hops - 1);
        for frame in [last.clone(), last.with_options(&[200, 1, 0, 0, 0, 0, 0, 0])] {
            let run = node.test_run(Program::Port, &frame.wrapped());
            assert_eq!((run.verdict, run.frame), (TC_REDIRECT, on_mesh0(&packet)), "{hops} hops");
        }
    }
    assert_eq!(node.drops(), []);
}

#[test]
fn no_frame_with_the_marker_passes_to_the_stack_and_all_other_ipv6_does() {
    require_root!();
    use DropReason::*;
    let packet = udp((ipv4(1), 1), (ipv4(3), 2), 30);
    let frame = |path: &[u8], change: fn(&mut Data)| {
        Data::crossing(Kind::Ipv4, path, 0, &packet).with(change).wrapped()
    };
    let mut marked = frame(&[1, US], |_| ());
    marked[15] = 0x30;
    let rows = [
        (frame(&[1, US, 3], |it| it.header.option_units = 200), Truncated),
        (frame(&[1, US, 3], |it| it.header.version_kind = 0x21), UnknownVersion),
        (frame(&[1, US], |it| it.header.version_kind = 0x13), UnknownVersion),
        (frame(&[1, US], |it| it.header.version_kind = 0x14), UnknownVersion),
        (frame(&[1, US, 3], |it| it.header.index = 2), BadRoute),
        (frame(&[1, US, 3], |it| it.from = it.to), NotNeighbor),
        (frame(&[1, US, 9], |_| ()), DeadEnd),
        (frame(&[1, US], |it| it.header.destination = 7.into()), WrongNode),
        (frame(&[1, US, 3], |it| it.payload.resize(1461, 0)), TooBig),
        (frame(&[1, US], |it| it.payload.truncate(19)), BadPacket),
        // A queue may mark only what can take a mark.
        (marked, BadPacket),
    ];
    let mut node = subject();
    for (frame, reason) in rows {
        let count = |node: &mut Node| node.datapath().stats().unwrap().drops[reason as usize].1;
        let before = count(&mut node);
        let verdicts = [Program::Xdp, Program::Port].map(|it| node.test_run(it, &frame).verdict);
        assert_eq!((verdicts, count(&mut node)), ([XDP_PASS, TC_SHOT], before + 1), "{reason:?}");
    }
    let plain = on_mesh0(&udp(("fe80::1".parse::<IpAddr>().unwrap(), 1), (ipv6(US), 2), 30));
    assert_eq!(node.test_run(Program::Port, &plain).verdict, TC_NEXT_FILTER);
}

#[test]
fn only_a_small_ping_without_a_class_takes_the_short_header() {
    require_root!();
    let mut node = subject();
    node.learn_wrapped(&[3], 1500);
    for family in FAMILIES {
        let ping = |len: usize| {
            let (ip, mut packet) = (ip(family(US), family(3)), Vec::new());
            match family(US).is_ipv4() {
                true => ip.icmpv4_echo_request(1, 1).write(&mut packet, &vec![0; len - 28]),
                false => ip.icmpv6_echo_request(1, 1).write(&mut packet, &vec![0; len - 48]),
            }
            .unwrap();
            packet
        };
        assert_eq!(Data::sent_by(&node.encapsulate(&ping(128))).payload, ping(128));
        for packet in [ping(129), with_dscp(ping(128), 46), udp((family(US), 1), (family(3), 2), 0)]
        {
            assert_eq!(node.encapsulate(&packet).frame[12..14], [0x86, 0xDD]);
        }
    }
}

#[test]
fn the_traffic_class_goes_outside_and_a_congestion_mark_comes_back_in() {
    require_root!();
    let mut node = subject();
    node.learn_wrapped(&[3], 1500);
    for family in FAMILIES {
        let with_class = |class: u8| {
            let mut packet = with_dscp(udp((family(1), 1), (family(3), 2), 10), class >> 2);
            packet[1] |= if family(1).is_ipv4() { class & 3 } else { (class & 3) << 4 };
            if let Ok(header) = etherparse::Ipv4Header::from_slice(&packet) {
                let checksum = header.0.calc_header_checksum();
                packet[10..12].copy_from_slice(&checksum.to_be_bytes());
            }
            packet
        };
        let (packet, marked) = (with_class(0xBA), with_class(0xBB));
        assert_eq!(node.wrap(&packet)[14..16], [0x6B, 0xA0]);
        let mut frame = Data::crossing(kind_of(&packet), &[1, US], 0, &packet).wrapped();
        frame[15] = 0x30;
        assert_eq!(node.test_run(Program::Port, &frame).frame, on_mesh0(&marked));
    }
}

#[test]
fn an_alert_has_the_whole_way_back() {
    require_root!();
    let mut node = subject();
    for index in [0, 6, 7, 8, 30] {
        let mut path = path(32, index);
        (path[0], path[index + 2]) = (if index == 0 { 1 } else { 5 + index as u8 % 4 }, 9);
        let mut frame = Data::crossing(Kind::Ipv4, &path, index, &[0; 20]);
        frame.header.source = (index as u32).into();
        node.test_run(Program::Port, &frame.wrapped());
        let back = Vec::from_iter(path[..index + 2].windows(2).rev().map(|it| label(it[1], it[0])));
        let Some(Sighting::Alert(alert)) = node.sightings().pop() else { panic!("no alert") };
        assert_eq!((alert.cause, alert.back), (AlertCause::DeadEnd, back));
    }
}

#[test]
fn a_flow_with_a_packet_that_fits_only_the_short_header_keeps_to_that() {
    require_root!();
    let mut node = subject();
    node.learn_wrapped(&[3], 1400);
    let mut overhead = |port, size: usize| {
        node.encapsulate(&udp((ipv4(US), port), (ipv4(3), 2), size - 28)).frame.len() - 14 - size
    };
    let rows = [(1, 1360), (1, 1361), (1, 100), (2, 100), (2, 1376), (3, 1377)];
    assert_eq!(rows.map(|(port, size)| overhead(port, size)), [40, 24, 24, 40, 24, 0]);
    let syn = |size| tcp((ipv4(US), 1), (ipv4(3), 3), SYN, &mss(size));
    assert!(node.encapsulate(&syn(1460)).frame.ends_with(&syn(1320)));
}

#[test]
fn a_sprayed_packet_has_its_option_in_the_routing_header_and_tcp_is_cut_first() {
    require_root!();
    let mut node = subject();
    gateways::add(&mut node, MultipathMode::Packet, &[9, 1]);
    node.learn_wrapped(&[3, FIRST], 1500);
    let packet = gateways::datagram(1);
    let expected = Data::crossing(Kind::Ipv4, &[US, 3, FIRST], 0, &packet);
    let expected = expected.with_options(Spray::new(tag(FIRST), 0).as_bytes());
    assert_eq!(node.wrap(&packet), expected.wrapped());
    let segment = [gateways::segment(2, ACK), vec![7; 100]].concat();
    assert_eq!(ticket(&node.encapsulate(&segment)).map(|it| it.passes), Some(1));
}

fn wrapped_chain(mode: Mode, mtus: &[u16]) -> Chain {
    let (mut chain, last) = (Chain::new(mode, mtus), mtus.len() as u8 + 1);
    chain.node(1).learn_wrapped(&Vec::from_iter(2..=last), mtus[0]);
    chain.node(last).learn_wrapped(&Vec::from_iter((1..last).rev()), mtus[0]);
    chain
}

#[test]
fn tcp_crosses_whole_where_it_can_and_links_count_its_segments() {
    require_root!();
    for mode in [Mode::Tc, Mode::Xdp] {
        let mut chain = wrapped_chain(mode, &[1500; 3]);
        assert_eq!(FAMILIES.map(|family| transfer(&mut chain, family)), [1408, 1388]);
        let segments = chain.agreed_packets(3, 4);
        assert!(segments > 2 * (1 << 20) / 1500);
        assert_eq!(chain.frames(4, 3) < segments / 2, mode == Mode::Tc);
    }
}

#[test]
fn a_merged_packet_whose_segments_are_too_big_is_dropped_with_an_alert() {
    require_root!();
    let mut chain = wrapped_chain(Mode::Tc, &[1500; 2]);
    chain.node(3).enter();
    let listener = std::net::TcpListener::bind((ipv4(3), 0)).unwrap();
    chain.node(1).enter();
    let mut client = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let relay = chain.node(2);
    let link = relay.datapath().restored().unwrap().links.pop().unwrap();
    relay.write(Write::SetLink(LinkEntry { mtu: 1499, ..link }));
    std::io::Write::write_all(&mut client, &[0; 4 * 1408]).unwrap();
    let is_alert =
        |it: &Sighting| matches!(it, Sighting::Alert(it) if it.cause == AlertCause::TooBig);
    wait_for(|| relay.sightings().into_iter().find(is_alert));
    assert!(chain.node(3).datapath().counters(label(3, 2)).unwrap().rx_bytes < 1400);
}

#[test]
fn where_a_card_might_misread_them_merged_packets_are_cut_on_delivery() {
    require_root!();
    let mut chain = wrapped_chain(Mode::Tc, &[1500]);
    let pin = MapData::from_pin(chain.node(2).options.pin_dir.join("layout-1/SETTINGS")).unwrap();
    let mut map = Array::<_, [u8; size_of::<Settings>()]>::try_from(Map::Array(pin)).unwrap();
    let bytes: [u8; _] =
        transmute!(Settings { epoch: 9999, cuts_merged: 1, ..Settings::default() });
    map.set(0, bytes, 0).unwrap();
    FAMILIES.into_iter().for_each(|family| _ = transfer(&mut chain, family));
    let (segments, whole) = (chain.agreed_packets(1, 2), chain.frames(2, 1));
    let delivered = received("mesh0");
    assert!(whole < segments / 2 && delivered > segments / 2, "{whole} {segments} {delivered}");
}
