//! Choosing gateways: deficit round robin and spraying.

use std::net::{IpAddr, SocketAddr};

use mesh_common::option::Spray;
use mesh_common::upcall::Ticket;
use mesh_datapath::{Program, Traffic};
use mesh_proto::io::{GatewayEntry, Write};
use mesh_proto::settings::MultipathMode::{self, Flow, Packet, Single};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use zerocopy::{FromBytes, IntoBytes};

use crate::frames::*;
use crate::node::{Node, ipv4, ipv6, tag};

/// The node number of gateway 0. The others follow it.
pub const FIRST: u8 = 40;

pub fn server(family: fn(u8) -> IpAddr) -> SocketAddr {
    if family(0).is_ipv4() { "198.19.0.1:443" } else { "[fd99::1]:443" }.parse().unwrap()
}

pub fn entry(gateway: u8, weight: u32) -> GatewayEntry {
    let (node, source_prefixes) = (tag(FIRST + gateway), Vec::new());
    GatewayEntry {
        node,
        weight,
        ipv4: true,
        ipv6: true,
        source_prefixes,
        spray_via: u16::MAX,
        only_carries: false,
    }
}

pub fn set(node: &mut Node, mode: MultipathMode, entries: Vec<GatewayEntry>) {
    for entry in &entries {
        node.learn(&[3, entry.node.0 as u8], 1500);
    }
    node.write(Write::SetGateways(mode, entries));
}

pub fn add(node: &mut Node, mode: MultipathMode, weights: &[u32]) {
    set(node, mode, (0..).zip(weights).map(|(gateway, &weight)| entry(gateway, weight)).collect());
}

/// Sends a packet, and says which gateway it went to.
#[track_caller]
pub fn exit(node: &mut Node, packet: &[u8]) -> usize {
    usize::from(Data::sent_by(&node.encapsulate(packet)).slots[0].0 as u8 - FIRST)
}

pub fn datagram(port: u16) -> Vec<u8> {
    udp((ipv4(US), port), server(ipv4), 10)
}

pub fn segment(port: u16, flags: u8) -> Vec<u8> {
    tcp((ipv4(US), port), server(ipv4), flags, &[])
}

/// Has gateway 0 deliver a packet, and returns it as it comes out of `mesh0`.
pub fn reply(node: &mut Node, packet: &[u8]) -> Vec<u8> {
    let frame = Data::crossing(kind_of(packet), &[FIRST, 1, US], 1, packet);
    node.test_run(Program::Port, &frame.bytes()).frame.split_off(14)
}

fn tally<const N: usize>(
    node: &mut Node,
    packets: impl IntoIterator<Item = Vec<u8>>,
) -> [usize; N] {
    let mut counts = [0; N];
    packets.into_iter().for_each(|packet| counts[exit(node, &packet)] += 1);
    counts
}

#[test]
fn new_flows_are_shared_by_weight_with_tcp_apart_from_the_rest() {
    require_root!();
    let mut node = subject();
    add(&mut node, Flow, &[5000, 2000, 1000, 0]);
    assert_eq!(tally(&mut node, (0..80).map(datagram)), [50, 20, 10, 0]);
    add(&mut node, Flow, &[1, 1]);
    let after_a_lookup = |port| {
        exit(&mut node, &datagram(port));
        exit(&mut node, &segment(port, SYN))
    };
    assert_eq!((100..108).map(after_a_lookup).sum::<usize>(), 4);
}

#[test]
fn mesh_addresses_and_unserved_families_take_no_gateway() {
    require_root!();
    let mut node = subject();
    set(&mut node, Flow, vec![GatewayEntry { ipv6: false, ..entry(0, 1) }]);
    for packet in [udp((ipv4(US), 1), (ipv4(99), 2), 10), udp((ipv6(US), 1), server(ipv6), 10)] {
        assert_eq!(ticket(&node.encapsulate(&packet)).unwrap().cause, Ticket::NO_NODE);
    }
}

#[test]
fn single_mode_takes_the_best_and_a_weight_of_zero_is_the_last_resort() {
    require_root!();
    let mut node = subject();
    add(&mut node, Single, &[1, 9]);
    assert_eq!(tally(&mut node, (0..10).map(datagram)), [10, 0]);
    set(&mut node, Single, vec![entry(1, 1), entry(0, 9)]);
    assert_eq!(tally(&mut node, (5..20).map(datagram)), [5, 10]);
    set(&mut node, Flow, vec![GatewayEntry { ipv4: false, ..entry(0, 9) }, entry(1, 0)]);
    assert_eq!(tally(&mut node, (20..30).map(datagram)), [0, 10]);
}

#[test]
fn a_source_prefix_leaves_by_its_own_gateway() {
    require_root!();
    let mut node = subject();
    let source_prefixes = vec!["fd18::8/125".parse().unwrap()];
    set(&mut node, Flow, vec![entry(0, 9), GatewayEntry { source_prefixes, ..entry(1, 0) }]);
    let from = |host| (0..10).map(move |port| udp((ipv6(host), port), server(ipv6), 10));
    assert_eq!([tally(&mut node, from(9)), tally(&mut node, from(16))], [[0, 10], [10, 0]]);
}

#[test]
fn packet_mode_splits_bytes_by_weight_from_all_cpus_and_numbers_each_packet_once() {
    require_root!();
    const EACH: usize = 10_000;
    let mut node = subject();
    add(&mut node, Packet, &[6, 3, 1]);
    let designated = tag(FIRST + exit(&mut node, &datagram(1)) as u8);
    let frames =
        [40, 1300, 200, 700, 1372].map(|len| on_mesh0(&udp((ipv4(US), 1), server(ipv4), len)));
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cpus: Vec<_> =
        (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap()).take(4).collect();
    let datapath = &*node.datapath();
    let send = |cpu| {
        let mut only = CpuSet::new();
        only.set(cpu).unwrap();
        sched_setaffinity(Pid::from_raw(0), &only).unwrap();
        let runs = frames
            .iter()
            .cycle()
            .take(EACH)
            .map(|it| datapath.test_run(Program::Encapsulate, it, 0).unwrap());
        Vec::from_iter(
            runs.map(|run| Spray::read_from_bytes(&Data::sent_by(&run).options).unwrap()),
        )
    };
    let mut sprays: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = cpus.iter().map(|&cpu| scope.spawn(move || send(cpu))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    sprays.sort_by_key(|spray| spray.sequence.get());
    assert!(
        sprays
            .into_iter()
            .eq((1..=EACH * cpus.len()).map(|number| Spray::new(designated, number as u16)))
    );
    let bytes: Vec<_> = datapath.gateway_stats().iter().map(|it| it.sent.bytes as f64).collect();
    for (sent, share) in bytes.iter().zip([0.6, 0.3, 0.1]) {
        assert!((sent / bytes.iter().sum::<f64>() / share - 1.0).abs() < 0.01, "{bytes:?}");
    }
}

#[test]
fn only_plain_packets_that_fit_the_tunnel_leave_their_designated_gateway() {
    require_root!();
    let mut node = subject();
    add(&mut node, Packet, &[1, 1]);
    let mut ping = Vec::new();
    ip(ipv4(US), server(ipv4).ip()).icmpv4_echo_request(1, 1).write(&mut ping, &[]).unwrap();
    let rows = [
        ("the largest that fits", udp((ipv4(US), 1), server(ipv4), 1372), true, true),
        ("a byte more", udp((ipv4(US), 2), server(ipv4), 1373), false, true),
        ("a SYN", segment(3, SYN), false, false),
        ("the segments after it", segment(3, ACK), true, true),
        ("a fragment", fragment(datagram(4), 1, true), false, false),
        ("a ping", ping, false, false),
    ];
    for (name, packet, is_spread, is_numbered) in rows {
        let counts: [_; 2] = tally(&mut node, vec![packet.clone(); 4]);
        assert_eq!(counts.iter().max(), Some(if is_spread { &2 } else { &4 }), "{name}");
        assert_eq!(
            !Data::sent_by(&node.encapsulate(&packet)).options.is_empty(),
            is_numbered,
            "{name}"
        );
    }
}

#[test]
fn spraying_keeps_to_the_gateways_that_reach_the_designated_one() {
    require_root!();
    let mut node = subject();
    add(&mut node, Packet, &[1]);
    assert_eq!(Data::sent_by(&node.encapsulate(&datagram(1))).options, []);
    // The order differs from that of the slots, which the mask must not notice.
    let designated = GatewayEntry { spray_via: 0b001, ..entry(0, 1) };
    set(&mut node, Packet, vec![entry(2, 1), entry(1, 1), designated]);
    assert_eq!(tally(&mut node, vec![datagram(1); 10]), [5, 0, 5]);
    let options = Data::sent_by(&node.encapsulate(&datagram(1))).options;
    assert_eq!(options, Spray::new(tag(FIRST), 10).as_bytes());
}

#[test]
fn packet_mode_clamps_the_mss_both_ways_and_replies_are_counted() {
    require_root!();
    let mut node = subject();
    add(&mut node, Packet, &[1, 1]);
    let syn = |size| tcp((ipv4(US), 1), server(ipv4), SYN, &mss(size));
    let syn_ack = |size| tcp(server(ipv4), (ipv4(US), 1), SYN | ACK, &mss(size));
    assert_eq!(Data::sent_by(&node.encapsulate(&syn(1460))).payload, syn(1360));
    assert_eq!(reply(&mut node, &syn_ack(1460)), syn_ack(1360));
    let received: Vec<_> = node.datapath().gateway_stats().iter().map(|it| it.received).collect();
    assert_eq!(received, [Traffic { packets: 1, bytes: 44 }, Traffic::default()]);
}

#[test]
fn what_a_gateway_sends_from_its_own_addresses_is_no_load() {
    require_root!();
    let mut node = subject();
    add(&mut node, Flow, &[1]);
    for (counted, family) in (0..).zip([ipv4, ipv6]) {
        let mut count = |from: SocketAddr| {
            let packet = udp(from, (family(US), 1), 10);
            assert_eq!(reply(&mut node, &packet), packet);
            node.datapath().gateway_stats()[0].received.packets
        };
        assert_eq!(
            [(family(FIRST), 1).into(), server(family)].map(&mut count),
            [counted, counted + 1]
        );
    }
}

#[test]
fn all_sixteen_slots_work_and_are_used_again() {
    require_root!();
    let mut node = subject();
    add(&mut node, Flow, &[1; 16]);
    assert_eq!(tally(&mut node, (0..32).map(datagram)), [2; 16]);
    set(&mut node, Flow, vec![entry(16, 1)]);
    assert_eq!(tally::<17>(&mut node, (0..32).map(datagram))[16], 32);
    assert_eq!(node.datapath().gateway_stats()[0].sent.packets, 32);
}
