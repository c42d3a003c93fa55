//! What counts in a link's cost besides its airtime, and links that are closed to transit.

use std::time::Duration;

use mesh_proto::event::EventKind;
use mesh_proto::{Bitrate, PortId, Terms};
use mesh_sim::{Flow, Link, Network, Sim};

use crate::{LONG, SHORT, lost_ms, story, two_paths, under_traffic};

fn delay(sim: &mut Sim, chain: &str, ms: u64) {
    for ends in chain.split('-').collect::<Vec<_>>().windows(2) {
        sim.change_link(ends[0], ends[1], |way| way.delay = Duration::from_millis(ms));
    }
}

#[track_caller]
fn takes(sim: &mut Sim, seconds: f64, path: &str) {
    assert!(sim.run_until(seconds, |sim| sim.path("s", "d") == path), "{}", story(sim));
}

#[test]
fn three_quick_hops_beat_a_slow_tunnel_until_the_delays_change() {
    for (mut sim, _) in under_traffic(Network::of("s-d s-b-c-d")) {
        delay(&mut sim, "s-d", 40);
        delay(&mut sim, LONG, 2);
        // So sudden a step is first taken for a break.
        sim.run(15.0);
        takes(&mut sim, 25.0, LONG);
        delay(&mut sim, "s-d", 120);
        delay(&mut sim, LONG, 6);
        assert!(!sim.run_until(40.0, |sim| sim.path("s", "d") != LONG), "{}", story(&sim));
        delay(&mut sim, "s-d", 3);
        takes(&mut sim, 45.0, "s-d");
    }
}

#[test]
fn a_full_queue_moves_no_route() {
    for flow in [Flow::saturating, |flow: Flow| flow.per_second(3000.0)] {
        let mut network = two_paths();
        network.bitrate = Bitrate::mbit(4);
        let mut sim = network.start(1);
        sim.run(5.0);
        let slow = |way: &mut mesh_sim::Quality| way.bitrate = Some(Bitrate::mbit(3));
        sim.change_link("a", "d", slow);
        sim.start_flow(flow(Flow::new("s", sim.id("d").0)));
        sim.run(5.0);
        let cost = |sim: &Sim| crate::link(sim, "a", "d").ett_us.unwrap();
        assert!(!sim.run_until(60.0, |sim| cost(sim) > 4400.0), "{}", cost(&sim));
        assert!(crate::link(&sim, "a", "d").delay_ms.unwrap() > 20.0, "the queue was full");
    }
}

#[test]
fn a_weak_link_loses_to_a_fair_detour_and_not_to_a_dear_one() {
    for (mbit, path) in [(54, "s-b-d"), (5, "s-d")] {
        let weak = Link::new("s", "d").both_ways(|way| way.signal_dbm = Some(-89.0));
        let network = Network::of("s-b").link(Link::new("b", "d").mbit(mbit)).link(weak);
        for (mut sim, _) in under_traffic(network) {
            sim.run(20.0);
            assert_eq!(sim.path("s", "d"), path);
            assert!(sim.count_events("s", EventKind::LinkWeak) > 0);
        }
    }
}

/// Two paths, on which a's second port leads to `far`.
fn with_a_line_to(far: &str) -> Network {
    let near = if far == "d" { "s" } else { "d" };
    Network::of(&format!("{LONG} {near}-a")).link(Link::new("a", far).ports(1, 0))
}

fn set_terms(sim: &mut Sim, extra_ms: u64, transit: bool) {
    let terms = Terms::new(Duration::from_millis(extra_ms), transit);
    sim.with_node("a", |node, now| node.set_port_terms(now, PortId(1), terms));
}

#[test]
fn an_extra_cost_at_one_end_counts_at_both_and_moves_traffic_with_no_loss() {
    for (mut sim, flow) in under_traffic(with_a_line_to("d")) {
        set_terms(&mut sim, 2, true);
        takes(&mut sim, 35.0, LONG);
        let costs = [("a", "d"), ("d", "a")].map(|(at, to)| crate::link(&sim, at, to).ett_us);
        assert!(costs[0] == costs[1] && costs[0] > Some(2000.0), "{costs:?}");
        assert_eq!(lost_ms(&mut sim, flow), 0);
    }
}

#[test]
fn a_line_that_closes_to_transit_is_left_with_no_loss_and_still_serves_its_owner() {
    for far in ["d", "s"] {
        for (mut sim, flow) in under_traffic(with_a_line_to(far)) {
            let own = sim.flow("a", far, 500.0);
            set_terms(&mut sim, 0, false);
            takes(&mut sim, 1.0, LONG);
            assert!(!sim.run_until(70.0, |sim| sim.path("s", "d") != LONG), "{}", story(&sim));
            assert_eq!(sim.path("a", far), format!("a-{far}"));
            assert_eq!([flow, own].map(|flow| lost_ms(&mut sim, flow)), [0, 0]);
            sim.flow("s", "d", 100.0);
            set_terms(&mut sim, 0, true);
            takes(&mut sim, 35.0, SHORT);
        }
    }
}

#[test]
fn a_closed_line_is_no_way_through_even_where_there_is_no_other() {
    let network = Network::of("s-a").link(Link::new("a", "d").ports(1, 0)).gateway("d");
    let mut sim = network.start(1);
    set_terms(&mut sim, 0, false);
    sim.run(20.0);
    assert!(
        sim.ping("a", "d") && sim.ping("d", "a") && sim.ping_outside("a") && sim.ping("s", "a")
    );
    assert!(!sim.ping("s", "d") && !sim.ping("d", "s") && !sim.ping_outside("s"));
}
