use mesh_proto::event::EventKind;
use mesh_proto::rule::{Rule, Variables};
use mesh_sim::{Flow, Network, OUTSIDE};

use crate::{LONG, SEEDS, SHORT, lost_ms, story, two_paths, under_traffic};

#[test]
fn any_daemon_may_be_away_for_ten_seconds_with_no_loss() {
    for name in ["s", "a", "d"] {
        for restart in [true, false] {
            for (mut sim, flow) in under_traffic(Network::of(SHORT)) {
                sim.stop(name);
                sim.run(10.0);
                if restart {
                    sim.restart(name)
                } else {
                    sim.resume(name)
                }
                sim.run(25.0);
                assert_eq!(lost_ms(&mut sim, flow), 0, "{name} {restart}");
                for name in ["s", "a", "d"] {
                    assert_eq!(sim.count_events(name, EventKind::LinkBroken), 0);
                    assert_eq!(sim.count_events(name, EventKind::DuplicateAddress), 0);
                }
            }
        }
    }
}

#[test]
fn traffic_to_the_outside_survives_a_restart_at_either_end() {
    for (seed, name) in SEEDS.flat_map(|seed| [(seed, "s"), (seed, "a"), (seed, "d")]) {
        let mut sim = Network::of(SHORT).gateway("d").start(seed);
        sim.run(20.0 + 3.0 * seed as f64);
        let flow = sim.start_flow(Flow::new("s", OUTSIDE).per_second(500.0));
        sim.run(2.0);
        sim.stop(name);
        sim.run(10.0);
        sim.restart(name);
        assert!(!sim.run_until(25.0, |sim| sim.forwarding("s").gateways().is_empty()), "{name}");
        assert_eq!(lost_ms(&mut sim, flow), 0, "{name}");
    }
}

#[test]
fn a_daemon_that_stays_away_is_routed_round_after_the_grace_time() {
    for (mut sim, flow) in under_traffic(two_paths()) {
        sim.stop("a");
        sim.run(21.0);
        assert_eq!(sim.path("s", "d"), LONG);
        assert!(sim.events("s").iter().any(|(_, event)| event.reason.contains("silent")));
        assert_eq!(lost_ms(&mut sim, flow), 0);
    }
}

#[test]
fn a_node_that_reboots_with_no_state_rejoins_within_three_seconds() {
    for (name, off_for) in ["s", "a", "d"].into_iter().flat_map(|n| [(n, 0.0), (n, 0.5), (n, 20.0)])
    {
        for (mut sim, flow) in under_traffic(Network::of(SHORT)) {
            sim.power_off(name);
            sim.run(off_for);
            sim.reboot(name);
            sim.run(0.01);
            let delivered = sim.tally(flow).delivered;
            assert!(
                sim.run_until(3.0, |sim| sim.tally(flow).delivered > delivered),
                "{}",
                story(&sim)
            );
        }
    }
}

#[test]
fn a_restart_beside_a_link_that_the_other_end_drained_loses_nothing() {
    for (mut sim, flow) in under_traffic(Network::of(SHORT)) {
        sim.drain("d", "a", true);
        sim.run(2.0);
        sim.restart("a");
        sim.run(5.0);
        assert_eq!(lost_ms(&mut sim, flow), 0, "{}", story(&sim));
    }
}

#[test]
fn an_interface_that_is_made_again_keeps_its_stability() {
    let mut sim = Network::of("s-d").start(1);
    sim.run(300.0);
    sim.remake_port("d", 0);
    sim.run(10.0);
    let steady = Rule::parse("STABILITY > 0.9", &Variables::new()).unwrap();
    for (from, to) in [("s", "d"), ("d", "s")] {
        assert_eq!(sim.search_by_rule(from, sim.id(to).0, &steady).len(), 1, "from {from}");
    }
}
