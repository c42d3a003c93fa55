use mesh_proto::event::{Counter, EventKind};
use mesh_proto::view::LinkState;
use mesh_sim::{Flow, Network, Quality, Sim};

use crate::{LONG, SHORT, link, lost_ms, story, two_paths, under_traffic};

#[test]
fn a_silent_break_costs_at_most_250_ms_and_traffic_returns_afterwards() {
    for (mut sim, flow) in under_traffic(two_paths()) {
        sim.cut("a", "d");
        sim.run(5.0);
        assert_eq!(sim.path("s", "d"), LONG);
        sim.heal("a", "d");
        assert!(sim.run_until(5.0, |sim| sim.path("s", "d") == SHORT));
        let lost = lost_ms(&mut sim, flow);
        assert!((1..=250).contains(&lost), "{lost} ms");
    }
}

#[test]
fn a_link_that_fails_in_part_is_left_and_stays_left() {
    let faults: [fn(&mut Quality); 2] =
        [|quality| quality.unicast = false, |quality| quality.delivery = 0.0];
    for (fault, (from, to)) in faults.into_iter().flat_map(|f| [(f, ("a", "d")), (f, ("d", "a"))]) {
        for (mut sim, flow) in under_traffic(two_paths()) {
            sim.change_one_way(from, to, fault);
            sim.run(1.0);
            assert!(!sim.run_until(40.0, |sim| sim.path("s", "d") != LONG), "{from} to {to}");
            assert!(lost_ms(&mut sim, flow) <= 400);
        }
    }
}

#[test]
fn a_flapping_link_soon_stops_moving_routes() {
    for (mut sim, _) in under_traffic(two_paths()) {
        let before = sim.count_events("s", EventKind::RouteChanged);
        for _ in 0..15 {
            sim.cut("a", "d");
            sim.run(1.0);
            sim.heal("a", "d");
            sim.run(2.5);
        }
        assert!(sim.count_events("s", EventKind::RouteChanged) - before <= 3, "{}", story(&sim));
    }
}

/// Offers a-d three times its capacity.
fn overload(sim: &mut Sim) {
    sim.change_link("a", "d", |quality| quality.bitrate = Some(mesh_proto::Bitrate::mbit(4)));
    sim.start_flow(Flow { bytes: 1400, ..Flow::new("s", sim.id("d").0).per_second(1000.0) });
}

#[test]
fn an_overloaded_link_is_broken_only_without_car() {
    for car in [true, false] {
        for (mut sim, _) in under_traffic(Network::of(SHORT).tune(|all| all.car.enabled = car)) {
            overload(&mut sim);
            sim.run(30.0);
            assert_eq!(link(&sim, "a", "d").breaks + link(&sim, "d", "a").breaks == 0, car);
        }
    }
}

#[test]
fn a_real_break_under_load_is_found_within_250_ms_and_a_round_trip() {
    for (mut sim, _) in under_traffic(Network::of(SHORT)) {
        overload(&mut sim);
        sim.run(5.0);
        // While the neighbour's daemon restarts, only an echo that has waited out the queue can tell.
        let round_trip = 2.0 * link(&sim, "a", "d").delay_ms.unwrap() / 1e3;
        sim.cut("a", "d");
        assert!(sim.run_until(0.25 + round_trip, |sim| link(sim, "a", "d").breaks == 1));
    }
}

#[test]
fn a_lossy_link_is_kept_and_its_losses_are_counted() {
    let network = Network::of("s-a").link(mesh_sim::Link::new("a", "d").delivery(0.3, 0.3));
    for seed in crate::SEEDS {
        let mut sim = network.clone().start(seed);
        sim.run(30.0);
        let flow = sim.flow("s", "d", 100.0);
        sim.run(60.0);
        sim.stop_flow(flow);
        sim.run(3.0);
        let (seen, lost) = (link(&sim, "a", "d"), sim.tally(flow).missing());
        assert_eq!(seen.breaks, 0, "{}", story(&sim));
        assert!(
            lost > 300 && seen.tx_failures.abs_diff(lost) < lost / 20,
            "{seen:?}, {lost}{}",
            story(&sim)
        );
    }
}

#[test]
fn a_drained_link_is_left_and_rejoined_with_no_loss() {
    for (at, other) in [("a", "d"), ("d", "a"), ("s", "a")] {
        for (mut sim, flow) in under_traffic(two_paths()) {
            // A source whose routine search meets the drain gets no notice, and none of its end.
            sim.run(0.5);
            for (drained, path) in [(true, LONG), (false, SHORT)] {
                sim.drain(at, other, drained);
                assert!(
                    sim.run_until(if drained { 0.5 } else { 5.0 }, |sim| sim.path("s", "d")
                        == path)
                );
                assert!(!sim.run_until(10.0, |sim| sim.path("s", "d") != path), "{}", story(&sim));
            }
            assert_eq!(lost_ms(&mut sim, flow), 0);
        }
    }
}

#[test]
fn an_idle_link_gets_no_echoes_but_its_break_is_still_found() {
    let mut sim = Network::of("s-d").start(1);
    sim.run(60.0);
    assert_eq!(link(&sim, "s", "d").echoes, 1, "one times the new link");
    sim.cut("s", "d");
    assert!(sim.run_until(5.0, |sim| link(sim, "s", "d").state == LinkState::Down));
}

#[test]
fn an_idle_route_that_is_still_wanted_hears_of_a_break() {
    for (mut sim, flow) in under_traffic(two_paths()) {
        sim.stop_flow(flow);
        sim.run(4.0);
        sim.cut("a", "d");
        assert!(sim.run_until(10.0, |sim| sim.path("s", "d") == LONG));
    }
}

#[test]
fn a_hidden_mtu_is_found_and_reaches_the_source() {
    for (mut sim, _) in under_traffic(Network::of(SHORT)) {
        sim.change_link("a", "d", |quality| quality.mtu = 1337);
        assert!(sim.run_until(10.0, |sim| link(sim, "a", "d").mtu == 1337));
        sim.start_flow(Flow { bytes: 1500, ..Flow::new("s", sim.id("d").0) });
        assert!(sim.run_until(1.0, |sim| sim.node("s").routes()[0].mtu == 1337 - 24));
        assert_eq!(sim.total(Counter::EchoesLost), 0);
    }
}
