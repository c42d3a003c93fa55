//! Released and new nodes in one mesh.

use mesh_lab::{Lab, TwoGateways, TwoPaths, json, wait_until};

use super::{assign, both_families, connect_by};

#[test]
fn each_release_is_source_relay_destination_and_gateway_for_the_other() {
    let lab = Lab::new();
    let nodes = lab.numbered_nodes(6);
    // Read both ways, this holds every mixed sequence of three.
    assign("RRNRNN", &nodes);
    lab.chain(&nodes);
    let ends = [&nodes[0], &nodes[5]];
    let uplinks = ends.map(|end| lab.outside().uplink(end));
    let hosts = [1, 4].map(|at| lab.host_behind(&nodes[at]));
    lab.start();

    let everyone: Vec<_> = nodes.iter().map(|node| &**node).chain(&hosts).collect();
    for from in &everyone {
        for to in everyone.iter().filter(|to| to.name != from.name).flat_map(|to| both_families(to))
        {
            from.wait_reaches(&to);
            from.upload(&to, 20_000);
        }
    }
    for client in nodes[1..5].iter().map(|node| &**node).chain(&hosts) {
        for server in both_families(&lab.outside().server) {
            for uplink in &uplinks {
                connect_by(client, &server, uplink).download(20_000);
            }
        }
    }
    for node in &nodes {
        assert_eq!(node.counter("dropped_version"), 0, "{}", node.name);
    }
}

/// The letters are for s, a, b, c and d.
fn traffic_goes_around_a_break(letters: &str) {
    let lab = Lab::new();
    let mesh = TwoPaths::new(&lab);
    let TwoPaths { s, a, b, c, d, ad, .. } = &mesh;
    assign(letters, [s, a, b, c, d]);
    lab.start();
    let streams = [s.stream(d), d.stream(&s.v6())].map(|plan| plan.per_second(200).start());
    s.wait_for_path(d, TwoPaths::SHORT);
    ad.cut();
    s.wait_for_path(d, TwoPaths::LONG);
    streams.iter().for_each(|stream| stream.wait_for_run(50));
    ad.heal();
    s.wait_for_path(d, TwoPaths::SHORT);
}

#[test]
fn a_new_source_goes_around_a_break_that_a_released_relay_reports() {
    traffic_goes_around_a_break("NRRNR");
}

#[test]
fn a_released_source_goes_around_a_break_that_a_new_relay_reports() {
    traffic_goes_around_a_break("RNNRN");
}

/// The letters are for s, g1 and g2.
fn packets_are_sprayed(letters: &str) {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "packet");
    assign(letters, [&mesh.s, &mesh.gateways[0], &mesh.gateways[1]]);
    lab.start();
    mesh.wait_for_share(0.5);
    mesh.wait_for_tunnel();
    for server in both_families(&mesh.server) {
        for uplink in &mesh.uplinks {
            let connection = connect_by(&mesh.s, &server, uplink);
            wait_until("both gateways carry one upload", || {
                let before = mesh.figures("tx_bytes");
                connection.upload(300_000);
                let after = mesh.figures("tx_bytes");
                (0..2).all(|at| after[at] - before[at] > 50_000.0)
            });
            connection.download(300_000);
        }
        // TCP would hide a gateway that drops its share.
        let stream = mesh.s.stream(&server).start();
        stream.wait_for_run(100);
        let report = stream.stop();
        assert_eq!((report.duplicates, report.sources.len()), (0, 1));
    }
}

#[test]
fn a_released_source_sprays_over_mixed_and_over_new_gateways() {
    ["RRN", "RNN"].into_iter().for_each(packets_are_sprayed);
}

#[test]
fn a_new_source_sprays_over_mixed_and_over_released_gateways() {
    ["NRN", "NRR"].into_iter().for_each(packets_are_sprayed);
}

/// The letters are for s, a, b, c and d, which is a gateway too. Only a's battery is flat.
fn policies_avoid_a_flat_battery(letters: &str) {
    const RULE: &str = "MIN HOP-COUNT && MIN BATTERY-LEVEL > 20";
    let lab = Lab::new();
    let TwoPaths { s, a, b, c, d, .. } = TwoPaths::new(&lab);
    assign(letters, [&s, &a, &b, &c, &d]);
    lab.outside().uplink(&d);
    for (node, percent) in [(&s, 100), (&a, 5), (&b, 40), (&c, 60), (&d, 100)] {
        node.set_battery(percent);
    }
    let policy =
        json!({ "name": "kind", "match": { "port": 7000 }, "rule": RULE, "fallback": "reject" });
    s.append("policies", policy);
    lab.start();

    wait_until("the search gathers every node's level", || {
        let rows = s.rows(&format!("route get {d} --rule '{RULE}'"));
        rows.iter().any(|row| s.path_of(row) == TwoPaths::LONG && row["battery_level"] == 75.0)
    });
    for to in [&*d, &lab.outside().server].into_iter().flat_map(both_families) {
        s.wait_reaches(&to);
        let before = c.neighbor_count(&d, "tx_packets");
        let stream = s.stream(&to).port(7000).start();
        stream.wait_for_run(100);
        assert_eq!(s.policy_path("kind"), TwoPaths::LONG);
        wait_until("c relayed it", || c.neighbor_count(&d, "tx_packets") >= before + 100);
    }
}

#[test]
fn rules_of_a_released_source_hold_across_new_nodes() {
    ["RNNRN", "RRNNR"].into_iter().for_each(policies_avoid_a_flat_battery);
}

#[test]
fn rules_of_a_new_source_hold_across_released_nodes() {
    ["NRRNR", "NNRRN"].into_iter().for_each(policies_avoid_a_flat_battery);
}
