//! The flow table: what keeps a flow on its gateway, and what ends its entry.

use std::time::Duration;

use aya::maps::{HashMap, Map, MapData};
use mesh_common::maps::{self, FlowKey};
use mesh_datapath::Traffic;
use mesh_proto::settings::MultipathMode::Flow;
use zerocopy::transmute;

use crate::frames::*;
use crate::gateways::*;
use crate::node::{Node, ipv4, ipv6, tag};

fn exits(node: &mut Node, packets: &[Vec<u8>]) -> Vec<usize> {
    packets.iter().map(|packet| exit(node, packet)).collect()
}

/// Moves every flow's last packet back in time, and lets a whole sweep pass.
pub fn age(node: &mut Node, by: Duration) {
    type Flows = HashMap<MapData, [u8; size_of::<FlowKey>()], [u8; size_of::<maps::Flow>()]>;
    let pin = node.options.pin_dir.join(format!("layout-{}/FLOWS", maps::LAYOUT));
    let mut flows = Flows::try_from(Map::HashMap(MapData::from_pin(pin).unwrap())).unwrap();
    for (key, value) in Vec::from_iter(flows.iter().flatten()) {
        let mut flow: maps::Flow = transmute!(value);
        flow.last_seen_ms = flow.last_seen_ms.wrapping_sub(by.as_millis() as u32);
        let value: [u8; _] = transmute!(flow);
        flows.insert(key, value, 0).unwrap();
    }
    (0..10).for_each(|_| drop(node.datapath().maintain()));
}

fn ports(node: &mut Node) -> Vec<u16> {
    let mut ports: Vec<_> =
        node.datapath().flows().list().iter().map(|it| it.source.port()).collect();
    ports.sort();
    ports
}

#[test]
fn a_flow_keeps_its_gateway_for_as_long_as_that_works() {
    require_root!();
    let mut node = subject();
    add(&mut node, Flow, &[1, 1]);
    let placed = exits(&mut node, &Vec::from_iter((0..10).map(|port| segment(port, SYN))));
    let later = Vec::from_iter((0..10).map(|port| segment(port, ACK)));
    set(&mut node, Flow, vec![entry(2, 1000), entry(1, 0), entry(0, 1)]);
    node.start();
    assert_eq!(exits(&mut node, &later), placed);
    set(&mut node, Flow, vec![entry(2, 1000), entry(1, 0)]);
    let moved: Vec<_> = placed.iter().map(|&gateway| if gateway == 0 { 2 } else { 1 }).collect();
    assert_eq!(exits(&mut node, &later), moved);
    add(&mut node, Flow, &[1, 1, 1]);
    assert_eq!(exits(&mut node, &later), moved);

    let flow = node.datapath().flows().list().into_iter().find(|it| it.source.port() == 3).unwrap();
    assert_eq!((flow.protocol, flow.source.ip(), flow.destination), (6, ipv4(US), server(ipv4)));
    assert_eq!(
        (flow.gateway, flow.sent),
        (tag(FIRST + moved[3] as u8), Traffic { packets: 4, bytes: 160 })
    );
}

#[test]
fn fragments_and_icmp_errors_follow_their_flow() {
    require_root!();
    let mut node = subject();
    add(&mut node, Flow, &[1, 1, 1]);
    for (family, port) in [ipv4, ipv6].into_iter().flat_map(|it| (1..7).map(move |port| (it, port)))
    {
        let (us, them) = ((family(US), port), server(family));
        let gateway = exit(&mut node, &udp(us, them, 10));
        let (ip, quote, mut error) = (ip(us.0, them.ip()), udp(them, us, 0), Vec::new());
        match them.is_ipv4() {
            true => ip.icmpv4_raw(3, 3, [0; 4]).write(&mut error, &quote).unwrap(),
            false => ip.icmpv6_raw(1, 4, [0; 4]).write(&mut error, &quote).unwrap(),
        }
        let first = fragment(udp(us, them, 10), port, true);
        let second = fragment(udp((us.0, 999), them, 10), port, false);
        assert_eq!(exits(&mut node, &[first, second, error]), [gateway; 3], "{us:?}");
    }
    assert_eq!(node.datapath().flows().list().len(), 12);
}

#[test]
fn an_entry_ends_after_fin_both_ways_or_rst_or_when_idle() {
    require_root!();
    let mut node = subject();
    add(&mut node, Flow, &[1]);
    let back = |port, flags| tcp(server(ipv4), (ipv4(US), port), flags, &[]);
    for (port, out, home) in [(1, FIN, FIN), (2, RST, 0), (3, 0, RST), (4, FIN, 0), (5, 0, 0)] {
        exits(&mut node, &[segment(port, SYN), segment(port, ACK | out)]);
        reply(&mut node, &back(port, ACK | home));
    }
    exits(&mut node, &[segment(6, SYN), datagram(7)]);
    reply(&mut node, &udp(server(ipv4), (ipv4(US), 7), 10));
    let remaining: [(u64, &[u16]); 5] = [
        (0, &[1, 2, 3, 4, 5, 6, 7]),
        (11, &[4, 5, 6, 7]),
        (20, &[4, 5, 7]),
        (300, &[4, 5]),
        (7200, &[]),
    ];
    for (seconds, expected) in remaining {
        age(&mut node, Duration::from_secs(seconds));
        assert_eq!(ports(&mut node), expected, "{seconds} s later");
        let maps = node.datapath().stats().unwrap().maps;
        assert_eq!(maps.iter().find(|map| map.name == "flows").unwrap().used, expected.len());
    }
}

#[test]
fn a_closed_connections_ports_are_placed_anew_by_a_syn_only() {
    require_root!();
    let mut node = subject();
    add(&mut node, Flow, &[1, 0]);
    exits(&mut node, &[segment(1, SYN), segment(1, RST)]);
    add(&mut node, Flow, &[0, 1]);
    assert_eq!(exits(&mut node, &[segment(1, ACK), segment(1, SYN)]), [0, 1]);
    assert!(!node.datapath().flows().list()[0].closed);
}

#[test]
fn a_full_table_is_counted_and_its_overflow_stays_put() {
    require_root!();
    let mut node = subject();
    add(&mut node, Flow, &[1, 1]);
    let old = exits(&mut node, &Vec::from_iter((0..4).map(datagram)));
    node.options.max_flows = 4;
    node.start();
    let placed = exits(&mut node, &Vec::from_iter((10..50).map(|port| segment(port, SYN))));
    assert!((10..=30).contains(&placed.iter().sum::<usize>()), "{placed:?}");
    age(&mut node, Duration::ZERO);
    let stats = node.datapath().stats().unwrap();
    let fill = stats.maps.iter().find(|map| map.name == "flows").unwrap();
    assert_eq!((fill.used, fill.capacity, stats.flow_overflows), (4, 4, 40));

    add(&mut node, Flow, &[1, 99]);
    assert_eq!(exits(&mut node, &Vec::from_iter((0..4).map(datagram))), old);
    let later = Vec::from_iter((10..50).map(|port| segment(port, ACK)));
    assert_eq!(exits(&mut node, &later), placed);
    node.options.max_flows = 100;
    node.start();
    assert_eq!(exits(&mut node, &later), placed);
    assert_eq!(ports(&mut node).len(), 44);
}
