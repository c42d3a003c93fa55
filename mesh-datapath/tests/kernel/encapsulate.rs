//! Every verdict on a packet that is routed into the mesh.

use std::net::IpAddr;

use mesh_common::upcall::Ticket;
use mesh_datapath::{DropReason, Program};
use mesh_proto::io::{RouteEntry, Sighting, Write};
use mesh_proto::{Dbm, Mac};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::frames::*;
use crate::node::{Node, ipv4, ipv6, label, route_key, tag};

fn to(destination: &str) -> Vec<u8> {
    let destination: IpAddr = destination.parse().unwrap();
    let source = if destination.is_ipv4() { ipv4(US) } else { ipv6(US) };
    udp((source, 1), (destination, 2), 10)
}

fn handed_over(node: &mut Node, packet: &[u8]) -> (u8, u32) {
    let run = node.encapsulate(packet);
    assert_eq!((run.verdict, &run.frame[14..]), (TC_REDIRECT, packet));
    ticket(&run).map(|ticket| (ticket.cause, ticket.value)).unwrap()
}

#[test]
fn a_packet_gets_the_header_of_its_route_at_any_length() {
    require_root!();
    let mut node = subject();
    let threshold = Dbm::new(-82.0);
    for hops in 1..=32 {
        let path: Vec<u8> = [US, 3].into_iter().chain(10..9 + hops).collect();
        let last = path[usize::from(hops)];
        node.learn(&path[1..], 1500);
        node.write(Write::SetRoute(
            route_key(last),
            RouteEntry { threshold, ..node.route(&path[1..], 1500) },
        ));
        for address in [ipv4, ipv6] {
            let packet = udp((address(US), 1), (address(last), 2), 100);
            let run = node.encapsulate(&packet);
            let mut expected = Data::crossing(kind_of(&packet), &path, 0, &packet);
            expected.header.threshold = threshold.0;
            expected.header.flow_hash = Data::sent_by(&run).header.flow_hash;
            assert_eq!(run.frame, expected.bytes(), "{hops} hops");
        }
    }
    let too_long = Write::SetRoute(route_key(3), node.route(&[3; 33], 1500));
    assert!(node.datapath().write(&too_long).is_err());
}

#[test]
fn the_longest_prefix_names_the_node() {
    require_root!();
    let mut node = subject();
    let prefixes =
        [("198.18.64.0/18", 5), ("198.18.65.0/24", 6), ("198.18.65.9/32", 7), ("::/0", 8)];
    for (prefix, owner) in prefixes {
        node.learn(&[3, owner], 1500);
        node.write(Write::SetPrefix(prefix.parse().unwrap(), tag(owner)));
    }
    let owner = |node: &mut Node, address| Data::sent_by(&node.encapsulate(&to(address))).slots[0];
    for (address, expected) in
        [("198.18.66.1", 5), ("198.18.65.1", 6), ("198.18.65.9", 7), ("fd18::99", 8)]
    {
        assert_eq!(owner(&mut node, address), label(3, expected), "{address}");
    }
    assert_eq!(handed_over(&mut node, &to("198.19.0.1")), (Ticket::NO_NODE, 0));
    for prefix in ["198.18.65.9/32", "198.18.65.0/24"] {
        node.write(Write::RemovePrefix(prefix.parse().unwrap()));
    }
    assert_eq!(owner(&mut node, "198.18.65.9"), label(3, 5));
}

#[test]
fn what_cannot_be_sent_goes_to_the_daemon_with_its_cause() {
    require_root!();
    let mut node = subject();
    assert_eq!(handed_over(&mut node, &to("198.18.0.3")), (Ticket::NO_NODE, 0));
    node.learn(&[3], 1400);
    let sized = |size: usize| udp((ipv4(US), 1), (ipv4(3), 2), size - 28);
    Data::sent_by(&node.encapsulate(&sized(1376)));
    assert_eq!(handed_over(&mut node, &sized(1377)), (Ticket::TOO_BIG, 1376));
    node.change_link(3, |link| link.mtu = 1300);
    assert_eq!(handed_over(&mut node, &sized(1376)), (Ticket::TOO_BIG, 1276));
    node.write(Write::RemoveLink(label(US, 3)));
    assert_eq!(handed_over(&mut node, &sized(100)), (Ticket::NO_ROUTE, tag(3).0));
    node.write(Write::RemoveRoute(route_key(3)));
    assert_eq!(handed_over(&mut node, &sized(100)), (Ticket::NO_ROUTE, tag(3).0));
}

#[test]
fn what_the_mesh_does_not_carry_is_dropped_and_counted() {
    require_root!();
    let mut node = subject();
    node.learn(&[4], 1500);
    node.set_port("slow", false);
    let mut short_header = to("198.18.0.4");
    short_header[0] = 0x44;
    let rows = [
        (on_mesh0(&to("224.0.0.1")), DropReason::NotUnicast),
        (on_mesh0(&to("255.255.255.255")), DropReason::NotUnicast),
        (on_mesh0(&to("ff02::1")), DropReason::NotUnicast),
        (on_mesh0(&to("fe80::1")), DropReason::NotUnicast),
        (on_mesh0(&short_header), DropReason::BadPacket),
        (ethernet(Mac::BROADCAST, Mac::BROADCAST, 0x0806, &[0; 28]), DropReason::BadPacket),
        (on_mesh0(&to("198.18.0.4")), DropReason::PortDown),
    ];
    for (frame, reason) in rows {
        let count = |node: &mut Node| node.datapath().stats().unwrap().drops[reason as usize].1;
        let before = count(&mut node);
        assert_eq!(node.test_run(Program::Encapsulate, &frame).verdict, TC_SHOT);
        assert!(count(&mut node) > before, "{reason:?}");
    }
    let counters = node.datapath().counters(label(US, 4)).unwrap();
    assert_eq!((counters.redirect_failures, counters.tx_packets), (1, 0));
}

#[test]
fn the_first_packet_after_each_write_of_a_route_is_reported() {
    require_root!();
    let mut node = subject();
    let used = Sighting::RouteUsed(route_key(3));
    for expected in [vec![used.clone(), Sighting::LinkUsed(label(US, 3))], vec![used]] {
        node.learn(&[3], 1500);
        (0..3).for_each(|_| drop(node.encapsulate(&to("198.18.0.3"))));
        assert_eq!(node.sightings(), expected);
    }
}

#[test]
fn dscp_gives_the_priority_and_the_flow_gives_the_hash() {
    require_root!();
    let mut node = subject();
    node.learn(&[3], 1500);
    for address in [ipv4, ipv6] {
        let from_port = |port| udp((address(US), port), (address(3), 2), 10);
        for (dscp, priority) in
            [(0, 0), (1, 1), (8, 1), (10, 0), (18, 3), (26, 4), (34, 4), (40, 5), (46, 6), (56, 7)]
        {
            let run = node.encapsulate(&with_dscp(from_port(1), dscp));
            assert_eq!(Data::sent_by(&run).header.priority, priority, "DSCP {dscp}");
            // Wi-Fi's access categories, and the bands of `pfifo_fast`.
            let (categories, bands) = ([1, 0, 0, 1, 2, 2, 3, 3], [1, 2, 2, 2, 1, 2, 0, 0]);
            let queued = run.priority as usize - 256;
            assert_eq!(categories[queued], categories[usize::from(priority)], "DSCP {dscp}");
            assert!(priority == 1 || bands[queued] <= bands[0], "DSCP {dscp}");
        }
        let mut hash = |port| Data::sent_by(&node.encapsulate(&from_port(port))).header.flow_hash;
        let first = hash(1);
        assert!(hash(1) == first && (2..10).any(|port| hash(port) != first));
    }
}

#[test]
fn a_syn_offers_no_more_than_the_route_carries() {
    require_root!();
    let mut node = subject();
    node.learn(&[3], 1400);
    for (address, limit) in [(ipv4 as fn(u8) -> IpAddr, 1336), (ipv6, 1316)] {
        let rows = [
            (SYN, &[][..], 1460, limit),
            (SYN | ACK, &[1], 1460, limit),
            (SYN, &[3, 3, 7, 4, 2, 1], 9000, limit),
            (SYN, &[], 1200, 1200),
            (SYN, &[0], 1460, 1460),
            (ACK, &[], 1460, 1460),
        ];
        for (flags, before, offered, expected) in rows {
            let segment = |size| {
                tcp((address(US), 1), (address(3), 2), flags, &[before, &mss(size)].concat())
            };
            let sent = Data::sent_by(&node.encapsulate(&segment(offered)));
            assert_eq!(sent.payload, segment(expected), "{before:?}");
        }
    }
}

#[test]
fn an_arbitrary_packet_is_sent_whole_or_handed_over_whole_or_dropped() {
    require_root!();
    let mut node = subject();
    node.learn(&[3], 200);
    crate::gateways::add(&mut node, mesh_proto::settings::MultipathMode::Packet, &[1, 1]);
    let node = std::cell::RefCell::new(node);
    let seeds = ["198.18.0.3", "198.19.0.1", "fd18::3", "fd99::1"].map(to).to_vec();
    let bytes =
        || prop_oneof![prop::sample::select(vec![0, 1, 3, 17, 43, 44, 58, 60]), any::<u8>()];
    let edits = prop::collection::vec((0..48_usize, bytes()), 0..6);
    let packets = (prop::sample::select(seeds), edits, prop::collection::vec(bytes(), 20..200));
    let config = Config {
        cases: 3000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&packets, |(mut packet, edits, tail)| {
        packet.extend(tail);
        edits.into_iter().for_each(|(at, byte)| packet[at] = byte);
        let run = node.borrow_mut().encapsulate(&packet);
        if run.verdict != TC_SHOT {
            let out = if ticket(&run).is_some() {
                run.frame[14..].to_vec()
            } else {
                Data::sent_by(&run).payload
            };
            prop_assert_eq!(out, packet);
        }
        Ok(())
    });
    outcome.unwrap();
    assert!(matches!(node.borrow_mut().drops()[..], [(DropReason::BadPacket, _)]));
}
