//! What overrides the weights: the gateway that a connection came in by, sticky ports and policies.

use std::net::{IpAddr, SocketAddr};

use aya::maps::{HashMap, Map, MapData};
use mesh_common::maps::{Address, Client};
use mesh_common::upcall::Ticket;
use mesh_datapath::{Policy, Program, Steering};
use mesh_proto::io::{Class, GatewayEntry, RouteKey, Write};
use mesh_proto::settings::MultipathMode::{Flow, Packet};
use zerocopy::transmute;

use crate::flows::age;
use crate::frames::*;
use crate::gateways::*;
use crate::node::{Node, ipv4, ipv6, tag};

const FAMILIES: [fn(u8) -> IpAddr; 2] = [ipv4, ipv6];

fn arrives(node: &mut Node, gateway: u8, packet: &[u8]) {
    let frame = Data::crossing(kind_of(packet), &[FIRST + gateway, 1, US], 1, packet);
    assert_eq!(node.test_run(Program::Port, &frame.bytes()).verdict, TC_REDIRECT);
}

fn echo(from: IpAddr, to: IpAddr, is_request: bool) -> Vec<u8> {
    let mut packet = Vec::new();
    match (from.is_ipv4(), is_request) {
        (true, true) => ip(from, to).icmpv4_echo_request(1, 1).write(&mut packet, &[]),
        (true, false) => ip(from, to).icmpv4_echo_reply(1, 1).write(&mut packet, &[]),
        (false, true) => ip(from, to).icmpv6_echo_request(1, 1).write(&mut packet, &[]),
        (false, false) => ip(from, to).icmpv6_echo_reply(1, 1).write(&mut packet, &[]),
    }
    .unwrap();
    packet
}

#[test]
fn what_comes_in_by_a_gateway_is_answered_by_it_whatever_the_weights_and_pins() {
    require_root!();
    let mut node = subject();
    let source_prefixes = FAMILIES.map(|family| family(US).into()).to_vec();
    set(&mut node, Flow, vec![GatewayEntry { source_prefixes, ..entry(0, 9) }, entry(1, 0)]);
    for family in FAMILIES {
        let (us, them) = (SocketAddr::new(family(US), 22), server(family));
        let exchanges = [
            (tcp(them, us, SYN, &[]), tcp(us, them, SYN | ACK, &[])),
            (udp(them, us, 10), udp(us, them, 10)),
            (echo(them.ip(), us.ip(), true), echo(us.ip(), them.ip(), false)),
        ];
        for (question, answer) in exchanges {
            for gateway in [1, 0, 1] {
                arrives(&mut node, gateway, &question);
                assert_eq!(exit(&mut node, &answer), gateway.into(), "{question:?}");
            }
        }
    }
}

#[test]
fn an_outward_flow_stays_put_and_a_gateways_own_packets_make_no_flow() {
    require_root!();
    let mut node = subject();
    add(&mut node, Flow, &[1, 0]);
    assert_eq!(exit(&mut node, &datagram(1)), 0);
    arrives(&mut node, 1, &udp(server(ipv4), (ipv4(US), 1), 10));
    assert_eq!(exit(&mut node, &datagram(1)), 0);
    arrives(&mut node, 1, &udp((ipv4(FIRST + 1), 5), (ipv4(US), 1), 10));
    arrives(&mut node, 1, &udp((ipv4(99), 5), (ipv4(US), 1), 10));
    arrives(&mut node, 1, &tcp(server(ipv4), (ipv4(US), 2), RST, &[]));
    assert_eq!(node.datapath().flows().list().len(), 1);
    // A scan that nothing answers is soon forgotten.
    (0..2).for_each(|_| arrives(&mut node, 1, &tcp(server(ipv4), (ipv4(US), 3), SYN, &[])));
    assert_eq!(node.datapath().flows().list().len(), 2);
    age(&mut node, std::time::Duration::from_secs(31));
    assert_eq!(node.datapath().flows().list().len(), 1);
}

fn age_clients(node: &mut Node, by_ms: u32) {
    type Clients = HashMap<MapData, [u8; size_of::<Address>()], [u8; size_of::<Client>()]>;
    let pin = MapData::from_pin(node.options.pin_dir.join("layout-1/CLIENTS")).unwrap();
    let mut clients = Clients::try_from(Map::HashMap(pin)).unwrap();
    for (key, value) in Vec::from_iter(clients.iter().flatten()) {
        let client: Client = transmute!(value);
        let last_seen_ms = client.last_seen_ms.wrapping_sub(by_ms);
        let value: [u8; _] = transmute!(Client { last_seen_ms, ..client });
        clients.insert(key, value, 0).unwrap();
    }
}

#[test]
fn a_client_keeps_its_gateway_on_sticky_ports_until_it_is_idle_or_the_gateway_goes() {
    require_root!();
    let mut node = subject();
    node.datapath().set_sticky_ports(&[80..=80, 443..=443]).unwrap();
    let to = |family: fn(u8) -> IpAddr, client, from, port| {
        tcp((family(client), from), (server(family).ip(), port), SYN, &[])
    };
    for (mode, family) in [Flow, Packet].into_iter().zip(FAMILIES) {
        add(&mut node, mode, &[1, 1]);
        let mut spread = |client, port| {
            (1..=10).map(|from| exit(&mut node, &to(family, client, from, port))).sum::<usize>()
        };
        let mut clients =
            [100, 101, 102, 103].map(|client| spread(client, 443) + spread(client, 80));
        clients.sort();
        assert_eq!((clients, spread(100, 444)), ([0, 0, 20, 20], 5));
    }

    add(&mut node, Flow, &[1, 0]);
    let open = to(ipv4, 110, 1, 443);
    assert_eq!(exit(&mut node, &open), 0);
    add(&mut node, Flow, &[0, 1]);
    node.start();
    age_clients(&mut node, Client::IDLE_MS - 60_000);
    // A packet of an open flow keeps its client alive.
    age(&mut node, std::time::Duration::from_secs(5));
    exit(&mut node, &open);
    age_clients(&mut node, Client::IDLE_MS - 60_000);
    assert_eq!(exit(&mut node, &to(ipv4, 110, 2, 443)), 0);
    age_clients(&mut node, Client::IDLE_MS + 1000);
    assert_eq!(exit(&mut node, &to(ipv4, 110, 3, 443)), 1);
    set(&mut node, Flow, vec![entry(0, 1)]);
    assert_eq!(exit(&mut node, &to(ipv4, 110, 4, 443)), 0);

    (0..10).for_each(|_| drop(node.datapath().maintain()));
    let maps = node.datapath().stats().unwrap().maps;
    assert_eq!(maps.iter().find(|map| map.name == "clients").unwrap().used, 1);
}

#[test]
fn a_policy_names_the_gateway_of_its_new_flows() {
    require_root!();
    let mut node = subject();
    node.datapath().set_sticky_ports(&[0..=u16::MAX]).unwrap();
    let (class, gateway) = (Class(7), tag(FIRST + 1));
    let steer = |node: &mut Node, own_routes, strict| {
        node.datapath().set_steering(&[(class, Steering { gateway, own_routes, strict })]).unwrap();
    };
    steer(&mut node, false, false);
    let policy = Policy { class, ports: Some(1..=9), ..Policy::default() };
    node.datapath().set_policies(&[policy]).unwrap();
    add(&mut node, Flow, &[9, 0]);
    assert_eq!([10, 1, 2, 11].map(|port| exit(&mut node, &datagram(port))), [0, 1, 1, 0]);
    assert!(node.datapath().class_stats().iter().any(|it| (it.0, it.1.packets) == (class, 2)));

    steer(&mut node, true, false);
    let missing = ticket(&node.encapsulate(&datagram(1))).unwrap();
    let key = RouteKey { node: mesh_proto::NodeTag(missing.value), class: Class(missing.class) };
    assert_eq!(key, RouteKey { node: gateway, class });

    add(&mut node, Flow, &[9]);
    steer(&mut node, false, false);
    assert_eq!(exit(&mut node, &datagram(1)), 0);
    steer(&mut node, false, true);
    assert_eq!(ticket(&node.encapsulate(&datagram(1))).unwrap().cause, Ticket::NO_GATEWAY);
    add(&mut node, Flow, &[9, 0]);
    assert_eq!(exit(&mut node, &datagram(1)), 1);
}

#[test]
fn an_open_flow_follows_each_change_of_who_owns_its_destination() {
    require_root!();
    let mut node = subject();
    add(&mut node, Flow, &[1]);
    node.learn(&[3, 5], 1500);
    node.learn(&[3, 6], 1500);
    let last = |node: &mut Node| Data::sent_by(&node.encapsulate(&datagram(1))).slots[0].0 as u8;
    let [wide, narrow] = ["198.19.0.0/16", "198.19.0.0/24"].map(|it| it.parse().unwrap());
    let rows = [
        (Write::SetPrefix(wide, tag(5)), 5),
        (Write::SetPrefix(narrow, tag(6)), 6),
        (Write::RemovePrefix(narrow), 5),
        (Write::RemovePrefix(wide), FIRST),
    ];
    assert_eq!(last(&mut node), FIRST);
    for (write, expected) in rows {
        node.write(write);
        assert_eq!(last(&mut node), expected);
    }
    node.datapath().set_mesh_prefixes(&[wide]).unwrap();
    assert_eq!(ticket(&node.encapsulate(&datagram(1))).unwrap().cause, Ticket::NO_NODE);
}
