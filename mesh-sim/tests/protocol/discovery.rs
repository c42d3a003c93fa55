use mesh_proto::event::{Counter, EventKind};
use mesh_proto::io::Command;
use mesh_sim::{Link, Network};

use crate::{LONG, SEEDS, SHORT, chain, two_paths, under_traffic};

#[test]
fn a_packet_sent_at_boot_is_delivered_within_a_second_and_a_half() {
    for seed in SEEDS {
        let mut sim = chain(4).start(seed);
        assert!(sim.ping("n0", "n3"));
        assert!(sim.now().0 < 1_500_000, "{:?}", sim.now());
    }
}

#[test]
fn a_route_may_have_32_hops_and_no_more() {
    let mut sim = chain(34).start(1);
    sim.run(3.0);
    assert!(sim.ping("n0", "n32"));
    assert!(!sim.ping("n0", "n33"));
}

#[test]
fn two_clean_hops_beat_one_that_loses_most_frames() {
    for seed in SEEDS {
        let mut sim = Network::of(SHORT).link(Link::new("s", "d").delivery(0.3, 0.3)).start(seed);
        sim.flow("s", "d", 20.0);
        sim.run(10.0);
        assert_eq!(sim.path("s", "d"), SHORT);
    }
}

#[test]
fn the_faster_of_two_parallel_links_is_used_and_the_other_is_its_backup() {
    let links = [Link::new("s", "d").mbit(10), Link::new("s", "d").ports(1, 1).mbit(100)];
    for (sim, _) in under_traffic(links.into_iter().fold(Network::default(), Network::link)) {
        let routes = sim.node("s").routes();
        let shown: Vec<_> = routes.iter().map(|route| (route.active, route.ett_us)).collect();
        assert_eq!(shown, [(true, 120.0), (false, 1200.0)]);
    }
}

#[test]
fn a_search_returns_the_best_route_and_then_a_disjoint_one() {
    let mut sim = two_paths().start(1);
    sim.run(3.0);
    let found = sim.search("s", "d");
    assert_eq!(found.iter().map(|route| sim.spell(&route.path)).collect::<Vec<_>>(), [SHORT, LONG]);
}

#[test]
fn a_route_in_use_does_not_move_between_equal_paths() {
    for (mut sim, _) in under_traffic(Network::of("s-a-d s-b-d")) {
        let changes = sim.count_events("s", EventKind::RouteChanged);
        sim.flow("d", "s", 5.0);
        sim.run(100.0);
        assert_eq!(sim.count_events("s", EventKind::RouteChanged), changes);
    }
}

#[test]
fn the_longest_announced_prefix_wins_and_the_nearest_of_equal_ones() {
    let mut network = Network::of("s-near-far-small");
    for (name, prefix) in
        [("near", "198.18.64.0/24"), ("far", "198.18.64.0/24"), ("small", "198.18.64.0/28")]
    {
        network.member(name).identity.prefixes.push(prefix.parse().unwrap());
    }
    let mut sim = network.start(1);
    sim.run(3.0);
    for (address, owner) in [([198, 18, 64, 5], "small"), ([198, 18, 64, 99], "near")] {
        let flow = sim.start_flow(mesh_sim::Flow::new("s", address.into()));
        sim.run(2.0);
        assert_eq!(sim.tally(flow).last_receiver.as_deref(), Some(owner));
    }
}

#[test]
fn a_late_node_learns_its_gateway_without_waiting_for_an_advertisement() {
    for seed in SEEDS {
        let mut sim = Network::of("g-a-b").gateway("g").start(seed);
        sim.power_off("b");
        sim.run(33.0);
        let adverts = sim.total(Counter::AdvertsSent) + 1;
        assert!(sim.run_until(40.0, |sim| sim.total(Counter::AdvertsSent) == adverts));
        sim.reboot("b");
        assert!(sim.run_until(2.0, |sim| sim.path("b", "g") == "b-a-g"));
        assert_eq!(sim.total(Counter::AdvertsSent), adverts);
    }
}

#[test]
fn a_gateway_gets_its_route_back_without_a_flood() {
    let mut sim = Network::of("g-a-b").gateway("g").start(1);
    sim.run(5.0);
    assert!(sim.ping_outside("b"));
    sim.run(0.1);
    assert!(sim.ping("g", "b"));
    assert_eq!(sim.total(Counter::QueriesSent), 0);
}

#[test]
fn a_trace_measures_each_hop() {
    let mut sim = chain(4).start(1);
    sim.change_link("n1", "n2", |quality| quality.delay = std::time::Duration::from_millis(10));
    sim.run(3.0);
    let target = sim.id("n3").0;
    let Some(Command::Traced(_, hops)) = sim.ask("n0", |node, now, id| node.trace(now, id, target))
    else {
        panic!("no answer");
    };
    let tens = |ms: f64| (ms / 10.0) as u32;
    let shown: Vec<_> = hops.iter().map(|hop| (hop.rtt_ms.map(tens), hop.loss)).collect();
    assert_eq!(shown, [(Some(0), 0.0), (Some(2), 0.0), (Some(2), 0.0)]);
}

#[test]
fn a_mesh_that_splits_forgets_the_other_half_and_finds_it_again() {
    for seed in SEEDS {
        let mut sim = chain(6).gateway("n0").start(seed);
        sim.run(3.0);
        assert!(sim.ping("n5", "n1") && sim.ping("n1", "n4"));
        sim.cut("n2", "n3");
        sim.run(70.0);
        let far =
            |name| sim.node(name).routes().iter().any(|route| route.path.contains(&sim.id("n2")));
        assert!(!far("n3") && !far("n4") && !far("n5"));
        assert!(sim.node("n5").gateways().is_empty());
        assert_eq!(sim.node("n5").nodes().len(), 3);
        sim.heal("n2", "n3");
        let knows_all =
            |sim: &mesh_sim::Sim| ["n1", "n5"].iter().all(|it| sim.node(it).nodes().len() == 6);
        assert!(sim.run_until(6.0, |sim| knows_all(sim) && !sim.node("n5").gateways().is_empty()));
        assert!(sim.ping("n5", "n1") && sim.ping("n1", "n4") && sim.ping_outside("n5"));
    }
}

#[test]
fn beacons_measure_a_link_in_a_minute_and_only_trickle_for_one_that_never_settles() {
    let mut sim = Network::default().link(Link::new("s", "d").delivery(0.7, 0.7)).start(1);
    sim.run(65.0);
    let etx = crate::link(&sim, "s", "d").etx.unwrap();
    assert!((etx * 0.49 - 1.0).abs() < 0.06, "{etx}");
    let before = sim.total(Counter::ControlFramesSent);
    for delivery in [0.9, 0.5].repeat(30) {
        sim.change_link("s", "d", |link| link.delivery = delivery);
        sim.run(20.0);
    }
    let per_second = (sim.total(Counter::ControlFramesSent) - before) / 2 / 1200;
    assert!(per_second <= 4, "{per_second}");
}
