//! `get`, `set` and `reload`, and changing keys.

use std::thread::sleep;

use mesh_lab::{Lab, Node, Value, json, millis, wait_until};
use nix::sys::signal::SIGHUP;

use crate::operator::{
    assert_lossless, flowing, pair, problems, wait_for_health, wait_for_problem,
};

fn setting(node: &Node, key: &str) -> (Value, Value) {
    let row = node.rows(&format!("get {key}")).remove(0);
    (row["value"].clone(), row["origin"].clone())
}

#[test]
fn set_and_reload_take_effect_and_lose_nothing() {
    let lab = Lab::new();
    let [a, b] = pair(&lab);
    a.configure("car.k", 2);
    lab.start();
    let stream = flowing(&a, &b);
    assert_eq!(setting(&a, "car.k"), (json!(2), json!("file")));
    assert_eq!(setting(&a, "car.base"), (json!(3), json!("default")));

    a.ctl("set car.base 40");
    a.ctl("set preemptive.sensitivity_dbm -90");
    assert_eq!(setting(&a, "car.base"), (json!(40), json!("set")));
    assert!(a.neighbor_count(&b, "failure_threshold") >= 40);

    a.configure_bitrate("wire0", 12.0);
    a.write_config();
    a.signal(SIGHUP);
    wait_until("the bitrate is in force", || a.neighbor(&b)["bitrate_mbit"] == 12.0);
    assert_eq!(setting(&a, "car.base"), (json!(3), json!("default")));
    assert_lossless(stream);
}

#[test]
fn bad_value_changes_nothing_and_a_key_that_needs_a_restart_says_so() {
    let lab = Lab::new();
    let [a, _] = pair(&lab);
    lab.start();
    let before = a.json("get");
    for (line, words) in
        [("car.k many", "car.k"), ("car.kk 1", "car.k"), ("datapath tc", "restart")]
    {
        let outcome = a.try_ctl(&format!("set {line}"));
        assert!(outcome.code == Some(1) && outcome.stderr.contains(words), "{outcome:?}");
    }
    a.configure("car.base", 9);
    a.configure("car.k", "many");
    a.write_config();
    assert_eq!(a.try_ctl("reload").code, Some(1));
    assert!(problems(&a).contains("reload was refused"));
    assert_eq!(a.json("get"), before);

    a.configure("car.k", Value::Null);
    a.configure("datapath", "tc");
    a.write_config();
    let applied = a.json("reload");
    assert_eq!(applied["changed"], json!(["car.base"]));
    assert_eq!(applied["needs_restart"], json!(["datapath"]));
    assert!(problems(&a).contains("needs a restart for: datapath"));
}

#[test]
fn keys_rotate_node_by_node_without_loss_and_are_never_shown() {
    let lab = Lab::new();
    let nodes = lab.nodes(["s", "r", "d"]);
    let [s, _, d] = &nodes;
    let [old, new] = [(); 2].map(|()| s.ctl("keygen").trim().to_owned());
    lab.wire_chain(&nodes);
    lab.configure("links.hello_interval", "200ms");
    nodes.iter().for_each(|node| node.write_key(&old));
    lab.start();
    let stream = flowing(s, d);
    for keys in [format!("{old}\n{new}"), format!("{new}\n{old}"), new.clone()] {
        for node in &nodes {
            node.write_key(&keys);
            assert_eq!(node.json("reload")["changed"], json!(["key_file"]));
            sleep(millis(300));
        }
    }
    assert_lossless(stream);
    for node in &nodes {
        assert_eq!(node.json("status")["counters"]["dropped_bad_key"], 0);
    }

    d.write_key(&old);
    d.ctl("reload");
    wait_for_problem(d, "Key mismatch");
    d.write_key(&format!("{new}!"));
    let mut shown = d.try_ctl("reload").stderr + &d.log();
    shown.extend(["get", "status", "events --recent"].map(|line| d.ctl(&format!("{line} --json"))));
    assert!(!shown.contains(&old[..16]) && !shown.contains(&new[..16]), "{shown}");
    d.write_key(&new);
    d.ctl("reload");
    wait_for_health(d);
}
