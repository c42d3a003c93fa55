//! What a gateway says of its uplink, and what its users make of that.

use mesh_lab::{Lab, TwoGateways, holds_for, json, secs, wait_for, wait_until};

use crate::uplinks::{one_gateway, wait_leaves_by};

#[test]
fn gateways_own_traffic_takes_from_its_uplink_and_not_from_the_path_to_it() {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "flow");
    let g1 = &mesh.gateways[0];
    mesh.links[0].bitrate(5.4);
    mesh.links[1].bitrate(1.4);
    lab.start();
    mesh.wait_for_share(5.4 / 6.8);
    let _own = g1.stream(&mesh.server).size(1222).per_second(800).start();
    wait_until("s hears of the load", || {
        mesh.s.reaches(&mesh.server) && mesh.figures("others_load_mbit")[0] > 6.5
    });
    holds_for(secs(1), "g1 keeps its share", || mesh.figures("weight")[0] > 0.75);

    // Now the uplink has less left than the path.
    g1.ctl("set gateway.capacity 9Mbit");
    wait_until("g1 loses weight", || {
        mesh.s.reaches(&mesh.server) && mesh.figures("weight")[0] < 0.6
    });
}

#[test]
fn gateways_status_shows_its_uplink_probes_load_and_users() {
    let lab = Lab::new();
    let (s, gateway, uplink, server) = one_gateway(&lab);
    lab.start();
    wait_leaves_by(&s, &server, &uplink);
    let _load = s.stream(&server).size(972).per_second(250).start();
    let shown = wait_for("the load shows", || {
        let shown = gateway.json("status")["uplink"].take();
        (1.0..3.0).contains(&shown["mesh_load_mbit"].as_f64()?).then_some(shown)
    });
    assert_eq!([&shown["interface"], &shown["state"]], ["wan0", "up"]);
    assert_eq!(shown["addresses"], json!([uplink.public.address, uplink.public.ipv6]));
    assert_eq!(shown["users"], json!([s.address]));
    for (family, host) in [("ipv4", server.address), ("ipv6", server.ipv6)] {
        let probes = &shown[family]["probes"];
        assert_eq!([&shown[family]["state"], &probes["host"]], ["up", &host.to_string()]);
        assert!(probes["answered"].as_u64() > Some(0) && probes["round_trip_ms"].is_f64());
    }
    let text = gateway.ctl("status");
    println!("{text}");
    assert!(
        text.contains("Gateway by wan0: up   Users: 1") && text.contains("198.19.1.2"),
        "{text}"
    );
    assert!(s.json("status")["uplink"].is_null() && !s.ctl("status").contains("Gateway by"));

    uplink.cut();
    wait_until("it is down", || gateway.json("status")["uplink"]["state"] == "down");
    assert_eq!(gateway.json("status")["uplink"]["ipv6"]["state"], "no_answer");
}
