//! A gateway's uplink: its NAT, its probes, and where traffic goes when it fails.

use std::thread::sleep;

use mesh_lab::{
    Host, Lab, Node, Outcome, TwoGateways, Uplink, binary, holds_for, json, millis, secs, wait_for,
    wait_until,
};

/// A node and its one gateway, not started yet.
pub fn one_gateway(lab: &Lab) -> (Node, Node, Uplink, Host) {
    let [s, gateway] = lab.nodes(["s", "gateway"]);
    lab.link(&s, &gateway);
    let uplink = lab.outside().uplink(&gateway);
    (s, gateway, uplink, lab.outside().server.clone())
}

/// Waits until new connections from `client` show the uplink's addresses, in both families.
#[track_caller]
pub fn wait_leaves_by(client: &Host, server: &Host, uplink: &Uplink) {
    for (to, public) in [(server, uplink.public.address), (&server.v6(), uplink.public.ipv6)] {
        wait_until(&format!("{} leaves by {public}", client.name), || {
            client.try_connect(to, millis(500)).is_ok_and(|opened| opened.source == public)
        });
    }
}

#[test]
fn dead_uplink_sends_everybody_to_the_other_gateway_and_disturbs_nobody_there() {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "flow");
    let (g1, server, [failing, healthy]) = (&mesh.gateways[0], &mesh.server, &mesh.uplinks);
    let client = lab.host_behind(g1);
    g1.sysctl("ipv4/conf/all/rp_filter", 1);
    lab.start();
    mesh.wait_for_share(0.5);
    wait_leaves_by(&client, server, failing);
    let operators_routes = g1.run("ip route show dev wan0");
    let mut port = 5000;
    let stream = wait_for("a stream leaves by g2", || {
        port += 1;
        let stream = mesh.s.stream(server).port(port).start();
        stream.wait_for_run(5);
        let flows = mesh.s.rows("flows");
        let own = flows.iter().find(|flow| flow["destination"] == format!("{server}:{port}"))?;
        (own["gateway"] == mesh.gateways[1].to_string()).then_some(stream)
    });

    failing.cut();
    mesh.wait_for_share(0.0);
    [&*mesh.s, g1, &client].iter().for_each(|host| wait_leaves_by(host, server, healthy));
    assert_eq!(g1.run("ip route show dev wan0"), operators_routes);
    assert!(g1.ctl("status").contains("wan0 gets no answer"));

    let detoured = [client.connect(server), client.connect(&server.v6()), g1.connect(server)];
    failing.heal();
    mesh.wait_for_share(0.5);
    wait_leaves_by(&client, server, failing);
    for connection in detoured {
        connection.upload(100_000);
        connection.download(100_000);
    }
    let report = stream.stop();
    assert_eq!((report.lost, report.sources), (0, [healthy.public.address].into()));
}

#[test]
fn gateway_advertises_only_once_its_late_and_then_dead_uplink_answers() {
    let lab = Lab::new();
    let (s, gateway, uplink, server) = one_gateway(&lab);
    gateway.configure("gateway.probe", json!([server.address]));
    gateway.configure("gateway.uplink", "late0");
    gateway.ip("link set wan0 down");
    uplink.cut();
    lab.start();
    let silent = || holds_for(millis(2500), "no gateway", || s.rows("gateways").is_empty());
    silent();
    wait_until("status says why", || gateway.ctl("status").contains("late0 does not exist"));

    gateway.ip("link set wan0 name late0\n link set late0 up\n route add default via 198.19.1.1");
    silent();
    assert!(!s.log().contains("working uplink"));

    uplink.heal();
    s.wait_reaches(&server);
    assert_eq!(s.rows("gateways")[0]["ipv6"], false);

    // IPv6 has no probes of its own, so it is offered once the uplink has a route for it.
    gateway.ip("address add fd19:1::2/64 dev late0 nodad\n route add default via fd19:1::1");
    wait_leaves_by(&s, &server, &uplink);
}

#[test]
fn family_whose_probes_fail_is_withdrawn_alone() {
    let lab = Lab::new();
    let (s, _, uplink, server) = one_gateway(&lab);
    lab.start();
    wait_leaves_by(&s, &server, &uplink);
    let connection = s.connect(&server);
    server.ip(&format!("address del {}/64 dev eth0", server.ipv6));
    wait_until("IPv6 is withdrawn", || s.rows("gateways")[0]["ipv6"] == false);
    connection.upload(100_000);
}

#[test]
fn saturated_uplink_is_not_withdrawn() {
    let lab = Lab::new();
    let (s, gateway, uplink, server) = one_gateway(&lab);
    gateway.run("tc qdisc add dev wan0 root tbf rate 2mbit burst 8k latency 300ms");
    lab.start();
    wait_leaves_by(&s, &server, &uplink);
    let events = s.events();
    let flood = s.stream(&server).size(1000).per_second(750).start();
    sleep(secs(5));
    assert!(flood.received() < flood.sent() / 2);
    assert_eq!(events.count("gateway_down"), 0);
    assert!(!gateway.log().contains("no answer"));
}

#[test]
fn standby_gateway_carries_nothing_until_it_is_the_last() {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "flow");
    let (standby, server) = (&mesh.gateways[1], &mesh.server);
    standby.configure("gateway.standby", true);
    let client = lab.host_behind(standby);
    lab.start();
    wait_until("s knows both", || mesh.rows().iter().all(|row| row["ipv6"] == true));
    wait_leaves_by(&client, server, &mesh.uplinks[0]);
    for _ in 0..10 {
        assert_eq!(mesh.gateway_of(&mesh.s.connect(server)), 0);
    }
    assert_eq!(mesh.figures("tx_bytes")[1], 0.0);

    mesh.uplinks[0].cut();
    [&*mesh.s, &client].iter().for_each(|host| wait_leaves_by(host, server, &mesh.uplinks[1]));
    mesh.uplinks[0].heal();
    [&*mesh.s, &client].iter().for_each(|host| wait_leaves_by(host, server, &mesh.uplinks[0]));
}

#[test]
fn source_prefix_leaves_by_its_own_gateway_untranslated() {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "flow");
    let clients = [&mesh.s, &mesh.gateways[0]].map(|node| lab.host_behind(node));
    mesh.gateways[1].configure("gateway.source_prefixes", json!(["fd18:0:64::/47"]));
    lab.outside().router.ip("route add fd18:0:64::/47 via fd19:2::2");
    lab.start();
    mesh.wait_for_share(0.5);
    wait_until("g1 knows g2", || mesh.gateways[0].run("ip -6 rule").contains("fd18:0:64::/47"));
    for client in &clients {
        for _ in 0..6 {
            assert_eq!(client.connect(&mesh.server.v6()).source, client.ipv6);
        }
    }
    assert_eq!(mesh.figures("tx_bytes")[0], 0.0);
}

#[test]
fn flushed_nat_and_rules_are_put_back_and_down_removes_them() {
    let lab = Lab::new();
    let (s, gateway, uplink, server) = one_gateway(&lab);
    let state = || ["nft -s list ruleset", "ip rule", "ip -6 rule"].map(|line| gateway.run(line));
    let before = state();
    lab.start();
    wait_leaves_by(&s, &server, &uplink);
    let (connection, running) = (s.connect(&server), state());

    for damage in ["flush ruleset", "flush chain inet mesh-ctl translate"] {
        gateway.nft(damage);
        wait_until("the table is back", || {
            gateway.try_run("nft -s list ruleset").stdout == running[0]
        });
    }
    gateway.wait_for_log("put back the nftables table");
    gateway.ip("rule del priority 32760");
    gateway.wait_for_log("put back the routing rules");
    assert_eq!(state(), running);
    connection.upload(100_000);
    wait_leaves_by(&s, &server, &uplink);

    gateway.stop();
    gateway.down();
    assert_eq!(state(), before);
    assert!(!gateway.run("ip link").contains("mesh"));
}

#[test]
fn uplink_recovers_though_only_one_of_many_probe_hosts_answers() {
    let lab = Lab::new();
    let (s, gateway, uplink, server) = one_gateway(&lab);
    let silent = (10..15).map(|host| format!("198.19.255.{host}"));
    gateway.configure("gateway.probe", Vec::from_iter(silent.chain([server.to_string()])));
    lab.start();
    s.wait_reaches(&server);
    uplink.cut();
    wait_until("the gateway withdraws", || s.rows("gateways").is_empty());
    uplink.heal();
    s.wait_reaches(&server);
}

#[test]
fn uplink_name_is_only_text_to_the_firewall() {
    let lab = Lab::new();
    let (s, gateway, uplink, server) = one_gateway(&lab);
    let name = "1-2@drop+";
    gateway.run("ip link set wan0 down");
    gateway.run(&format!("ip link set wan0 name '{name}' up"));
    gateway.run("ip route add default via 198.19.1.1");
    gateway.configure("gateway.uplink", name);
    lab.start();
    s.wait_reaches(&server);
    assert_eq!(s.connect(&server).source, uplink.public.address);
}

#[test]
fn down_needs_no_nft_whether_there_is_nat_to_remove_or_not() {
    let lab = Lab::new();
    let (_, gateway, ..) = one_gateway(&lab);
    lab.start();
    gateway.stop();
    let has_table = || gateway.run("nft list tables").contains("mesh-ctl");
    assert!(has_table());
    for _ in 0..2 {
        let mut down = gateway.ctl_command("down --config");
        Outcome::of(down.arg(gateway.write_config()).env("PATH", lab.dir()), "").success();
        assert!(!has_table());
    }
}

#[test]
fn without_nft_a_gateway_refuses_to_start_unless_the_mesh_is_routed() {
    let lab = Lab::new();
    let (s, gateway, _, server) = one_gateway(&lab);
    let launch = || {
        let mut command = gateway.command(binary());
        command.env("PATH", lab.dir()).args(["run", "--config"]).arg(gateway.write_config());
        gateway.launch_command(command);
    };
    launch();
    assert_eq!(gateway.wait_exit().code(), Some(1));
    assert!(gateway.log().contains("install the nftables package"));
    assert!(!gateway.run("ip link").contains("mesh0"));

    gateway.configure("gateway.nat", false);
    lab.outside().router.ip("route add 198.18.0.0/16 via 198.19.1.2");
    launch();
    lab.start();
    s.wait_reaches(&server);
    assert_eq!(s.connect(&server).source, s.address);
    server.wait_reaches(&s);
}

#[test]
fn open_flows_survive_ten_seconds_without_their_gateways_daemons() {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "flow");
    lab.start();
    mesh.wait_for_share(0.5);
    wait_until("IPv6 is served", || mesh.rows().iter().all(|row| row["ipv6"] == true));
    let (s, server) = (&mesh.s, &mesh.server);
    let connections = [server, server, &server.v6(), &server.v6()].map(|to| s.connect(to));
    let streams = [server, &server.v6()].map(|to| s.stream(to).per_second(200).start());
    streams.iter().for_each(|stream| stream.wait_for_run(50));
    let events = s.events();

    mesh.gateways[0].stop();
    mesh.gateways[1].kill();
    for connection in &connections {
        connection.download(100_000);
    }
    sleep(secs(10));
    lab.start();
    streams.iter().for_each(|stream| stream.wait_for_run(500));

    for connection in &connections {
        connection.upload(100_000);
    }
    for report in streams.map(|stream| stream.stop()) {
        assert_eq!((report.lost, report.sources.len()), (0, 1));
    }
    assert_eq!(events.count("gateway_down"), 0);
}
