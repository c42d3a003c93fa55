use std::time::Duration;

use mesh_proto::event::{Counter, EventKind};
use mesh_proto::settings::Settings;
use mesh_sim::{Link, Network, Sim};

use crate::{SEEDS, SHORT};

fn every(seconds: u64) -> Settings {
    let mut settings = Settings::default();
    settings.discovery.advert_interval = Duration::from_secs(seconds);
    settings
}

/// The chain s-a-d, whose gateway d has advertised every ten minutes for a while.
fn seldom_advertised() -> Sim {
    let mut network = Network::of(SHORT).gateway("d");
    network.member("d").settings = Some(every(600));
    let mut sim = network.start(1);
    sim.run(1200.0);
    sim
}

#[test]
fn a_gateway_that_falls_silent_expires_once() {
    let pairs = (0..8).flat_map(|a| (0..a).map(move |b| (format!("n{a}"), format!("n{b}"))));
    let clique = pairs.fold(Network::of("g-n0"), |network, (a, b)| network.link(Link::new(&a, &b)));
    for seed in SEEDS {
        let mut sim = clique.clone().gateway("g").start(seed);
        // Daemons that started together would also drop it together.
        for node in 0..8 {
            sim.run(0.13);
            sim.reboot(&format!("n{node}"));
        }
        sim.run(40.0);
        let ups = sim.count_events("n5", EventKind::GatewayUp);
        sim.stop("g");
        sim.run(120.0);
        assert_eq!(sim.count_events("n5", EventKind::GatewayUp), ups);
        assert_eq!(sim.count_events("n5", EventKind::GatewayDown), 1);
    }
}

#[test]
fn a_gateway_is_kept_between_its_advertisements_however_rare() {
    let mut sim = seldom_advertised();
    assert!(!sim.run_until(700.0, |sim| sim.node("s").gateways().is_empty()));
}

#[test]
fn a_shorter_interval_applies_without_waiting_out_the_old_one() {
    let mut sim = seldom_advertised();
    let before = sim.total(Counter::AdvertsSent);
    sim.with_node("d", |node, now| node.set_settings(now, every(15)));
    // Nobody uses it, so it takes two intervals for each but the first.
    sim.run(90.0);
    assert!(sim.total(Counter::AdvertsSent) >= before + 3);
}

#[test]
fn a_gateway_that_restarts_with_a_shorter_interval_is_heard() {
    let mut sim = seldom_advertised();
    sim.restart("d");
    sim.with_node("d", |node, now| node.set_settings(now, every(15)));
    sim.run(20.0);
    sim.set_uplink("d", None);
    assert!(sim.run_until(2.0, |sim| sim.node("s").gateways().is_empty()));
}
