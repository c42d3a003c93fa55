//! The directory: who has which prefix, on a virtual clock.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use mesh_proto::event::{Counter, EventKind};
use mesh_proto::wire::{Message, Sheet};
use mesh_proto::{MAX_MESH_NETWORKS, MAX_NETWORKS, NodeId};
use mesh_sim::{Fate, Flow, Link, Medium, Network, Sim};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// `count` networks of both families, different for each `block`.
fn networks(block: u16, count: usize) -> Vec<IpNet> {
    let network = |n: u16| match n % 2 {
        0 => IpAddr::from(Ipv4Addr::from_bits(10 << 24 | u32::from(block) << 16 | u32::from(n)))
            .into(),
        _ => IpNet::new_assert(Ipv6Addr::new(0xfd18, block, n, 0, 0, 0, 0, 0).into(), 48),
    };
    (0..count).map(|n| network(n as u16)).collect()
}

/// The node that a packet for `to` is sent to.
fn owner(sim: &Sim, at: &str, to: &str) -> Option<String> {
    let tag = sim.forwarding(at).owner(address(to))?;
    sim.names().into_iter().find(|name| sim.id(name).tag() == tag)
}

fn listed(sim: &Sim, at: &str) -> Vec<(IpNet, NodeId)> {
    sim.node(at).prefixes().into_iter().map(|row| (row.prefix, row.node)).collect()
}

fn settled(network: Network, seed: u64) -> Sim {
    let mut sim = network.start(seed);
    sim.run(10.0);
    sim
}

#[test]
fn the_longest_prefix_wins_at_every_node_and_depth_after_any_idle_time() {
    let mut sim = Network::of("s-g-d-e").gateway("g").start(1);
    sim.announce("g", vec![net("198.18.64.0/20"), net("198.18.65.16/28"), net("fd18::/40")]);
    sim.announce("d", vec![net("198.18.65.0/24"), net("fd18:0:1::/48")]);
    sim.announce("e", vec![net("198.18.65.17/32"), net("fd18:0:1:2::/64")]);
    sim.run(100.0);
    let cases = [
        ("198.18.64.2", "g"),
        ("198.18.65.2", "d"),
        ("198.18.65.18", "g"),
        ("198.18.65.17", "e"),
        ("fd18::1", "g"),
        ("fd18:0:1::1", "d"),
        ("fd18:0:1:2::1", "e"),
    ];
    for (at, (to, expected)) in
        ["s", "g", "d", "e"].into_iter().flat_map(|at| cases.map(|it| (at, it)))
    {
        assert_eq!(owner(&sim, at, to).as_deref(), Some(expected), "{to} at {at}");
        assert!(sim.ping_address(at, address(to)), "{to} from {at}");
    }
}

#[test]
fn the_nearest_owner_serves_another_takes_over_and_traffic_comes_back() {
    const SHARED: &str = "198.18.53.53";
    for seed in 0..6 {
        let mut sim = Network::of("n-s-r-f").start(seed);
        ["f", "n"].iter().for_each(|name| sim.announce(name, vec![address(SHARED).into()]));
        sim.run(10.0);
        assert!(sim.ping("f", "s"));
        let flow = sim.start_flow(Flow::new("s", address(SHARED)).per_second(100.0));
        let serves =
            |name: &'static str| move |sim: &Sim| owner(sim, "s", SHARED).as_deref() == Some(name);
        assert!(sim.run_until(1.0, serves("n")));
        for outage in [3.0, 45.0] {
            sim.run(20.0);
            let lost = sim.tally(flow).missing();
            sim.cut("n", "s");
            assert!(sim.run_until(1.0, serves("f")));
            sim.run(outage);
            sim.heal("n", "s");
            assert!(sim.run_until(10.0, serves("n")), "after {outage} s");
            assert!(sim.tally(flow).missing() - lost < 100);
        }
        assert!(
            sim.names().iter().all(|it| sim.count_events(it, EventKind::DuplicateAddress) == 0)
        );
    }
}

#[test]
fn one_entry_in_the_addresses_of_two_nodes_is_a_fault_at_both() {
    let mut network = Network::of("a-b-c-d");
    let shared = network.member("a").identity.prefixes[0];
    network.member("d").identity.prefixes.push(shared);
    let mut sim = network.start(1);
    sim.run(20.0);
    let complains = |name| sim.count_events(name, EventKind::DuplicateAddress) > 0;
    assert_eq!(["a", "b", "c", "d"].map(complains), [true, false, false, true]);
}

#[test]
fn a_host_that_roams_is_followed_and_loses_little() {
    const HOST: &str = "198.18.70.5";
    let mut sim = settled(Network::of("a-r-s-q-b"), 1);
    sim.import("a", vec![address(HOST).into()]);
    sim.run(1.0);
    let flow = sim.start_flow(Flow::new("s", address(HOST)).per_second(100.0));
    for (from, to) in [("a", "b"), ("b", "a"), ("a", "b")] {
        sim.run(2.0);
        sim.import(from, Vec::new());
        sim.import(to, vec![address(HOST).into()]);
        assert!(sim.run_until(0.3, |sim| owner(sim, "s", HOST).as_deref() == Some(to)));
    }
    sim.run(1.0);
    assert!(sim.tally(flow).missing() < 30, "{:?}", sim.tally(flow));
}

#[test]
fn an_address_that_nobody_has_is_refused_at_once_and_not_searched_for() {
    let mut sim = settled(Network::of("s-a-d"), 1);
    let flow = sim.start_flow(Flow { packets: 1, ..Flow::new("s", address("198.18.9.9")) });
    assert!(sim.run_until(0.01, |sim| sim.tally(flow).rejected == 1));
    assert_eq!(sim.total(Counter::QueriesSent), 0);
}

#[test]
fn a_record_dies_with_its_node_and_with_the_only_way_to_it_but_not_with_a_link() {
    let mut sim = settled(Network::of("s-a-b-c-d s-e-a"), 1);
    sim.announce("d", vec![net("198.18.64.0/24")]);
    sim.cut("s", "a");
    let counts = |count| move |sim: &Sim| sim.node("s").nodes().len() == count;
    assert!(!sim.run_until(60.0, |sim| !counts(6)(sim)));
    sim.power_off("b");
    assert!(sim.run_until(40.0, counts(3)));
    assert_eq!(owner(&sim, "s", "198.18.64.1"), None);
    sim.reboot("b");
    assert!(sim.run_until(10.0, counts(6)));
    assert!(sim.ping_address("s", address("198.18.64.1")));
}

#[test]
fn a_restart_withdraws_only_what_the_node_no_longer_has() {
    let mut sim = settled(Network::of("s-a-d"), 1);
    let all = networks(1, 300);
    sim.import("d", all.clone());
    sim.run(2.0);
    sim.stop("d");
    sim.import("d", all[..200].to_vec());
    sim.restart("d");
    let has_kept =
        |sim: &Sim| all[..200].iter().all(|it| sim.forwarding("s").owner(it.addr()).is_some());
    assert!(!sim.run_until(3.0, |sim| !has_kept(sim)));
    assert_eq!(sim.node("s").directory().prefixes, 3 + 200);
}

#[test]
fn a_flapping_route_is_withdrawn_at_once_and_announced_seldom() {
    let (mut sim, flapping) = (settled(Network::of("s-d"), 1), net("198.18.64.0/24"));
    let mut announced = 0;
    for _ in 0..50 {
        sim.import("d", vec![flapping]);
        sim.run(0.25);
        announced += usize::from(owner(&sim, "s", "198.18.64.1").is_some());
        sim.import("d", Vec::new());
        sim.run(0.25);
        assert_eq!(owner(&sim, "s", "198.18.64.1"), None);
    }
    assert!((5..=8).contains(&announced), "{announced}");
    sim.import("d", vec![flapping]);
    sim.run(0.1);
    assert_eq!(sim.node("d").directory().damped, [flapping]);
    assert!(sim.run_until(11.0, |sim| owner(sim, "s", "198.18.64.1").is_some()));
}

#[test]
fn networks_beyond_the_limits_are_refused_until_there_is_room() {
    let mut network = Network::of("a-b-c");
    network.medium = Medium::Wire;
    let mut sim = settled(network, 1);
    sim.import("a", networks(1, MAX_NETWORKS + 3));
    sim.import("b", networks(2, MAX_MESH_NETWORKS - MAX_NETWORKS - 10));
    sim.run(5.0);
    sim.import("c", networks(3, 15));
    sim.run(1.0);
    let refused = |sim: &Sim| ["a", "b", "c"].map(|name| sim.node(name).directory().refused.len());
    assert_eq!(refused(&sim), [3, 0, 5]);
    assert_eq!(sim.node("a").directory().prefixes, 3 + MAX_MESH_NETWORKS);
    assert_eq!(sim.count_events("c", EventKind::TableFull), 1);
    sim.import("b", Vec::new());
    sim.run(3.0);
    assert_eq!(refused(&sim), [3, 0, 0]);
}

#[test]
fn an_unchanged_directory_costs_the_same_whatever_its_size() {
    let idle_bytes = |count| {
        let mut sim = settled(Network::of("a-b-c-d-a"), 1);
        sim.import("a", networks(1, count));
        sim.run(100.0);
        let before = (sim.total(Counter::ControlBytesSent), sim.total(Counter::DirectoryRepairs));
        sim.run(300.0);
        assert_eq!(sim.total(Counter::DirectoryRepairs), before.1);
        (sim.total(Counter::ControlBytesSent) - before.0) as f64
    };
    assert!(idle_bytes(5000) < idle_bytes(0) * 1.03);
}

/// A ring of ten with three chords, of which a third of the links are lossy.
fn random_mesh(random: &mut Pcg64Mcg) -> (Network, Vec<(String, String)>) {
    let chords = [(0, 5), (2, 7), (random.random_range(1..4), 9)];
    let pairs = (0..10).map(|n| (n, (n + 1) % 10)).chain(chords);
    let pairs: Vec<_> = pairs.map(|(a, b)| (format!("n{a}"), format!("n{b}"))).collect();
    let link = |(a, b): &(String, String)| {
        Link::new(a, b).delivery([1.0, 1.0, 0.4][random.random_range(0..3)], 0.9)
    };
    (pairs.iter().map(link).fold(Network::default(), Network::link), pairs)
}

#[test]
fn after_any_partitions_restarts_and_lost_floods_all_directories_agree_and_are_right() {
    for seed in 0..8 {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let (network, pairs) = random_mesh(&mut random);
        let (mut sim, mut losses) = (network.start(seed), Pcg64Mcg::seed_from_u64(seed));
        let (names, loss) = (sim.names(), [0.5, 1.0][seed as usize % 2]);
        sim.intercept(move |seen| {
            let is_flood =
                seen.broadcast && seen.messages().iter().any(|it| matches!(it, Message::Sheets(_)));
            if is_flood && losses.random_bool(loss) { Fate::Drop } else { Fate::Pass }
        });
        let (mut imports, mut off) = (vec![Vec::new(); names.len()], Vec::new());
        for _ in 0..60 {
            let (index, (a, b)) =
                (random.random_range(0..names.len()), pairs.choose(&mut random).unwrap());
            match random.random_range(0..9) {
                0 | 1 => sim.cut(a, b),
                2 => sim.heal(a, b),
                3 => sim.restart(&names[index]),
                4 => sim.reboot(&names[index]),
                5 => {
                    sim.power_off(&names[index]);
                    off.push(index);
                }
                _ => {
                    imports[index] =
                        networks(random.random_range(0..4), random.random_range(0..150));
                    sim.import(&names[index], imports[index].clone());
                }
            }
            sim.run(random.random_range(0.0..3.0));
        }
        pairs.iter().for_each(|(a, b)| sim.heal(a, b));
        off.into_iter().for_each(|index| sim.reboot(&names[index]));
        let of_node = |(name, imports): (&String, &Vec<IpNet>)| {
            let id = sim.id(name);
            imports
                .iter()
                .copied()
                .chain([id.0.into()])
                .map(|prefix| (prefix, id))
                .collect::<Vec<_>>()
        };
        let mut truth: Vec<_> = names.iter().zip(&imports).flat_map(of_node).collect();
        truth.sort();
        sim.run(90.0);
        for name in &names {
            let mut known = listed(&sim, name);
            known.sort();
            assert!(known == truth, "seed {seed}: {name} has {} of {}", known.len(), truth.len());
            let written = sim.forwarding(name).contents().prefixes;
            let owns =
                |(prefix, tag): &_| truth.iter().any(|it| (it.0, it.1.tag()) == (*prefix, *tag));
            assert!(
                written.iter().all(owns) && written.len() == sim.node(name).directory().prefixes
            );
        }
    }
}

#[test]
fn a_record_that_lacks_sheets_does_not_hide_the_prefixes_that_a_reply_lists() {
    let mut sim = Network::of("s-a-d-e").start(1);
    sim.announce("d", vec![net("198.18.64.0/24")]);
    let d = sim.id("d");
    let is_lost = move |sheet: &Sheet| sheet.node == d && sheet.index != 1;
    sim.intercept(move |seen| match &seen.messages()[..] {
        [Message::Sheets(it)] if it.sheets.iter().any(is_lost) => Fate::Drop,
        _ => Fate::Pass,
    });
    // The loss of a neighbour has d flood the sheet that lists them, and no other.
    sim.run(3.0);
    sim.power_off("e");
    assert!(sim.run_until(20.0, |sim| sim.node("s").nodes().iter().any(|it| it.address == d)));
    assert_eq!(owner(&sim, "s", "198.18.64.1"), None);
    assert!(sim.ping("s", "d") && sim.ping_address("s", address("198.18.64.1")));
    assert!(sim.node("s").routes().iter().any(|route| route.destination == "198.18.64.0/24"));
}
