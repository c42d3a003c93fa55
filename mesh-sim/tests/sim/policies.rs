//! What a policy's traffic does as the mesh changes under it.

use std::time::Duration;

use mesh_proto::Policy;
use mesh_proto::event::{Counter, EventKind};
use mesh_proto::io::{Class, RequestId};
use mesh_proto::rule::{Rule, Variables};
use mesh_sim::{Flow, FlowId, Link, Network, OUTSIDE, Sim};

const CLASS: Class = Class(1);
const HEALTHY: &str = "MIN HOP-COUNT && MIN BATTERY-LEVEL > 20";

fn policy(rule: &str) -> Policy {
    let rule = Rule::parse(rule, &Variables::new()).unwrap();
    Policy { class: CLASS, name: "test".into(), rule, reject: false, preferred: None }
}

fn three_paths() -> Sim {
    let mut sim = Network::of("s-a-d s-b-c-d s-e-f-g-d").gateway("d").start(1);
    sim.run(8.0);
    sim
}

fn set(sim: &mut Sim, policy: Policy) {
    sim.with_node("s", |node, now| node.set_policies(now, vec![policy]));
}

/// Starts the policy's traffic from s to d.
fn start(sim: &mut Sim, policy: Policy) -> FlowId {
    set(sim, policy);
    sim.start_flow(Flow { class: CLASS, ..Flow::new("s", sim.id("d").0).per_second(100.0) })
}

fn battery(sim: &mut Sim, name: &str, percent: f64) {
    sim.with_node(name, |node, _| node.set_battery(percent));
}

fn path(sim: &Sim) -> String {
    let route = sim.node("s").routes().into_iter().find(|route| route.policy.is_some());
    route.map(|route| sim.spell(&route.path)).unwrap_or_default()
}

#[track_caller]
fn takes(sim: &mut Sim, seconds: f64, wanted: &str) {
    assert!(sim.run_until(seconds, |sim| path(sim) == wanted), "{:#?}", sim.events("s"));
}

/// Stops a flow, and counts the packets that never arrive.
fn lost(sim: &mut Sim, flow: FlowId) -> u64 {
    sim.stop_flow(flow);
    sim.run(1.0);
    sim.tally(flow).missing()
}

#[test]
fn traffic_leaves_draining_batteries_falls_back_and_returns_without_loss() {
    let mut sim = three_paths();
    let flow = start(&mut sim, policy(HEALTHY));
    takes(&mut sim, 1.0, "s-a-d");
    for (drained, next) in [("a", "s-b-c-d"), ("c", "s-e-f-g-d"), ("f", "s-a-d")] {
        sim.run(40.0);
        battery(&mut sim, drained, 10.0);
        takes(&mut sim, 2.0, next);
    }
    sim.run(60.0);
    assert_eq!(sim.count_events("s", EventKind::PolicyFallback), 1);
    assert_eq!(sim.node("s").policy_state(CLASS).unfit, 1);
    battery(&mut sim, "c", 90.0);
    takes(&mut sim, 32.0, "s-b-c-d");
    assert_eq!((lost(&mut sim, flow), sim.node("s").policy_state(CLASS).unfit), (0, 0));
}

#[test]
fn a_rejecting_policy_sends_nothing_while_no_route_fits() {
    let mut sim = three_paths();
    battery(&mut sim, "d", 10.0);
    let flow = start(&mut sim, Policy { reject: true, ..policy(HEALTHY) });
    sim.run(60.0);
    assert_eq!(sim.tally(flow).delivered, 0);
    assert!(sim.tally(flow).rejected > 5000 && sim.total(Counter::RuleQueriesSent) < 10);
    assert_eq!(sim.total(Counter::PolicyRejections), 1);
    battery(&mut sim, "d", 90.0);
    assert!(sim.run_until(32.0, |sim| sim.tally(flow).delivered > 0));
}

#[test]
fn a_break_moves_traffic_to_a_route_that_fits_and_healing_brings_it_back() {
    let mut sim = three_paths();
    battery(&mut sim, "a", 10.0);
    let flow = start(&mut sim, Policy { reject: true, ..policy(HEALTHY) });
    sim.run(40.0);
    sim.cut("c", "d");
    takes(&mut sim, 0.5, "s-e-f-g-d");
    sim.heal("c", "d");
    takes(&mut sim, 20.0, "s-b-c-d");
    assert!(lost(&mut sim, flow) < 30);
}

#[test]
fn a_drained_link_is_left_without_loss() {
    let mut sim = three_paths();
    let flow = start(&mut sim, policy(HEALTHY));
    sim.run(5.0);
    sim.drain("a", "d", true);
    takes(&mut sim, 1.0, "s-b-c-d");
    assert_eq!(lost(&mut sim, flow), 0);
}

#[test]
fn restarts_of_a_relay_and_of_the_source_lose_nothing() {
    let mut sim = three_paths();
    battery(&mut sim, "a", 10.0);
    let strict = Policy { reject: true, ..policy(HEALTHY) };
    let flow = start(&mut sim, strict.clone());
    sim.run(5.0);
    sim.stop("b");
    sim.run(10.0);
    sim.restart("b");
    sim.run(5.0);
    assert_eq!(path(&sim), "s-b-c-d");
    sim.restart("s");
    set(&mut sim, strict);
    sim.run(30.0);
    assert_eq!((path(&sim).as_str(), lost(&mut sim, flow)), ("s-b-c-d", 0));
    assert_eq!(sim.total(Counter::PolicyRejections), 0);
}

#[test]
fn traffic_that_overloads_any_route_it_takes_moves_ever_more_seldom() {
    let mut sim = Network::of("s-a-d s-b-d").start(1);
    sim.run(8.0);
    start(&mut sim, policy("MIN BANDWIDTH-USED < 0.01"));
    sim.run(200.0);
    assert!(
        (3..15).contains(&sim.count_events("s", EventKind::PolicyRoute)),
        "{:#?}",
        sim.events("s")
    );
}

#[test]
fn a_changed_rule_and_a_preferred_path_take_effect_without_loss() {
    let mut sim = three_paths();
    let flow = start(&mut sim, policy("MAX HOP-COUNT"));
    takes(&mut sim, 1.0, "s-e-f-g-d");
    set(&mut sim, policy("ALL MIN HOP-COUNT"));
    takes(&mut sim, 1.0, "s-a-d");
    let preferred = Some(["s", "b", "c", "d"].map(|name| sim.id(name)).to_vec());
    set(&mut sim, Policy { preferred, ..policy("ALL MIN HOP-COUNT") });
    sim.run(60.0);
    assert_eq!((path(&sim).as_str(), lost(&mut sim, flow)), ("s-b-c-d", 0));
}

#[test]
fn an_idle_policy_costs_nothing() {
    let mut sim = three_paths();
    let flow = start(&mut sim, policy("MIN DELAY"));
    sim.run(5.0);
    sim.stop_flow(flow);
    sim.run(35.0);
    let sent = |sim: &Sim| sim.total(Counter::RuleChecksSent) + sim.total(Counter::RuleQueriesSent);
    let before = sent(&sim);
    sim.run(60.0);
    assert_eq!(sent(&sim), before);
    assert!(sim.forwarding("s").contents().routes.iter().all(|(key, _)| key.class != CLASS));
}

#[test]
fn gateways_answer_for_the_outside_and_links_are_measured() {
    let mut sim = three_paths();
    sim.change_link("a", "d", |link| link.delivery = 0.6);
    sim.run(300.0);
    let routes =
        sim.search_by_rule("s", OUTSIDE, &policy("MIN HOP-COUNT && STABILITY > 0.95").rule);
    assert_eq!(sim.spell(&routes[0].path), "s-b-c-d");
    assert_eq!(routes[0].metrics["stability"], Some(1.0));
}

#[test]
fn a_stall_of_the_daemon_does_not_spoil_a_links_delay() {
    let slow = Link::new("s", "d").both_ways(|way| way.delay = Duration::from_millis(40));
    let mut sim = Network::default().link(slow).start(1);
    sim.run(20.0);
    let (rule, to) = (policy("MIN DELAY").rule, sim.id("d").0);
    sim.with_node("s", |node, now| node.search_by_rule(now, RequestId(0), to, &rule));
    sim.run(0.05);
    sim.stop("d");
    sim.run(0.04);
    sim.resume("d");
    let delay = sim.search_by_rule("s", to, &rule)[0].metrics["delay_ms"].unwrap();
    assert!((40.0..41.0).contains(&delay), "{delay}");
}

#[test]
fn a_node_that_announces_a_network_around_the_destination_is_not_taken_for_it() {
    let mut network = Network::of("s-g-a-b-d");
    network.member("g").identity.prefixes.push("198.18.0.0/24".parse().unwrap());
    let mut sim = network.start(1);
    sim.run(8.0);
    sim.search("s", "d");
    sim.run(1.0);
    let flow = start(&mut sim, policy("HOP-COUNT < 3"));
    sim.run(10.0);
    assert_eq!(sim.search_by_rule("s", sim.id("d").0, &policy("HOP-COUNT < 3").rule), []);
    assert_eq!((path(&sim), lost(&mut sim, flow)), ("s-g-a-b-d".into(), 0));
}
