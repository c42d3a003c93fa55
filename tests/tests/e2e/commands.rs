//! What the commands print.

use mesh_lab::{Lab, json, wait_for, wait_until};

use crate::operator::{loner, pair, problems, wait_for_health, wait_for_problem};

#[test]
fn every_table_fits_100_columns_even_with_the_longest_addresses() {
    let lab = Lab::new();
    let nodes = lab.nodes(["s", "r", "d"]);
    let long = |n: usize| format!("fd18:0:1111:2222:3333:4444:5555:666{n}");
    for (n, node) in nodes.iter().enumerate() {
        node.configure("addresses", json!([long(n), node.to_string()]));
    }
    let [s, _, d] = &nodes;
    lab.wire_chain(&nodes);
    lab.outside().uplink(d);
    lab.start();
    s.wait_reaches(&lab.outside().server);
    let far = long(2);
    for line in ["route get FAR", "trace FAR", "routes", "gateways", "ranking", "events --recent"] {
        let text = s.ctl(&line.replace("FAR", &far));
        assert!(text.contains(&far) && text.lines().all(|l| l.chars().count() <= 100), "{text}");
    }
    for line in ["status", "neighbors", "get"] {
        let text = s.ctl(line);
        assert!(text.contains("wire0") && text.lines().all(|l| l.chars().count() <= 100), "{text}");
    }
}

#[test]
fn trace_and_topology_show_the_path_and_nothing_found_is_status_1() {
    let lab = Lab::new();
    let [s, r, d] = lab.nodes(["s", "r", "d"]);
    lab.wire_chain([&s, &r, &d]);
    lab.start();
    s.wait_reaches(&d);
    let hops = wait_for("every hop answers", || {
        let hops = s.rows(&format!("trace {d}"));
        (!hops.is_empty() && hops.iter().all(|hop| hop["rtt_ms"].is_f64())).then_some(hops)
    });
    let names: Vec<_> =
        hops.iter().map(|hop| s.name_of(hop["address"].as_str().unwrap())).collect();
    assert_eq!(names, ["r", "d"]);

    let graph = s.json("topology");
    assert_eq!(
        (&graph["type"], graph["nodes"][2]["id"].as_str()),
        (&json!("NetworkGraph"), Some("198.18.0.3"))
    );
    assert_eq!(s.json("topology --format netjson")["type"], "NetworkGraph");
    assert_eq!(s.try_ctl("topology --format dot --json").code, Some(2));
    assert!(s.ctl("topology --format dot").contains(&format!("\"{r}\" -- \"{d}\"")));

    let nothing = s.try_ctl("route get 198.18.9.9 --json");
    assert_eq!((nothing.code, nothing.stdout.trim()), (Some(1), "[]"));
    assert_eq!(s.try_ctl("route get nowhere").code, Some(2));
}

#[test]
fn link_report_and_drain_reach_the_link_that_they_name() {
    let lab = Lab::new();
    let [a, b] = pair(&lab);
    lab.wire(&a, &b);
    lab.start();
    let link =
        |name: &str| a.rows("neighbors").into_iter().find(|l| l["interface"] == name).unwrap();
    wait_until("the reading shows", || {
        a.ctl(&format!(
            "link report --interface wire1 --neighbor {b} --signal -61 --bitrate 30Mbit"
        ));
        link("wire1")["signal_dbm"] == -61.0
    });
    assert!(link("wire0")["signal_dbm"].is_null());
    assert_eq!(a.ctl("link drain --interface wire0").trim(), "1 link drained");
    assert_eq!([&link("wire0")["state"], &link("wire1")["state"]], ["drained", "up"]);
    assert_eq!(a.ctl(&format!("link undrain --neighbor {b}")).trim(), "2 links back in use");
    assert_eq!(link("wire0")["state"], "up");
    assert_eq!(a.try_ctl("link drain --interface eth9").code, Some(1));
}

#[test]
fn status_names_what_is_wrong_until_it_is_put_right() {
    let lab = Lab::new();
    let [a, b] = lab.nodes(["a", "b"]);
    let link = lab.link(&a, &b);
    link.mtu(1200);
    a.start();
    let said = problems(&a);
    assert!(said.contains("No neighbours") && said.contains("MTU of 1200 is too small"), "{said}");
    let interface = &a.json("status")["interfaces"][0];
    assert!(
        interface["datapath"] == "tc" && interface["datapath_reason"].is_string(),
        "{interface}"
    );

    link.mtu(1600);
    b.write_key(&b.ctl("keygen"));
    b.start();
    wait_for_problem(&a, "Key mismatch");
    std::fs::copy(a.file("key"), b.file("key")).unwrap();
    b.ctl("reload");
    wait_for_health(&a);
    assert!(a.ctl("status").ends_with("No problems.\n"));
}

#[test]
fn interface_name_cannot_steer_the_terminal() {
    let lab = Lab::new();
    let node = loner(&lab);
    node.configure("interfaces.0.name", "w*");
    node.run("ip link add w\x1b[2J type veth peer other0");
    node.start();
    for text in [node.ctl("status"), node.ctl("events --recent"), node.log()] {
        assert!(text.contains("w\\u{1b}[2J") && !text.contains('\x1b'), "{text:?}");
    }
}

#[test]
fn keygen_prints_json_and_an_empty_table_is_status_0() {
    let lab = Lab::new();
    let [a, _] = pair(&lab);
    assert_eq!(a.json("keygen")["key"].as_str().map(str::len), Some(64));
    a.start();
    for table in ["neighbors", "routes", "gateways", "flows", "ranking", "policy list"] {
        a.ctl(table);
        assert_eq!(a.ctl(&format!("{table} --json")).trim(), "[]");
    }
}
