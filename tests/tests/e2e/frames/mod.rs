//! The two frame formats: who chooses which, and what NICs, queues and the IPv6 stack make of them.

mod cores;
mod scenes;

use std::net::UdpSocket;

use mesh_common::{ETHERTYPE_DATA, wrapped};
use mesh_lab::*;

use self::scenes::exchange;

/// The EtherTypes of the frames in which a ping reaches `relay`.
fn format_of(from: &Node, relay: &Node, to: &Node, size: usize) -> Vec<u16> {
    let tap = relay.tap("wire0");
    assert!(from.ping_with(to, Echo { size, ..Echo::default() }).answered());
    let frames = std::iter::from_fn(|| tap.receive(millis(1)));
    let ours = frames.filter(|frame| frame.len() > size && frame.len() <= size + 14 + 96);
    let ethertypes = ours.map(|frame| u16::from_be_bytes([frame[12], frame[13]]));
    ethertypes.filter(|ethertype| *ethertype != mesh_common::ETHERTYPE_CONTROL).collect()
}

#[test]
fn a_route_is_wrapped_if_all_its_nodes_can_read_that_and_no_ipv6_stack_sees_it() {
    let lab = Lab::new();
    let [s, r, d, old] = lab.nodes(["s", "r", "d", "old"]);
    lab.wire_chain([&s, &r, &d, &old]);
    old.use_released();
    s.run("ethtool -K wire0 tso on");
    s.sysctl("ipv6/conf/wire0/disable_ipv6", 1);
    r.enable_forwarding();
    lab.start();
    exchange(&s, &d, 1 << 20);
    let merged = r.counters("wire0");
    assert!(merged.rx_bytes / merged.rx_packets > u64::from(LINK_MTU));
    assert_eq!(format_of(&s, &r, &d, 700), [wrapped::ETHERTYPE]);
    assert_eq!(format_of(&s, &r, &d, 100), [ETHERTYPE_DATA]);

    // The port would hand a card what it cannot read, so these packets are cut up first.
    exchange(&s, &old, 1 << 20);
    let cut = r.counters("wire0");
    assert!((cut.rx_bytes - merged.rx_bytes) / (cut.rx_packets - merged.rx_packets) < 1600);
    assert_eq!(format_of(&s, &r, &old, 700), [ETHERTYPE_DATA]);

    let counts = r.enter(|| std::fs::read_to_string("/proc/thread-self/net/dev_snmp6/wire0"));
    let counts = counts.unwrap();
    let received = counts.lines().find_map(|line| line.strip_prefix("Ip6InOctets")).unwrap();
    // A neighbour's own stack says a few words when its interface comes up.
    assert!(received.trim().parse::<u32>().unwrap() < 1000, "{received}");

    old.upgrade();
    wait_until("the route is wrapped", || {
        s.reaches(&old) && format_of(&s, &r, &old, 700) == [wrapped::ETHERTYPE]
    });
}

#[test]
fn a_route_too_long_for_the_addresses_carries_merged_packets() {
    let lab = Lab::new();
    let nodes = lab.numbered_nodes(10);
    lab.wire_chain(&nodes);
    nodes[1..].iter().for_each(|node| _ = node.run("ethtool -K wire0 gro on"));
    lab.start();
    exchange(&nodes[0], &nodes[9], 1 << 20);
    assert_eq!(format_of(&nodes[0], &nodes[1], &nodes[9], 700), [wrapped::ETHERTYPE]);
}

#[test]
fn merged_packets_are_right_wherever_they_go() {
    scenes::merged_packets_are_right_wherever_they_go(2 << 20);
}

#[test]
fn ports_that_merge_into_lists_relay_and_deliver_tcp_and_udp() {
    let lab = Lab::new();
    let [s, r, d] = lab.nodes(["s", "r", "d"]);
    lab.wire_chain([&s, &r, &d]);
    let host = lab.host_behind(&d);
    for node in [&r, &d] {
        node.run("ethtool -K wire0 gro on rx-gro-list on rx-udp-gro-forwarding on");
        // A burst then waits to be merged, as it does in a card's ring.
        cores::write_sysfs(node, "wire0/gro_flush_timeout", "2000000");
    }
    for (node, interface) in [(&s, "wire0"), (&r, "wire1"), (&d, "lan0")] {
        node.run(&format!("ethtool -K {interface} tx off"));
    }
    lab.start();
    exchange(&s, &host, 1 << 20);
    for to in [&host, &host.v6()] {
        let sink = host.enter(|| UdpSocket::bind((to.address, 0))).unwrap();
        sink.set_read_timeout(Some(PATIENCE)).unwrap();
        let socket = scenes::sender(&s, sink.local_addr().unwrap());
        (0..20).for_each(|number| _ = socket.send(&[number; 500]).unwrap());
        for number in 0..20 {
            let mut datagram = [0; 600];
            let len = sink.recv(&mut datagram).unwrap();
            assert_eq!(datagram[..len], [number; 500]);
        }
    }
}

#[test]
fn a_users_own_tunnel_crosses_the_mesh() {
    let lab = Lab::new();
    let [s, r, d] = lab.nodes(["s", "r", "d"]);
    lab.wire_chain([&s, &r, &d]);
    lab.start();
    for (number, (near, far)) in (1..).zip([(&*s, &*d), (&s.v6(), &d.v6())]) {
        near.wait_reaches(far);
        for (last, (this, other)) in (1..).zip([(near, far), (far, near)]) {
            this.ip(&format!(
                "link add vx{number} up mtu 1400 type vxlan id {number} local {this} remote {other} dstport 478{number}
                 address add 198.19.{number}.{last}/24 dev vx{number}"
            ));
        }
        near.upload(&far.at(&*format!("198.19.{number}.2")), 1 << 20);
    }
    assert_eq!(s.drops("internal"), 0);
}

#[test]
fn what_a_full_queue_or_socket_loses_has_a_reason() {
    let lab = Lab::new();
    let [s, r, d] = lab.nodes(["s", "r", "d"]);
    lab.wire_chain([&s, &r, &d]);
    lab.start();
    s.wait_reaches(&d);
    assert_eq!([r.drops("queue_full"), s.drops("socket_full")], [0, 0]);
    let burst = |to: &Host| {
        let socket = scenes::sender(&s, (to.address, 9).into());
        (0..2000).for_each(|_| _ = socket.send(&[0; 1400]));
    };
    r.run("tc qdisc add dev wire1 root tbf rate 10mbit burst 5k limit 20k");
    burst(&d);
    wait_until("the relay counts them", || r.drops("queue_full") > 0);
    s.freeze();
    burst(&d.at("198.18.9.9"));
    s.thaw();
    wait_until("the source counts them", || s.drops("socket_full") > 0);
}
