use mesh_proto::Dbm;
use mesh_proto::event::{Counter, EventKind};
use mesh_proto::io::RadioReading;
use mesh_sim::{Network, Sim};

use crate::{LONG, SHORT, lost_ms, story, two_paths, under_traffic};

/// Gives `at` each of `levels` for its link to `other`, `gap` seconds apart.
fn report(
    sim: &mut Sim,
    (at, other): (&str, &str),
    gap: f64,
    levels: impl IntoIterator<Item = f64>,
) {
    let (port, mac) = sim.node(at).links_to(sim.id(other))[0];
    for dbm in levels {
        let reading = RadioReading { signal: Some(Dbm::new(dbm.round())), ..Default::default() };
        assert!(sim.with_node(at, |node, now| node.handle_reading(now, port, mac, reading)));
        sim.run(gap);
    }
}

/// Lets the link fall by 5 dB a second, and die at −92 dBm.
fn fade(sim: &mut Sim, link: (&str, &str), gap: f64) {
    let levels = (0..).map(|step| -62.0 - 5.0 * gap * f64::from(step));
    report(sim, link, gap, levels.take_while(|dbm| *dbm > -92.0));
    sim.cut(link.0, link.1);
    sim.run(2.0);
}

#[test]
fn a_fading_link_is_left_in_time_whoever_reads_it_and_however_often() {
    for link in [("a", "d"), ("d", "a"), ("s", "a"), ("a", "s")] {
        for gap in [0.1, 1.0] {
            for (mut sim, flow) in under_traffic(two_paths()) {
                let changes = sim.count_events("s", EventKind::RouteChanged);
                fade(&mut sim, link, gap);
                assert!(sim.count_events("s", EventKind::Warning) > 0);
                assert_eq!(
                    sim.count_events("s", EventKind::RouteChanged),
                    changes + 1,
                    "{}",
                    story(&sim)
                );
                assert_eq!(lost_ms(&mut sim, flow), 0, "{link:?} {gap}");
            }
        }
    }
}

#[test]
fn without_preemption_a_fade_loses_packets() {
    for (mut sim, flow) in under_traffic(two_paths().tune(|all| all.preemptive.enabled = false)) {
        fade(&mut sim, ("a", "d"), 0.1);
        assert!(lost_ms(&mut sim, flow) > 0);
    }
}

#[test]
fn one_deep_fade_moves_nothing() {
    for (mut sim, _) in under_traffic(two_paths()) {
        let changes = sim.count_events("s", EventKind::RouteChanged);
        report(&mut sim, ("a", "d"), 0.5, [-60.0, -60.0, -60.0, -95.0, -60.0, -60.0]);
        assert_eq!(sim.count_events("s", EventKind::RouteChanged), changes);
        assert_eq!(sim.total(Counter::FadesDismissed), 1);
    }
}

#[test]
fn the_margin_follows_the_noise_unless_it_is_set() {
    use rand::{Rng, SeedableRng};
    let cases = [
        ("auto", -85.0, 0.0, SHORT),
        ("auto", -76.0, 4.0, SHORT),
        ("auto", -85.0, 4.0, LONG),
        ("6", -85.0, 0.0, LONG),
        ("1", -81.0, 4.0, SHORT),
    ];
    for (margin, mean, noise, path) in cases {
        let network = two_paths().tune(|all| all.set("preemptive.margin_db", margin).unwrap());
        let (mut sim, _) = under_traffic(network).next().unwrap();
        let mut random = rand_pcg::Pcg64Mcg::seed_from_u64(1);
        let before = sim.count_events("s", EventKind::RouteChanged);
        let levels = (0..300).map(|_| mean + random.random_range(-noise..=noise));
        report(&mut sim, ("a", "d"), 0.1, levels);
        let changes = sim.count_events("s", EventKind::RouteChanged) - before;
        let expected = (path.into(), usize::from(path == LONG));
        assert_eq!((sim.path("s", "d"), changes), expected, "{margin}, {mean} ± {noise}");
    }
}

#[test]
fn traffic_returns_when_the_signal_does() {
    for (mut sim, flow) in under_traffic(two_paths()) {
        report(&mut sim, ("a", "d"), 0.2, [-88.0; 200]);
        assert_eq!(sim.path("s", "d"), LONG);
        report(&mut sim, ("a", "d"), 0.2, [-70.0; 15]);
        assert_eq!(sim.path("s", "d"), SHORT);
        assert_eq!(lost_ms(&mut sim, flow), 0);
    }
}

#[test]
fn a_weak_link_with_no_alternative_stays_in_use_quietly() {
    for (mut sim, flow) in under_traffic(Network::of(SHORT)) {
        let queries = sim.total(Counter::QueriesSent);
        report(&mut sim, ("a", "d"), 0.2, [-88.0; 300]);
        assert!(sim.total(Counter::WarningsSent) <= 2);
        assert!(sim.total(Counter::QueriesSent) - queries <= 7);
        assert_eq!(lost_ms(&mut sim, flow), 0);
    }
}

#[test]
fn a_source_with_a_higher_threshold_is_warned_and_the_link_is_not_weak_to_others() {
    let mut network = two_paths();
    let mut demanding = network.settings.clone();
    demanding.preemptive.sensitivity_dbm = -70.0;
    network.member("s").settings = Some(demanding);
    for (mut sim, _) in under_traffic(network) {
        report(&mut sim, ("a", "d"), 0.1, [-72.0; 30]);
        assert_eq!(sim.path("s", "d"), LONG, "{}", story(&sim));
        assert_eq!(sim.count_events("a", EventKind::LinkWeak), 0);
    }
}
