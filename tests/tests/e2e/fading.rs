//! A fading link is left before it breaks.

use std::thread::sleep;

use mesh_lab::*;

use crate::failover::loaded;

/// Reports each signal in turn, ten a second.
fn report(link: &Link, signals: impl IntoIterator<Item = f64>) {
    for dbm in signals {
        link.report_signal(dbm);
        sleep(millis(100));
    }
}

/// The packets lost to a fade, and the warnings that the source got.
fn fade(preemptive: bool) -> (usize, Events) {
    let lab = Lab::new();
    let mesh = TwoPaths::new(&lab);
    lab.configure("preemptive.enabled", preemptive);
    lab.start();
    let (stream, events) = (mesh.settled_stream(), mesh.s.events());
    mesh.fade_out();
    mesh.s.wait_for_path(&mesh.d, TwoPaths::LONG);
    events.wait_for("route_changed");
    stream.wait_for_run(250);
    (stream.stop().lost, events)
}

#[test]
fn a_fading_link_is_left_with_no_loss() {
    let (lost, events) = fade(true);
    assert_eq!(lost, 0);
    events.wait_for("warning");
}

#[test]
fn without_preemption_a_fade_loses_packets() {
    let (lost, events) = fade(false);
    assert!(lost > 0);
    assert_eq!(events.count("warning"), 0);
}

#[test]
fn one_deep_fade_moves_no_route() {
    let lab = Lab::new();
    let (TwoPaths { s, a, d, ad, .. }, stream) = loaded(&lab);
    let events = s.events();
    report(&ad, [-60.0; 4]);
    report(&ad, [-95.0]);
    assert_eq!(a.neighbor(&d)["signal_dbm"], -95.0);
    report(&ad, [-60.0; 10]);
    assert_eq!((events.count("warning"), events.count("route_changed")), (0, 0));
    assert_eq!(s.path_to(&d), TwoPaths::SHORT);
    assert_eq!(stream.stop().lost, 0);
}

#[test]
fn a_weak_link_with_no_alternative_is_used_quietly() {
    let lab = Lab::new();
    let [s, a, d] = lab.nodes(["s", "a", "d"]);
    let weak = lab.chain([&s, &a, &d]).remove(1);
    lab.start();
    let (stream, events) = (s.stream(&d).start(), s.events());
    let _radio = Worker::start(move |stop| {
        report(&weak, std::iter::repeat(-88.0).take_while(|_| !stop.requested()));
    });
    events.wait_for("warning");
    stream.wait_for_run(1000);

    let noise = || [&s, &a, &d].map(|n| n.counter("warnings_sent") + n.counter("queries_sent"));
    let before: u64 = noise().iter().sum();
    stream.wait_for_run(2500);
    let sent = noise().iter().sum::<u64>() - before;
    assert!(sent <= 4, "{sent} warnings and queries");
    assert_eq!(stream.stop().lost, 0);
}
