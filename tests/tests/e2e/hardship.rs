//! What community networks do to routers: bad clocks, shared addresses, sweeps, floods and splits.

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::thread::sleep;

use mesh_common::ETHERTYPE_CONTROL;
use mesh_lab::*;

#[test]
fn a_link_that_silently_drops_large_frames_is_named_and_carries_tcp() {
    let lab = Lab::new();
    let [s, a, d] = lab.nodes(["s", "a", "d"]);
    lab.chain([&s, &a, &d])[1].silent_mtu(1333);
    lab.start();
    wait_until("the limit is found", || a.neighbor_count(&d, "mtu") == 1333);
    assert!(a.ctl("status").contains("1333"));
    s.wait_reaches(&d);
    s.upload(&d, 1 << 20);
    s.download(&d.v6(), 1 << 20);
}

#[test]
fn a_node_rejoins_with_no_state_and_a_clock_that_is_years_off_and_jumps() {
    let lab = Lab::new();
    let [s, a, d] = lab.nodes(["s", "a", "d"]);
    lab.chain([&s, &a, &d]);
    lab.start();
    s.wait_reaches(&d);
    a.kill();
    a.down();

    let set_clock = |time: &str| {
        fs::write(a.file("clock.new"), time).unwrap();
        fs::rename(a.file("clock.new"), a.file("clock")).unwrap();
    };
    set_clock("@2001-02-03 04:05:06");
    let mut daemon = a.command(binary());
    daemon.args(["run", "--config"]).arg(a.write_config());
    daemon.env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1");
    daemon.env("FAKETIME_TIMESTAMP_FILE", a.file("clock"));
    daemon.envs([("FAKETIME_NO_CACHE", "1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")]);
    a.launch_command(daemon);
    a.wait_for_log("2001-02-03");
    s.wait_reaches(&d);

    set_clock("@2037-02-03 04:05:06");
    a.ctl("set car.k 2");
    a.wait_for_log("2037-02-03");
    assert_eq!(s.rows(&format!("route get {}", d.address)).len(), 1);
    assert_eq!(a.neighbor_count(&d, "breaks"), 0);
}

#[test]
fn both_owners_of_an_address_say_so_from_far_apart() {
    let lab = Lab::new();
    let [first, a, b, twin] = lab.nodes(["first", "a", "b", "twin"]);
    lab.chain([&first, &a, &b, &twin]);
    twin.append("addresses", first.address.to_string());
    lab.start();
    // A claim can set out before the far links are up, but any search gives its sender away.
    first.wait_reaches(&twin.v6());
    for node in [&first, &twin] {
        node.wait_for_log("duplicate_address");
        assert!(node.ctl("status").contains("another node has this address"));
    }
    assert!(!a.log().contains("duplicate_address"));
}

#[test]
fn a_sweep_of_the_mesh_prefix_is_bounded_and_harms_no_other_traffic() {
    const ADDRESSES: u32 = 20_000;
    let lab = Lab::new();
    let [s, a, d] = lab.nodes(["s", "a", "d"]);
    lab.chain([&s, &a, &d]);
    lab.start();
    s.wait_reaches(&d);
    let stream = s.stream(&d).start();

    let socket = s.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    socket.set_nonblocking(true).unwrap();
    let first = Ipv4Addr::new(198, 18, 128, 0).to_bits();
    for step in 0..ADDRESSES {
        // Held packets count against the socket's buffer, so some sends may be refused.
        let _ = socket.send_to(&[0; 500], (Ipv4Addr::from_bits(first + step), 9));
        if step % 100 == 0 {
            sleep(millis(10));
        }
    }
    s.wait_reaches(&a);
    assert!(s.counter("searches_refused") > 0);
    assert!(s.counter("queries_sent") < u64::from(ADDRESSES) / 20);
    assert_eq!(stream.stop().lost, 0);
}

#[test]
fn forged_replayed_and_malformed_control_frames_are_counted_and_leave_no_trace() {
    const ETHERNET: usize = 14;
    let lab = Lab::new();
    let [a, b] = lab.nodes(["a", "b"]);
    lab.wire(&a, &b);
    lab.start();
    let (listener, sender) = (b.tap("wire0"), a.tap("wire0"));
    let from_a = |frame: &Vec<u8>| frame[6..12] == a.mac("wire0");
    let recorded =
        wait_for("a frame of a's", || listener.drain(ETHERTYPE_CONTROL).into_iter().find(from_a));
    a.wait_reaches(&b);

    let flood = |round: u8| {
        for step in 0..10_000u16 {
            let (mut frame, [high, low]) = (recorded.clone(), step.to_be_bytes());
            match step % 4 {
                0 => frame[8..11].copy_from_slice(&[round, high, low]),
                1 => frame[ETHERNET + 8] ^= 1,
                2 => frame.truncate(ETHERNET + 20),
                _ => {}
            }
            sender.send(&frame);
            if step % 50 == 0 {
                sleep(millis(5));
            }
        }
    };
    flood(0);
    let warm = b.resident_bytes();
    (1..4).for_each(flood);
    assert!(b.resident_bytes() < warm + (1 << 20));
    for counter in ["dropped_bad_key", "dropped_replay", "dropped_malformed"] {
        assert!(b.counter(counter) > 100, "{counter}");
    }
    assert_eq!((b.rows("neighbors").len(), b.neighbor_count(&a, "breaks")), (1, 0));
    assert!(a.reaches(&b));
}

#[test]
fn a_mesh_that_splits_drops_its_routes_and_heals() {
    let lab = Lab::new();
    let [s, a, b, d] = lab.nodes(["s", "a", "b", "d"]);
    let links = lab.chain([&s, &a, &b, &d]);
    lab.start();
    let streams = [s.stream(&d).start(), d.stream(&s).start()];
    s.wait_for_path(&d, "s-a-b-d");
    links[1].cut();
    wait_until("both ends have no route", || {
        s.rows("routes").is_empty() && d.rows("routes").is_empty()
    });
    links[1].heal();
    streams.iter().for_each(|stream| stream.wait_for_run(100));
}
