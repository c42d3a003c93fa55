//! The lab itself does what other tests rely on. No mesh-ctl runs here.

use std::path::Path;

use mesh_lab::*;

/// Two nodes on one link, which reach each other by plain IP.
fn pair(lab: &Lab) -> (Node, Node, Link) {
    let [a, b] = lab.nodes(["a", "b"]);
    let link = lab.link(&a, &b);
    for node in [&a, &b] {
        node.ip(&format!("address add {node}/24 dev air0\naddress add {}/64 dev air0", node.ipv6));
    }
    a.wait_reaches(&b);
    (a, b, link)
}

/// How many of 1000 frames from `a` to the MAC address `to` arrive at `b`.
fn arrivals(a: &Node, b: &Node, to: [u8; 6]) -> usize {
    const ETHERTYPE: u16 = 0x9000;
    let (sender, receiver) = (a.tap("air0"), b.tap("air0"));
    let frame = ethernet_frame(to, a.mac("air0"), ETHERTYPE, &[0; 50]);
    (0..1000).for_each(|_| sender.send(&frame));
    std::thread::sleep(millis(200));
    receiver.drain(ETHERTYPE).len()
}

#[test]
fn the_air_drops_what_it_is_told_to() {
    let lab = Lab::new();
    let (a, b, link) = pair(&lab);
    let c = lab.node("c");
    lab.link(&b, &c);
    let heard = |from, to: &Node| [[0xFF; 6], to.mac("air0")].map(|mac| arrivals(from, to, mac));
    assert_eq!(heard(&a, &b), [1000, 1000]);
    assert_eq!(heard(&a, &c), [0, 0]);

    link.from(&a).loss(0.5);
    assert!(matches!(heard(&a, &b), [400..600, 960..=1000]));
    assert_eq!(heard(&b, &a), [1000, 1000]);

    link.broadcast_only();
    assert_eq!(heard(&b, &a), [1000, 0]);

    link.heal().silent_mtu(1000);
    assert!(a.ping_with(&b, Echo { size: 1000, ..Echo::default() }).answered());
    let large = Echo { size: 1001, timeout: millis(300), ..Echo::default() };
    assert_eq!(a.ping_with(&b, large), Ping::Lost);

    link.carrier(false);
    wait_until("the carrier is lost", || a.link_details("air0")["operstate"] != "UP");
}

#[test]
fn a_link_is_no_faster_than_its_rate_and_delay() {
    let lab = Lab::new();
    let (a, b, link) = pair(&lab);
    link.rate(10.0).delay(millis(20));
    assert!(matches!(a.ping(&b.v6()), Ping::Reply(time) if time >= millis(40)));
    assert!(a.upload(&b, 1_000_000).mbit() < 10.0);
}

#[test]
fn a_stream_reports_the_packets_that_a_cut_loses() {
    let lab = Lab::new();
    let (a, b, link) = pair(&lab);
    let stream = a.stream(&b).start();
    stream.wait_for_run(10);
    link.cut();
    let before = stream.sent();
    wait_until("100 more are sent", || stream.sent() > before + 100);
    link.heal();
    stream.wait_for_run(10);
    let report = stream.stop();
    assert!((100..=report.sent - 20).contains(&report.lost), "{report:?}");
    assert_eq!(report.longest_gap, report.lost_time);
}

#[test]
fn babeld_routes_a_host_to_the_outside_while_the_uplink_lives() {
    let lab = Lab::new();
    let [a, b, gateway] = lab.nodes(["a", "b", "gateway"]);
    lab.chain([&a, &b, &gateway]);
    let (host, uplink) = (lab.host_behind(&a), lab.outside().uplink(&gateway));
    let server = &lab.outside().server;
    lab.use_router(Router::Babeld { hello: Some(millis(100)) });
    lab.start();
    host.wait_reaches(server);
    assert_eq!(host.connect(server).source, uplink.public.address);
    uplink.cut();
    assert!(!gateway.reaches(server));
    uplink.heal();
    assert!(gateway.ping(server).answered());
}

#[test]
fn a_dropped_lab_leaves_no_process_and_no_file() {
    let lab = Lab::new();
    let node = lab.node("a");
    let mut sleeper = node.command("sleep");
    sleeper.arg("100");
    node.launch_command(sleeper);
    let (pid, dir) = (node.pid(), lab.dir().to_owned());
    drop((node, lab));
    assert!(!Path::new(&format!("/proc/{pid}")).exists());
    assert!(!dir.exists());
}
