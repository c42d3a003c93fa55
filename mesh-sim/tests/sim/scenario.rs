//! Scenario files, NetJSON graphs, and the figures that come of them.

use std::path::Path;
use std::time::Duration;

use mesh_sim::report::Report;
use mesh_sim::{Network, Scenario};

pub fn shipped(name: &str) -> Scenario {
    Scenario::read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../scenarios").join(name)).unwrap()
}

fn report(scenario: &Scenario, seed: u64) -> Report {
    Report::new(scenario, &[scenario.run(seed, drop)])
}

fn report_of(text: &str) -> Report {
    report(&Scenario::parse("test", text).unwrap(), 1)
}

fn graph(nodes: &str, links: &str) -> String {
    format!(
        r#"{{"type": "NetworkGraph", "metric": "ETX", "nodes": [{nodes}], "links": [{links}]}}"#
    )
}

#[test]
fn a_seed_gives_one_result_and_another_seed_another() {
    let mut scenario = shipped("moving-nodes.yaml");
    (scenario.duration, scenario.warm_up) = (Duration::from_secs(10), None);
    let first = report(&scenario, 7);
    assert_eq!(first, report(&scenario, 7));
    assert_ne!(first, report(&scenario, 8));
}

#[test]
fn the_optimum_weighs_loss_and_bitrate_and_follows_faults() {
    let direct = mesh_sim::Link::new("a", "c").delivery(0.5, 0.8).mbit(12);
    let mut sim = Network::of("a-b-c").link(direct).start(1);
    let cost = |sim: &mesh_sim::Sim| sim.least_cost("a", "c").map(f64::round);
    assert_eq!(cost(&sim), Some(444.0));
    sim.power_off("b");
    assert_eq!(cost(&sim), Some(2500.0));
    sim.change_one_way("c", "a", |quality| quality.delivery = 0.0);
    assert_eq!(cost(&sim), None);
}

#[test]
fn a_failed_relay_shows_in_the_figures_of_the_nodes_behind_it() {
    let report = report_of(
        "{ duration: 100s, warm_up: 20s, gateways: g, faults: { at: 60s, fail: a },
           links: [between: [g, a], between: [a, b], between: [g, c]] }",
    );
    let reachable = report.per_node.iter().map(|node| node.shares.map(|s| s.reachable_share));
    assert_eq!(reachable.collect::<Vec<_>>(), [None, Some(1.0), Some(0.5), Some(1.0)]);
    assert_eq!((report.shares.connected_share, report.broken_paths), (0.8, 2.0));
}

#[test]
fn a_route_that_is_not_the_cheapest_is_graded_inferior() {
    // The weak link is the cheaper way, and preemptive maintenance keeps off it.
    let report = report_of(
        "{ duration: 60s, gateways: g,
           links: [{ between: [g, a], signal_dbm: -88 }, between: [g, b], between: [b, a]] }",
    );
    let optimal = report.per_node.iter().map(|node| node.shares.map(|s| s.optimal_share));
    let percent = optimal.flatten().map(|share| (share * 100.0).round());
    assert_eq!(percent.collect::<Vec<_>>(), [0.0, 100.0]);
    assert_eq!((report.shares.reachable_share, report.repaired_within_1s_share), (1.0, Some(0.0)));
}

#[test]
fn traffic_goes_round_a_failed_relay() {
    let report = report(&shipped("relay-failure.yaml"), 1);
    let delivered = report.traffic.unwrap().delivered_share.unwrap();
    assert!((0.99..1.0).contains(&delivered), "{delivered}");
}

#[test]
fn car_keeps_a_congested_chain_up() {
    let mut scenario = shipped("congested-chain.yaml");
    scenario.duration = Duration::from_secs(30);
    let with = report(&scenario, 1);
    scenario.network.settings.car.enabled = false;
    assert!(report(&scenario, 1).false_breaks > with.false_breaks + 5.0);
}

#[test]
fn searches_on_a_slow_shared_channel_do_not_drown_the_traffic() {
    let mut scenario = shipped("moving-nodes.yaml");
    scenario.duration = Duration::from_secs(50);
    scenario.network.bitrate = mesh_proto::Bitrate::mbit(6);
    scenario.network.settings.preemptive.enabled = false;
    let delivered = report(&scenario, 1).traffic.unwrap().delivered_share.unwrap();
    assert!(delivered > 0.6, "{delivered}");
}

#[test]
fn each_island_of_a_graph_without_gateways_gets_a_stand_in() {
    let nodes = ["a", "b", "c", "x", "y"].map(|id| format!(r#"{{"id": "{id}"}}"#)).join(",");
    let links = [("a", "b"), ("b", "c"), ("x", "y")]
        .map(|(a, b)| format!(r#"{{"source": "{a}", "target": "{b}", "cost": 1}}"#));
    let report = report_of(&graph(&nodes, &links.join(",")));
    assert_eq!(report.gateways, ["b", "x"]);
    assert_eq!((report.shares.optimal_share, report.notes.len()), (1.0, 1));
}

#[test]
fn netjson_gives_each_direction_its_delivery() {
    let cost = |links: &str| {
        let text = graph(r#"{"id": "a", "local_addresses": ["10.0.0.1"]}, {"id": 2}"#, links);
        let sim = Scenario::parse("test", &text).unwrap().network.start(1);
        let perfect = Network::of("a-b").start(1).least_cost("a", "b").unwrap();
        (sim.least_cost("a", "2").unwrap() / perfect * 100.0).round() / 100.0
    };
    assert_eq!(
        cost(r#"{"source": "10.0.0.1", "target": "2", "cost": 4, "properties": null}"#),
        4.0
    );
    let stated = r#""properties": {"delivery_forward": 0.5, "delivery_reverse": 0.8}"#;
    assert_eq!(cost(&format!(r#"{{"source": "a", "target": "2", "cost": 9, {stated}}}"#)), 2.5);
    let from_both_ends =
        r#"{"source": "a", "target": "2", "cost": 4}, {"source": "2", "target": "a", "cost": 9}"#;
    assert_eq!(cost(from_both_ends), 6.0);
}

#[test]
fn a_bad_file_gets_its_line_and_cause() {
    let link = "links:\n  - between: [alpha, beta]\n";
    let two = r#"{"id": "a"}, {"id": "b"}"#;
    let cases = [
        (format!("{link}gatways: alpha"), "test:3:", "`gateways`"),
        (format!("{link}gateways: alpah"), "test:3:", "alpha"),
        (format!("{link}    delivery: 80"), "test:2:", "between 0 and 1"),
        (format!("{link}settings:\n  car: {{ k: many }}"), "test:4:", "many"),
        (format!("{link}faults:\n  - at: 5s"), "test:4:", "give one of"),
        (
            format!("{link}flows: {{ from: alpha, to: beta, per_second: 0 }}"),
            "test:3:",
            "per_second",
        ),
        (format!("{link}field: {{ range_m: 0 }}"), "test:3:", "range_m"),
        (format!("{link}duration: 0s"), "test:3:", "duration"),
        ("random_nodes: 99999999999".into(), "test:1:", "at most 10000"),
        ("random_nodes: 5000\nfield: { size_m: [9, 9] }".into(), "test:2:", "within range"),
        ("title: nothing".into(), "test", "2 to 10000 nodes"),
        (graph(two, r#"{"source": "a", "target": "c"}"#), "test:1:", "no node is named"),
        (graph(two, r#"{"source": "a", "target": "b", "cost": 0.5}"#), "test:1:", "at least 1"),
        (graph(r#"{"id": "a"}, {"id": "a"}"#, ""), "test:1:", "already"),
        (r#"{"type": "DeviceConfiguration"}"#.into(), "test:1:", "NetworkGraph"),
    ];
    for (text, place, cause) in cases {
        let error = Scenario::parse("test", &text).unwrap_err().to_string();
        assert!(error.starts_with(place) && error.contains(cause), "{text}\n{error}");
    }
}
