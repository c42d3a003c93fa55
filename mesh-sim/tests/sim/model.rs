//! The simulator's own models: channels, drift, pings and saturating flows.

use std::time::Duration;

use mesh_sim::report::Report;
use mesh_sim::{Flow, Link, Network, Scenario};

#[test]
fn a_radio_route_changes_channel_where_it_can_and_the_optimum_agrees() {
    let onward = Link::new("b", "d").ports(1, 1).mbit(40);
    let mut sim = Network::of("s-a-d s-b").link(onward).radio().start(1);
    sim.run(5.0);
    sim.flow("s", "d", 10.0);
    assert!(sim.run_until(5.0, |sim| sim.path("s", "d") == "s-b-d"));
    let fast = 12_000.0 / 54.0;
    assert!((sim.least_cost("s", "d").unwrap() - (fast + 300.0)).abs() < 0.01);
    sim.cut("b", "d");
    assert!((sim.least_cost("s", "d").unwrap() - 2.5 * fast).abs() < 0.01);
}

#[test]
fn drift_moves_lossy_links_and_leaves_perfect_ones() {
    let text = "drift: {}\nlinks: [{between: [a, b], delivery: 0.7}, {between: [b, c]}]";
    let mut sim = Scenario::parse("test", text).unwrap().network.start(1);
    let mut costs = || {
        sim.run(30.0);
        [sim.least_cost("a", "b"), sim.least_cost("b", "c")]
    };
    let (first, second) = (costs(), costs());
    assert!(first[0] != second[0] && first[1] == second[1], "{first:?} {second:?}");
}

#[test]
fn a_ping_counts_only_if_its_answer_is_back_in_time() {
    let slow = Link::new("a", "b").both_ways(|way| way.delay = Duration::from_millis(30));
    let mut sim = Network::default().link(slow).start(1);
    sim.run(5.0);
    assert!(sim.ping("a", "b") && sim.ping("b", "a"));
    let flow = Flow { packets: 10, ..Flow::new("a", sim.id("b").0) };
    let pings =
        [50, 70].map(|ms| sim.start_pings(flow.clone(), Duration::ZERO, Duration::from_millis(ms)));
    let air = sim.air_during(|sim| sim.run(2.0));
    assert_eq!(pings.map(|flow| sim.tally(flow).delivered), [0, 10]);
    assert!((5120.0..5800.0).contains(&air.users), "{air:?}");
}

#[test]
fn a_saturating_flow_fills_its_path_and_loses_little() {
    let text = "{duration: 20s, warm_up: 10s, medium: wire, bitrate: 5Mbit, \
                links: [{between: [a, b]}], flows: [{from: a, to: b, saturating: true}]}";
    let scenario = Scenario::parse("test", text).unwrap();
    let traffic = Report::new(&scenario, &[scenario.run(1, drop)]).traffic.unwrap();
    assert!((4.5..5.0).contains(&traffic.throughput_mbit), "{traffic:?}");
    assert!(traffic.delivered_share.unwrap() > 0.98, "{traffic:?}");
}
