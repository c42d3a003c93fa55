//! Files that a released daemon wrote.

use std::fs;

use mesh_lab::{Lab, Value, holds_for, secs, wait_until};

use crate::operator::problems;

#[test]
fn the_state_file_gives_the_ranking_that_it_gives_the_release() {
    let lab = Lab::new();
    let [a, b, c] = lab.nodes(["a", "b", "c"]);
    lab.chain([&a, &b, &c, &a]);
    lab.all_nodes().iter().for_each(|node| node.use_released());
    lab.start();
    wait_until("a ranks its neighbours for both", || {
        [&b, &c].iter().for_each(|other| drop(other.try_ctl("route get 198.18.9.9")));
        a.rows("ranking").len() >= 3
    });
    lab.all_nodes().iter().for_each(|node| node.stop());
    let file: Value =
        serde_json::from_slice(&fs::read(a.file("state/ranking.json")).unwrap()).unwrap();

    let after_a_reboot = || {
        a.down();
        a.start();
        assert!(!problems(&a).contains("ranking.json"), "{}", problems(&a));
        let fields = |row: &Value| ["destination", "neighbor", "rank"].map(|it| row[it].clone());
        let ranks: Vec<_> = a.rows("ranking").iter().map(fields).collect();
        a.stop();
        ranks
    };
    let released = after_a_reboot();
    assert!(released.len() >= 3 && released.len() == file["ranks"].as_array().unwrap().len());
    a.use_current();
    // The second time, it reads whatever it wrote itself.
    assert_eq!([after_a_reboot(), after_a_reboot()], [released.clone(), released]);
}

#[test]
fn the_drain_record_keeps_just_its_links_drained() {
    let lab = Lab::new();
    let [hub, x, y, z] = lab.nodes(["hub", "x", "y", "z"]);
    lab.wire(&hub, &x);
    lab.chain([&y, &hub, &z]);
    z.configure("addresses", vec![z.ipv6.to_string(), z.to_string()]);
    hub.use_released();
    lab.start();
    hub.ctl("link drain --interface wire0");
    hub.ctl(&format!("link drain --neighbor {}", z.ipv6));
    let states = || [x.address, y.address, z.ipv6].map(|it| hub.neighbor(it)["state"].clone());
    let as_drained = || states() == ["drained", "up", "drained"];
    assert!(as_drained());

    hub.upgrade();
    wait_until("the links are back", as_drained);
    holds_for(secs(1), "the drains hold", as_drained);
    hub.ctl("link undrain --interface wire0");
    hub.restart();
    wait_until("one drain is left", || states() == ["up", "up", "drained"]);
}
