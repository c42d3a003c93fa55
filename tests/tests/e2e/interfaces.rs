//! Interfaces that come, go and change, and programs that undo the daemon's work.

use mesh_lab::{Echo, LINK_MTU, Lab, Node, holds_for, json, secs, wait_until};

use crate::operator::{pair, wait_for_health, wait_for_problem};

#[track_caller]
fn wait_for_link(node: &Node, other: &Node, field: &str, value: serde_json::Value) {
    wait_until(&format!("{} has a link with {field} {value}", node.name), || {
        node.rows("neighbors").iter().any(|link| link[field] == value && link["state"] == "up")
    });
    node.wait_reaches(other);
    other.wait_reaches(&node.v6());
}

#[test]
fn interface_is_followed_when_it_appears_is_renamed_changes_or_is_remade() {
    let lab = Lab::new();
    let [a, b] = lab.nodes(["a", "b"]);
    lab.configure("interfaces", json!([{"name": "*"}]));
    lab.start();
    wait_for_problem(&a, "No usable interface matches *");

    // Left down: bringing it up is the daemon's job.
    let lay = || {
        a.ip(&format!(
            "link add wl0 mtu {LINK_MTU} type veth peer wl0 mtu {LINK_MTU} netns {}",
            b.path()
        ))
    };
    lay();
    wait_for_link(&a, &b, "interface", json!("wl0"));
    assert_eq!(a.json("status")["interfaces"][0]["bitrate_mbit"], 10_000.0);

    a.ip("link set wl0 down\nlink set wl0 name wl1\nlink set wl1 up");
    wait_for_link(&a, &b, "interface", json!("wl1"));

    a.ip("link set wl1 address 02:00:00:00:00:99");
    wait_for_link(&b, &a, "mac", json!("02:00:00:00:00:99"));

    a.ip("link set wl1 mtu 1400");
    wait_for_link(&b, &a, "mtu", json!(1400));
    wait_until("large packets pass", || {
        b.ping_with(&a, Echo { size: 1500, timeout: secs(1), ..Echo::default() }).answered()
    });

    a.ip("link delete wl1");
    lay();
    wait_for_link(&a, &b, "interface", json!("wl0"));
}

#[test]
fn interface_that_the_operator_sets_down_or_bridges_is_left_and_named() {
    let lab = Lab::new();
    let [a, b] = pair(&lab);
    lab.start();
    a.ip("link set wire0 down");
    wait_for_problem(&b, "wire0 is down or has no carrier");
    holds_for(secs(1), "wire0 stays down", || a.link_details("wire0")["operstate"] == "DOWN");
    a.ip("link add br0 type bridge\nlink set wire0 master br0 up");
    wait_for_problem(&a, "belongs to a bridge");
    a.ip("link delete br0");
    a.wait_reaches(&b);
}

#[test]
fn what_another_program_removes_is_repaired_and_logged() {
    let lab = Lab::new();
    let [a, b] = pair(&lab);
    let host = lab.host_behind(&a);
    lab.configure("datapath", "tc");
    lab.start();
    let repairs = || a.log().matches("repaired").count();
    for damage in [
        "ip route flush dev mesh0",
        "ip -6 route flush dev mesh0",
        "ip address flush dev mesh0",
        "ip link set mesh0 down",
        "ip link delete mesh0",
        "sh -c 'ip link set mesh0 down && ip link set mesh0 name other0'",
        "tc qdisc delete dev wire0 clsact",
        "tc qdisc delete dev mesh0-bpf clsact",
        "sh -c 'echo 0 > /proc/sys/net/ipv4/ip_forward'",
    ] {
        let before = repairs();
        a.run(damage);
        wait_until(&format!("the repair after `{damage}` is logged"), || repairs() > before);
        b.wait_reaches(&host);
        a.wait_reaches(&b.v6());
    }
    wait_for_health(&a);
}
