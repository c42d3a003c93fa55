//! The kernel forwards while a daemon is away, and the next daemon takes over without a gap.

use std::thread::sleep;

use mesh_lab::{Lab, Node, TwoPaths, millis, secs, wait_until};

use crate::operator::{assert_lossless, flowing, pair, public_binary, wait_for_health};

fn chain(lab: &Lab, datapath: &str) -> [Node; 3] {
    let [s, r, d] = lab.nodes(["s", "r", "d"]);
    lab.wire_chain([&s, &r, &d]);
    lab.configure("datapath", datapath);
    [s, r, d]
}

/// Waits until the daemon has its links again, and long enough for it to have done harm.
fn settle(node: &Node) {
    node.wait_for_links();
    wait_for_health(node);
    sleep(millis(1500));
}

#[test]
fn only_relay_may_be_away_for_ten_seconds() {
    let lab = Lab::new();
    let [s, r, d] = chain(&lab, "tc");
    lab.start();
    let streams = [flowing(&s, &d), flowing(&d, &s.v6())];
    r.stop();
    sleep(secs(10));
    r.start();
    settle(&r);
    streams.into_iter().for_each(assert_lossless);
}

#[test]
fn killing_and_upgrading_a_relay_replaces_its_programs_and_loses_nothing() {
    let lab = Lab::new();
    let [s, r, d] = chain(&lab, "xdp");
    lab.start();
    let program = || r.link_details("wire0")["xdp"]["prog"]["id"].as_u64().expect("a program");
    let (stream, old) = (flowing(&s, &d), program());
    r.kill();
    let mut upgraded = r.command(public_binary(&lab));
    upgraded.args(["run", "--config"]).arg(r.write_config());
    r.launch_command(upgraded);
    r.wait_ready();
    assert_ne!(program(), old);
    settle(&r);
    assert_lossless(stream);
}

#[test]
fn open_flows_outlive_the_daemons_of_their_source_and_their_gateway() {
    let lab = Lab::new();
    let [s, r, gateway] = chain(&lab, "auto");
    lab.outside().uplink(&gateway);
    lab.start();
    let server = &lab.outside().server;
    let streams = [flowing(&s, server), flowing(&s, &r), flowing(&gateway, &s)];
    let connection = s.connect(server);
    for node in [&s, &gateway] {
        node.kill();
        sleep(secs(10));
        connection.download(100_000);
        node.start();
        settle(node);
    }
    connection.upload(100_000);
    streams.into_iter().for_each(assert_lossless);
}

#[test]
fn drained_link_stays_drained_and_carries_on_where_it_is_the_only_way() {
    let lab = Lab::new();
    let [s, r, d] = chain(&lab, "tc");
    lab.start();
    let stream = flowing(&s, &d);
    r.ctl(&format!("link drain --neighbor {d}"));
    for end in [&r, &d] {
        wait_for_state(&d, &r, "drained");
        end.restart();
        wait_for_health(end);
        sleep(millis(1500));
    }
    assert_eq!([&r.neighbor(&s)["state"], &r.neighbor(&d)["state"]], ["up", "drained"]);
    assert_lossless(stream);
}

#[test]
fn drain_outlasts_its_interface_and_can_be_ended_while_that_is_gone() {
    let lab = Lab::new();
    let [a, b] = pair(&lab);
    lab.start();
    wait_for_state(&a, &b, "up");
    a.ctl("link drain --interface wire0");
    for state in ["drained", "up"] {
        a.ip("link delete wire0");
        wait_until("the link to go", || a.rows("neighbors").is_empty());
        if state == "up" {
            a.ctl("link undrain --interface wire0");
        }
        a.veth("wire0", &b, "wire0", 1600);
        wait_for_state(&a, &b, state);
    }
}

#[test]
fn drain_outlasts_a_rename_of_its_interface_and_then_a_restart() {
    let lab = Lab::new();
    let [a, b] = pair(&lab);
    a.configure("interfaces.0.name", "wire*");
    lab.start();
    a.ctl("link drain --interface wire0");
    a.ip("link set wire0 down\nlink set wire0 name wire9\nlink set wire9 up");
    wait_until("the new name", || a.neighbor(&b)["interface"] == "wire9");
    a.restart();
    wait_for_state(&a, &b, "drained");
    a.ctl("link undrain --interface wire9");
    wait_for_state(&a, &b, "up");
}

fn wait_for_state(node: &Node, neighbor: &Node, state: &str) {
    wait_until(state, || node.neighbor(neighbor)["state"] == state);
}

#[test]
fn daemon_that_stays_away_is_routed_around_after_the_grace_time() {
    let lab = Lab::new();
    let mesh = TwoPaths::new(&lab);
    lab.configure("links.grace", "3s");
    lab.start();
    let stream = mesh.settled_stream();
    mesh.a.kill();
    mesh.s.wait_for_path(&mesh.d, "s-b-c-d");
    stream.wait_for_run(100);
}
