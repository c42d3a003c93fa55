//! Attaching, restarting, repairing and removing.

use std::fs;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use aya::maps::{Map, MapData, PerCpuArray};
use mesh_common::maps::MAX_ROUTES;
use mesh_datapath::{Datapath, DropReason, Hook, Mode, Options};
use mesh_proto::io::{Class, Flag, GatewayEntry, Restored, RouteKey, Write};
use mesh_proto::settings::MultipathMode;
use mesh_proto::{Dbm, NodeTag, PortId};

use crate::chain::{Chain, UDP_PORT};
use crate::frames::{Data, US, subject, udp};
use crate::gateways;
use crate::node::{Scratch, ifindex, ipv4, route_key, run, tag, wait_for};

/// Sends a datagram from the first node of a chain of three to the last.
fn crosses(chain: &mut Chain) {
    let (client, server) = (chain.udp(1, ipv4(1)), chain.udp(3, ipv4(3)));
    client.send_to(b"there", (ipv4(3), UDP_PORT)).unwrap();
    assert_eq!(chain.receive(&server).unwrap(), b"there");
}

#[test]
fn no_packet_is_lost_while_daemons_are_away_or_programs_are_replaced() {
    require_root!();
    let mut chain = Chain::new(Mode::Xdp, &[1500, 1500]);
    let (client, server) = (chain.udp(1, ipv4(1)), chain.udp(3, ipv4(3)));
    server.set_nonblocking(false).unwrap();
    server.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..60_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                client.send_to(b"again", (ipv4(3), UDP_PORT)).unwrap();
                server.recv(&mut [0; 8]).expect("a packet was lost");
                std::thread::sleep(Duration::from_micros(100));
            }
        });
        chain.nodes.iter_mut().for_each(|node| node.stop());
        for node in &mut chain.nodes {
            node.start();
            assert_eq!(node.datapath().maintain(), [""; 0]);
        }
        done.store(true, Ordering::Relaxed);
    });
    chain.nodes.iter_mut().for_each(|node| node.stop());
    drop((client, server));
    crosses(&mut chain);
    chain.node(2).enter();
    assert_eq!(run("tc filter show dev to1 ingress").matches("mesh_port direct-action").count(), 1);
}

#[test]
fn the_filters_alone_forward_when_all_pins_are_lost() {
    require_root!();
    let mut chain = Chain::new(Mode::Xdp, &[1500, 1500]);
    for node in &mut chain.nodes {
        node.stop();
        node.enter();
        fs::remove_dir_all(node.options.pin_dir.join("layout-1")).unwrap();
        wait_for(|| (!run("ip link show").contains("xdp")).then_some(()));
    }
    crosses(&mut chain);
}

#[test]
fn a_restart_finds_what_was_written() {
    require_root!();
    let mut node = subject();
    let flag = Some(Flag::Drained);
    node.change_link(3, |it| (it.signal, it.flag, it.tx_failures) = (Dbm::new(-70.0), flag, 5));
    let links = node.datapath().restored().unwrap().links;
    let route = (RouteKey { node: tag(9), class: Class(4) }, node.route(&[3, 8, 9], 1400));
    let prefixes = ["0.0.0.0/0", "198.18.0.9/32", "198.18.4.0/22", "fd18::9/128", "fd18:1::/48"];
    let prefixes = prefixes.map(|prefix| (prefix.parse().unwrap(), tag(9))).to_vec();
    let source_prefixes = vec![prefixes[2].0, prefixes[4].0];
    let gateways = vec![
        GatewayEntry {
            ipv4: false,
            spray_via: 0b10,
            source_prefixes,
            ..gateways::entry(1, 70_000)
        },
        GatewayEntry { spray_via: 0, ..gateways::entry(0, 0) },
    ];
    node.write(Write::SetGateways(MultipathMode::Flow, vec![gateways::entry(0, 1)]));
    node.write(Write::SetGateways(MultipathMode::Flow, gateways.clone()));
    node.write(Write::SetRoute(route.0, route.1.clone()));
    prefixes.iter().for_each(|&(prefix, owner)| node.write(Write::SetPrefix(prefix, owner)));
    node.start();
    let mut restored = node.datapath().restored().unwrap();
    restored.prefixes.sort();
    assert_eq!(restored, Restored { links, routes: vec![route], prefixes, gateways });
}

#[test]
fn a_drop_count_outlasts_a_restart_whole_or_starts_from_zero() {
    require_root!();
    let mut node = subject();
    let pin = node.options.pin_dir.join("layout-1/DROPS");
    let map = Map::PerCpuArray(MapData::from_pin(pin).unwrap());
    let mut kernel = PerCpuArray::<_, u64>::try_from(map).unwrap();
    let cpus = aya::util::nr_cpus().unwrap();
    for reason in [DropReason::Truncated, DropReason::NotGateway] {
        kernel.set(reason as u32, vec![1; cpus].try_into().unwrap(), 0).unwrap();
    }
    node.datapath().count_drops(DropReason::NotGateway, 5);
    assert!(node.drops().contains(&(DropReason::NotGateway, cpus as u64 + 5)));
    node.start();
    assert_eq!(node.drops(), [(DropReason::Truncated, cpus as u64)]);
}

#[test]
fn the_pins_of_another_layout_shape_or_node_are_not_used() {
    require_root!();
    let mut node = subject();
    let pins = node.options.pin_dir.clone();
    let (ours, other) = (pins.join("layout-1"), pins.join("layout-2"));
    for spoil in 0..3 {
        node.learn(&[3], 1500);
        match spoil {
            0 => fs::rename(&ours, &other).unwrap(),
            1 => fs::rename(ours.join("HOSTS"), ours.join("ROUTES")).unwrap(),
            _ => node.options.node = tag(77),
        }
        node.start();
        assert_eq!(node.datapath().restored().unwrap(), Restored::default(), "case {spoil}");
        assert!(node.datapath().ports().iter().any(|port| port.hook == Hook::Xdp), "case {spoil}");
        assert!(ours.exists() && !other.exists());
    }
}

#[test]
fn what_another_program_removes_is_put_back_and_named() {
    require_root!();
    let mut chain = Chain::new(Mode::Xdp, &[1500, 1500]);
    let rows = [
        (2, "tc qdisc del dev to1 clsact", "TC filter of to1"),
        (3, "tc filter del dev to2 ingress", "TC filter of to2"),
        (1, "tc qdisc del dev peer clsact", "TC filter of mesh0"),
        (1, "ip link del mesh0-cut", "cutter of mesh0"),
        (1, "ip link set mesh0-cut down", "cutter of mesh0"),
        (1, "ethtool -K mesh0 tx off", "offload settings of mesh0"),
        (1, "ethtool -K peer gro on", "offload settings of mesh0"),
        (3, "ip link set mesh0 address 02:00:00:00:00:99", "delivery address of mesh0"),
    ];
    for (number, damage, part) in rows {
        chain.node(number).enter();
        run(damage);
        assert_eq!(chain.node(number).datapath().maintain(), [format!("put back the {part}")]);
        crosses(&mut chain);
    }
    let relay = chain.node(2);
    relay.enter();
    fs::remove_file(relay.options.pin_dir.join(format!("layout-1/link-{}-xdp", ifindex("to1"))))
        .unwrap();
    wait_for(|| (!run("ip link show to1").contains("xdp")).then_some(()));
    assert_eq!(relay.datapath().maintain(), ["put back the XDP program of to1"]);
}

#[test]
fn removing_a_port_leaves_nothing_to_repair() {
    require_root!();
    let mut chain = Chain::new(Mode::Tc, &[1500, 1500]);
    let relay = chain.node(2);
    relay.enter();
    for port in ["to3", "to1"] {
        assert_eq!(relay.datapath().maintain(), [""; 0]);
        relay.datapath().remove_port(PortId(ifindex(port)));
    }
    assert_eq!(relay.datapath().maintain(), [""; 0]);
}

#[test]
fn each_port_says_which_hook_it_uses_and_why() {
    require_root!();
    let mut node = subject();
    let expected = [
        ("lo", Hook::Tc, "no native XDP"),
        ("fast", Hook::Xdp, "and sends"),
        ("slow", Hook::Xdp, "TC sends"),
    ];
    for (port, (name, hook, words)) in node.datapath().ports().iter().zip(expected) {
        assert!(port.name == name && port.hook == hook && port.reason.contains(words), "{port:?}");
    }
    node.options.mode = Mode::Auto;
    node.start();
    assert!(node.datapath().ports().iter().all(|port| port.hook == Hook::Tc));
    assert!(!run("ip link show").contains("xdp"));
}

#[test]
fn a_relay_whose_next_veth_takes_no_xdp_frames_loses_none() {
    require_root!();
    let mut chain = Chain::new(Mode::Xdp, &[1500, 1500]);
    chain.node(3).options.mode = Mode::Tc;
    chain.node(3).start();
    chain.node(2).datapath().maintain();
    crosses(&mut chain);
}

#[test]
fn removal_leaves_other_programs_filters_and_nothing_of_ours() {
    require_root!();
    let mut node = subject();
    run("tc filter add dev slow egress protocol ip u32 match u32 0 0");
    node.datapath().remove_port(PortId(ifindex("lo")));
    assert!(!run("tc qdisc show dev lo").contains("clsact"));
    node.stop();
    for _ in 0..2 {
        mesh_datapath::remove(&node.options.pin_dir).unwrap();
    }
    assert_eq!(run("tc qdisc show").matches("clsact").count(), 1);
    assert!(run("tc filter show dev slow egress").contains("u32"));
    assert_eq!(run("tc filter show dev slow ingress"), "");
    assert!(!run("ip link show").contains("xdp") && !node.options.pin_dir.exists());
}

#[test]
fn a_failed_start_says_why_and_leaves_nothing() {
    require_root!();
    let node = subject();
    let scratch = Scratch::new();
    let options =
        Options { pin_dir: scratch.pin_dir(), max_flows: u32::MAX, ..node.options.clone() };
    let message = Datapath::open(options.clone()).err().unwrap().to_string();
    assert!(
        message.contains("make the flow table smaller") && !message.contains('\n'),
        "{message}"
    );
    assert!(!options.pin_dir.exists());

    fs::create_dir(&options.pin_dir).unwrap();
    fs::write(options.pin_dir.join("precious"), "").unwrap();
    let message = format!("{:#}", Datapath::open(options.clone()).err().unwrap());
    assert!(
        message.contains("would hide") && options.pin_dir.join("precious").exists(),
        "{message}"
    );
}

#[test]
fn a_full_map_refuses_and_counts_and_what_is_there_works() {
    require_root!();
    let mut node = subject();
    node.learn(&[3], 1500);
    let route = node.route(&[4], 1500);
    let datapath = node.datapath();
    let key = |number| RouteKey { node: NodeTag(number), class: Class::DEFAULT };
    let refused = (0..MAX_ROUTES)
        .filter(|&it| datapath.write(&Write::SetRoute(key(it), route.clone())).is_err())
        .count();
    let fill = datapath.stats().unwrap().maps.into_iter().find(|it| it.name == "routes").unwrap();
    assert_eq!((refused, fill.refused, fill.used), (1, 1, fill.capacity));
    node.write(Write::SetRoute(route_key(3), node.route(&[4, 3], 1500)));
    let sent = Data::sent_by(&node.encapsulate(&udp((ipv4(US), 1), (ipv4(3), 2), 10)));
    assert_eq!(sent.header.hops, 2);
}

#[test]
fn the_programs_log_reaches_the_daemons() {
    require_root!();
    struct Lines(Mutex<Vec<String>>);
    impl log::Log for Lines {
        fn enabled(&self, _: &log::Metadata) -> bool {
            true
        }
        fn log(&self, record: &log::Record) {
            self.0.lock().unwrap().push(record.args().to_string());
        }
        fn flush(&self) {}
    }
    static LINES: Lines = Lines(Mutex::new(Vec::new()));
    log::set_logger(&LINES).unwrap();
    let mut node = subject();
    node.options.max_flows = 1;
    node.start();
    gateways::add(&mut node, MultipathMode::Flow, &[1]);
    (0..5).for_each(|port| drop(node.encapsulate(&gateways::datagram(port))));
    node.inputs();
    assert!(LINES.0.lock().unwrap().iter().any(|line| line.contains("the flow table is full")));
}
