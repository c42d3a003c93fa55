//! Sorting packets into classes.

use mesh_common::upcall::Ticket;
use mesh_datapath::{MAX_POLICIES, Policy, Program, Traffic};
use mesh_proto::io::{Class, RouteKey, Write};
use mesh_proto::settings::MultipathMode;
use zerocopy::IntoBytes;

use crate::frames::*;
use crate::gateways::{self, server};
use crate::node::{Node, ipv4, ipv6, label, route_key, tag};

fn policy(class: u8) -> Policy {
    Policy { class: Class(class), ..Policy::default() }
}

/// A node that knows node 5's addresses and has no route to it, so a miss shows the class.
fn classifier(policies: &[Policy]) -> Node {
    let mut node = subject();
    node.learn(&[3, 5], 1500);
    node.write(Write::RemoveRoute(route_key(5)));
    node.datapath().set_policies(policies).unwrap();
    node
}

fn class(node: &mut Node, frame: &[u8], mark: u32) -> u8 {
    ticket(&node.datapath().test_run(Program::Encapsulate, frame, mark).unwrap()).unwrap().class
}

#[test]
fn the_first_policy_whose_conditions_all_hold_gives_the_class() {
    require_root!();
    let prefix = |text: &str| Some(text.parse().unwrap());
    let mut node = classifier(&[
        Policy { source: prefix("0.0.0.0/0"), destination: prefix("::/0"), ..policy(9) },
        Policy { protocol: Some(17), ports: Some(5060..=5061), ..policy(1) },
        Policy { dscp: Some(46), ..policy(2) },
        Policy { mark: Some(77), ..policy(3) },
        Policy { source: prefix("198.18.0.8/30"), ..policy(4) },
        Policy { destination: prefix("::/0"), protocol: Some(6), ..policy(5) },
        Policy { ports: Some(0..=0), ..policy(6) },
    ]);
    let datagram = |from, to| udp((ipv4(US), from), (ipv4(5), to), 10);
    let datagram6 = |from, to| udp((ipv6(US), from), (ipv6(5), to), 10);
    let mut behind_options = datagram6(1, 5060);
    behind_options[6] = 60;
    behind_options.splice(40..40, [&[17, 1][..], &[0; 14]].concat());
    let mut ping = Vec::new();
    ip(ipv4(US), ipv4(5)).icmpv4_echo_request(0, 0).write(&mut ping, &[]).unwrap();
    let rows = [
        ("no match", datagram(5059, 5062), 0, 0),
        ("destination port", datagram(1, 5060), 0, 1),
        ("source port", datagram6(5061, 1), 0, 1),
        ("a port behind an extension header", behind_options, 0, 1),
        ("the port of another protocol", tcp((ipv4(US), 1), (ipv4(5), 5060), ACK, &[]), 0, 0),
        ("IPv4 DSCP", with_dscp(datagram(1, 2), 46), 0, 2),
        ("IPv6 DSCP", with_dscp(datagram6(1, 2), 46), 0, 2),
        ("three matches", with_dscp(datagram(1, 5060), 46), 77, 1),
        ("mark", datagram(1, 2), 77, 3),
        ("source inside", udp((ipv4(11), 1), (ipv4(5), 2), 10), 0, 4),
        ("source outside", udp((ipv4(12), 1), (ipv4(5), 2), 10), 0, 0),
        ("destination", tcp((ipv6(US), 1), (ipv6(5), 2), ACK, &[]), 0, 5),
        ("a protocol without ports", ping, 0, 0),
        ("a first fragment", fragment(datagram(1, 5060), 7, true), 0, 1),
        ("its second", fragment(datagram(1, 2), 7, false), 0, 1),
        ("another packet's second", fragment(datagram(1, 5060), 8, false), 0, 0),
    ];
    for (name, packet, mark, expected) in rows {
        assert_eq!(class(&mut node, &on_mesh0(&packet), mark), expected, "{name}");
    }
    let mut returned = on_mesh0(&datagram(1, 2));
    let ticket = Ticket { mark: 77, cause: Ticket::RETURNED, ..Ticket::default() };
    returned[..12].copy_from_slice(ticket.as_bytes());
    assert_eq!(class(&mut node, &returned, 0), 3, "a held packet keeps its mark");
}

#[test]
fn the_table_is_replaced_whole_or_not_at_all() {
    require_root!();
    let marks = |count: usize| {
        Vec::from_iter((1..=count as u8).map(|it| Policy { mark: Some(it.into()), ..policy(it) }))
    };
    let mut node = classifier(&marks(MAX_POLICIES));
    let frame = on_mesh0(&udp((ipv4(US), 1), (ipv4(5), 2), 10));
    assert!(node.datapath().set_policies(&marks(MAX_POLICIES + 1)).is_err());
    assert_eq!(class(&mut node, &frame, 128), 128);
    node.datapath().set_policies(&marks(1)).unwrap();
    assert_eq!([1, 128].map(|mark| class(&mut node, &frame, mark)), [1, 0]);
    node.datapath().set_policies(&[]).unwrap();
    assert_eq!(class(&mut node, &frame, 1), 0);
}

#[test]
fn a_class_has_its_own_route_to_a_gateway_and_its_own_counts() {
    require_root!();
    let mut node = classifier(&[Policy { ports: Some(5060..=5060), ..policy(1) }]);
    gateways::add(&mut node, MultipathMode::Flow, &[1]);
    let key = RouteKey { node: tag(gateways::FIRST), class: Class(1) };
    node.write(Write::SetRoute(key, node.route(&[4, gateways::FIRST], 1500)));
    for (port, through) in [(1, 3), (5060, 4), (5060, 4)] {
        let sent = Data::sent_by(&node.encapsulate(&udp((ipv4(US), port), server(ipv4), 72)));
        assert_eq!(sent.slots[0], label(through, gateways::FIRST));
    }
    let traffic = |packets| Traffic { packets, bytes: 100 * packets };
    assert_eq!(node.datapath().class_stats(), [(Class(0), traffic(1)), (Class(1), traffic(2))]);
}
