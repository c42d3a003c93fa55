//! Routes are found on demand, and the cheapest is used.

use mesh_lab::*;

#[test]
fn the_first_packet_to_a_new_destination_is_delivered() {
    let lab = Lab::new();
    let nodes = lab.numbered_nodes(4);
    lab.chain(&nodes);
    lab.start();
    let [a, b, _, d] = &nodes[..] else { unreachable!() };
    assert_eq!(a.path_to(d), "");
    assert!(a.ping(d).answered());

    let stream = d.stream(&b.v6()).start();
    stream.wait_for_run(200);
    let report = stream.stop();
    assert_eq!((report.lost, report.duplicates), (0, 0));
}

#[test]
fn an_address_that_nobody_has_is_unreachable() {
    let lab = Lab::new();
    let [a, b] = lab.nodes(["a", "b"]);
    lab.link(&a, &b);
    let host = lab.host_behind(&a);
    lab.start();
    let events = a.events();
    std::thread::scope(|scope| {
        // The last is outside, and this mesh has no gateway.
        for address in ["198.18.0.99", "fd18::99", "198.19.255.2"] {
            for sender in [&*a, &host] {
                scope.spawn(move || assert_eq!(sender.ping(address), Ping::Unreachable));
            }
        }
        assert_eq!(a.try_ctl("route get 198.18.0.98").code, Some(1));
    });
    events.wait_for("unreachable");
    assert!(a.drops("no_route") > 0);
}

#[test]
fn two_clean_hops_win_over_one_that_loses_most_frames() {
    let lab = Lab::new();
    let [s, relay, d] = lab.nodes(["s", "relay", "d"]);
    lab.chain([&s, &relay, &d]);
    let direct = lab.link(&s, &d);
    lab.configure("links.hello_interval", "100ms");
    lab.start();
    let _traffic = s.stream(&d).per_second(20).start();
    s.wait_for_path(&d, "s-d");

    direct.loss(0.55);
    wait_until("the lossy link is up, and avoided", || {
        let link = s.neighbor(&d);
        link["state"] == "up" && link["etx"].as_f64() > Some(3.0) && s.path_to(&d) == "s-relay-d"
    });
    wait_until("a new search agrees", || {
        s.path_of(&s.json(&format!("route get {d}"))[0]) == "s-relay-d"
    });
}

#[test]
fn of_parallel_links_the_faster_is_used_and_the_other_stands_in() {
    let lab = Lab::new();
    let [a, b] = lab.nodes(["a", "b"]);
    let [slow, fast] = [10.0, 100.0].map(|mbit| lab.channel().link(&a, &b).bitrate(mbit).clone());
    lab.start();
    let stream = a.stream(&b).start();
    let is_used = |link: &Link| {
        let before = a.counters(link.interface(&a)).tx_packets;
        stream.wait_for_run(200);
        a.counters(link.interface(&a)).tx_packets - before >= 200
    };
    wait_until("the fast link is used", || is_used(&fast));
    fast.cut();
    wait_until("the slow link is used", || is_used(&slow));
}

#[test]
fn a_request_that_joins_a_spent_search_sends_queries_of_its_own() {
    const QUERIES_OF_A_SEARCH: u64 = 5;
    let lab = Lab::new();
    let [a, b] = lab.nodes(["a", "b"]);
    lab.link(&a, &b);
    // While a released node may have the address, it has to be searched for.
    b.use_released();
    lab.start();
    let (line, before) = ("route get 198.18.9.9", a.counter("queries_sent"));
    let _first = a.spawn_command(a.ctl_command(line));
    let spent = wait_for("the first search has sent its last query", || {
        Some(a.counter("queries_sent")).filter(|sent| *sent >= before + QUERIES_OF_A_SEARCH)
    });
    assert_eq!(a.try_ctl(line).code, Some(1));
    assert!(a.counter("queries_sent") > spent);
}
