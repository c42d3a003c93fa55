use std::cell::RefCell;
use std::rc::Rc;

use mesh_proto::event::{Counter, EventKind};
use mesh_proto::io::{Key, Plane, Received};
use mesh_sim::{Fate, Flow, Link, Network, Sim};

use crate::{SEEDS, SHORT, chain, lost_ms, two_paths, under_traffic};

#[test]
fn a_node_with_the_wrong_key_is_no_neighbour() {
    let mut network = Network::of("s-d");
    network.member("d").keys = vec![Key([9; 32])];
    let mut sim = network.start(1);
    sim.run(5.0);
    assert!(sim.node("s").neighbors().is_empty());
    assert!(sim.node("s").count(Counter::DroppedBadKey) > 5);
    assert_eq!(sim.count_events("s", EventKind::KeyMismatch), 1);
}

/// Records the control frames that `from` sends to `to`, and whether each was a broadcast.
fn record(
    sim: &mut Sim,
    from: &'static str,
    to: &'static str,
) -> Rc<RefCell<Vec<(bool, Vec<u8>)>>> {
    let tape = Rc::new(RefCell::new(Vec::new()));
    let writer = tape.clone();
    sim.intercept(move |seen| {
        if (seen.from, seen.to, seen.plane) == (from, to, Plane::Control) {
            writer.borrow_mut().push((seen.broadcast, seen.payload.to_vec()));
        }
        Fate::Pass
    });
    tape
}

#[test]
fn a_recording_changes_nothing_whoever_has_rebooted_since() {
    for rebooted in [&[][..], &["a"], &["s"], &["s", "a"]] {
        let mut sim = Network::of(SHORT).start(1);
        let tape = record(&mut sim, "s", "a");
        sim.run(2.0);
        assert!(sim.ping("s", "d"));
        sim.run(50.0);
        let tape = tape.take();
        rebooted.iter().for_each(|name| sim.reboot(name));
        sim.run(50.0);
        let (port, from) = sim.node("a").links_to(sim.id("s"))[0];
        let dropped =
            |sim: &Sim| sim.total(Counter::DroppedReplay) + sim.total(Counter::DroppedUnverified);
        let before = dropped(&sim);
        for (broadcast, payload) in &tape {
            let frame =
                Received { port, from, broadcast: *broadcast, plane: Plane::Control, payload };
            sim.with_node("a", |node, now| node.handle_frame(now, frame));
            sim.run(0.05);
        }
        assert_eq!(dropped(&sim) - before, tape.len() as u64, "{rebooted:?}");
        assert!(sim.node("a").routes().is_empty(), "an old query was believed");
        assert!(sim.ping("s", "d"));
    }
}

#[test]
fn both_owners_of_an_address_say_so_near_or_far_and_stay_calm() {
    for (seed, twin) in SEEDS.flat_map(|seed| [(seed, "n1"), (seed, "n2"), (seed, "n7")]) {
        let mut network = chain(8);
        network.member(twin).identity = network.member("n0").identity.clone();
        let mut sim = network.start(seed);
        sim.run(60.0);
        let complaints = |name| sim.count_events(name, EventKind::DuplicateAddress);
        assert!(complaints("n0") > 0 && complaints(twin) > 0, "{twin}");
        assert_eq!(complaints("n4"), 0);
        assert!(sim.total(Counter::ControlBytesSent) / 8 / 60 < 250);
    }
}

#[test]
fn fifty_nodes_that_start_together_on_one_slow_segment_leave_most_of_it_free() {
    let pairs = (0..50)
        .flat_map(|a| (0..a).map(move |b| Link::new(&format!("n{a}"), &format!("n{b}")).mbit(2)));
    let mut sim = pairs.fold(Network::default(), Network::link).gateway("n0").start(1);
    let mut kbit_per_second = |seconds: f64| {
        let before = sim.total(Counter::ControlBytesSent);
        sim.run(seconds);
        (sim.total(Counter::ControlBytesSent) - before) as f64 * 8e-3 / seconds
    };
    let (start, later) = (kbit_per_second(20.0), kbit_per_second(30.0));
    assert!(start < 800.0 && later < 200.0, "{start} and then {later} kbit/s");
    assert!(sim.ping("n7", "n42") && sim.ping_outside("n9"));
}

#[test]
fn a_sweep_of_the_mesh_prefix_is_bounded_and_harms_no_other_traffic() {
    for (mut sim, flow) in under_traffic(two_paths()) {
        let queries = sim.total(Counter::QueriesSent);
        let mut newcomer = None;
        for step in 0..10_000u32 {
            let [.., high, low] = (step + 256).to_be_bytes();
            sim.start_flow(Flow { packets: 1, ..Flow::new("s", [198, 18, high, low].into()) });
            sim.run(0.001);
            match step {
                3000 => newcomer = Some(sim.flow("s", "c", 10.0)),
                6000 => sim.cut("a", "d"),
                _ => {}
            }
        }
        assert!(sim.total(Counter::QueriesSent) - queries < 200);
        assert!(sim.tally(newcomer.unwrap()).delivered > 60);
        assert!(lost_ms(&mut sim, flow) <= 250);
    }
}
