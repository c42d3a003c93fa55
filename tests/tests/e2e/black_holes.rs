//! A gateway advertises only while users' packets get out and back, and else says why not.

use std::io::ErrorKind;
use std::net::UdpSocket;

use mesh_lab::{Host, Lab, Node, PATIENCE, TwoGateways, holds_for, json, secs, wait_until};

use crate::operator::{problems, wait_for_health, wait_for_problem};
use crate::uplinks::{one_gateway, wait_leaves_by};

/// Whether `s` is offered IPv4 and IPv6 by its one gateway.
fn offered(s: &Node) -> [bool; 2] {
    let rows = s.rows("gateways");
    ["ipv4", "ipv6"].map(|family| rows.first().is_some_and(|row| row[family] == true))
}

#[track_caller]
fn wait_offered(s: &Node, families: [bool; 2]) {
    wait_until(&format!("IPv4 and IPv6 are offered: {families:?}"), || offered(s) == families);
}

fn firewall(gateway: &Node, policy: &str, rules: &str) {
    gateway.nft(&format!(
        "add table inet fw4
         delete table inet fw4
         table inet fw4 {{ chain forward {{ type filter hook forward priority 0; policy {policy}
            {rules}
         }}; }}"
    ));
}

#[test]
fn gateway_whose_firewall_rejects_forwarding_loses_its_share() {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "flow");
    let (g1, server) = (&mesh.gateways[0], &mesh.server);
    lab.start();
    mesh.wait_for_share(0.5);
    firewall(g1, "drop", "meta l4proto tcp reject with tcp reset\n reject");
    wait_until("g1 withdraws", || mesh.rows()[0].is_null());
    wait_for_problem(g1, "firewall stops users' IPv4 and IPv6 packets");
    for to in [server, &server.v6()].repeat(4) {
        assert_eq!(mesh.gateway_of(&mesh.s.connect(to)), 1);
    }
    assert_eq!(g1.drops("no_route"), 0, "the firewall's refusals of probes stay out of the mesh");

    firewall(g1, "drop", "ct state established accept\n iifname mesh0 oifname wan0 accept");
    mesh.wait_for_share(0.5);
    wait_for_health(g1);
}

#[test]
fn firewall_that_stops_only_replies_or_spares_only_pings_is_found_in_each_family() {
    let lab = Lab::new();
    let (s, gateway, uplink, server) = one_gateway(&lab);
    lab.start();
    wait_offered(&s, [true, true]);
    firewall(
        &gateway,
        "drop",
        "iifname mesh0 meta nfproto ipv4 accept\n meta l4proto icmpv6 accept",
    );
    wait_offered(&s, [false, false]);
    wait_for_problem(&gateway, "no IPv4 replies come back");
    wait_for_problem(&gateway, "firewall stops users' IPv6 packets");

    // These stop nothing that a user would miss.
    let harmless = "meta l4proto { icmp, icmpv6 } drop
                    ip daddr 203.0.113.0/24 drop
                    ip6 daddr 2001:db8::/32 drop";
    firewall(&gateway, "accept", harmless);
    wait_leaves_by(&s, &server, &uplink);
    holds_for(secs(4), "the gateway stays", || offered(&s) == [true, true]);
}

#[test]
fn gateway_whose_firewall_admits_only_known_users_can_turn_the_check_off() {
    let lab = Lab::new();
    let (s, gateway, uplink, server) = one_gateway(&lab);
    let known = format!("ip saddr {s} accept\n ip6 saddr {} accept", s.ipv6);
    firewall(&gateway, "drop", &format!("ct state established accept\n {known}"));
    lab.start();
    wait_for_problem(&gateway, "gateway.check_forwarding");
    assert_eq!(offered(&s), [false, false]);
    gateway.ctl("set gateway.check_forwarding false");
    wait_leaves_by(&s, &server, &uplink);
}

#[test]
fn uplink_that_reaches_the_probe_host_and_has_no_default_route_is_not_offered() {
    let lab = Lab::new();
    let (s, gateway, uplink, server) = one_gateway(&lab);
    gateway.ip("route add 198.19.255.0/24 via 198.19.1.1\n route add fd19:255::/64 via fd19:1::1");
    lab.start();
    wait_offered(&s, [true, true]);
    gateway.ip("route del default via 198.19.1.1\n route del default via fd19:1::1");
    wait_offered(&s, [false, false]);
    wait_for_problem(&gateway, "wan0 has no IPv4 and IPv6 default route");
    // pppd adds its own only if the main table has none at all.
    for family in ["-4", "-6"] {
        assert_eq!(gateway.run(&format!("ip {family} route show default")), "");
    }
    gateway.ip("route add default via 198.19.1.1\n route add default via fd19:1::1");
    wait_leaves_by(&s, &server, &uplink);
}

#[test]
fn delegated_prefix_is_followed_from_source_specific_routes_and_from_the_config() {
    let lab = Lab::new();
    let (s, gateway, uplink, server) = one_gateway(&lab);
    let clients = [(); 2].map(|()| lab.host_behind(&s));
    let prefixes = ["fd18:0:64::/64", "fd18:0:65::/64"];
    let delegate = |verb: &str, prefix: &str| {
        gateway.run(&format!("ip -6 route {verb} default from {prefix} via fd19:1::1"));
    };
    gateway.configure("gateway.source_prefixes", "auto");
    gateway.ip("route del default via fd19:1::1");
    delegate("add", "fd19:1::2/128");
    delegate("add", prefixes[0]);
    lab.outside().router.ip("route add fd18:0:64::/47 via fd19:1::2");
    lab.start();
    let wait_routed = |own: usize| {
        wait_until("the prefix is advertised", || {
            s.rows("gateways")
                .first()
                .is_some_and(|it| it["source_prefixes"] == json!([prefixes[own]]))
        });
        wait_leaves_by(&clients[1 - own], &server, &uplink);
        wait_until("its client keeps its address", || {
            clients[own].connect(&server.v6()).source == clients[own].ipv6
        });
    };
    wait_routed(0);
    let open = clients[0].stream(&server.v6()).per_second(100).start();
    open.wait_for_run(5);

    delegate("add", prefixes[1]);
    delegate("del", prefixes[0]);
    wait_routed(1);
    open.wait_for_run(10);
    assert_eq!(open.stop().sources, [clients[0].ipv6, uplink.public.ipv6].into());

    gateway.ctl(&format!("set gateway.source_prefixes {}", prefixes[0]));
    wait_routed(0);
    wait_for_health(&gateway);
}

#[test]
fn data_arrives_over_a_small_uplink_though_nobody_gets_icmp() {
    let lab = Lab::new();
    let (s, gateway, uplink, server) = one_gateway(&lab);
    let clients = [&s, &gateway].map(|node| lab.host_behind(node));
    gateway.ip("link set wan0 mtu 1492");
    let router = &lab.outside().router;
    router.ip(&format!("link set {} mtu 1492", uplink.port));
    for host in clients.iter().chain([&server]) {
        host.run("ethtool -K eth0 tso off gso off");
        host.nft(
            "table inet deaf { chain c { type filter hook input priority 0
                      icmp type destination-unreachable drop
                      icmpv6 type packet-too-big drop
                  }; }",
        );
    }
    lab.start();
    for client in &clients {
        wait_leaves_by(client, &server, &uplink);
        for to in [&server, &server.v6()] {
            let connection = client.connect(to);
            connection.download(100_000);
            connection.upload(100_000);
        }
    }
}

#[test]
fn uplink_subnet_inside_an_announced_network_is_named_and_its_users_get_replies() {
    let lab = Lab::new();
    let (s, gateway, uplink, server) = one_gateway(&lab);
    let client: Host = lab.host_behind(&s);
    lab.start();
    wait_leaves_by(&client, &server, &uplink);
    assert_eq!(problems(&gateway), "[]");
    gateway.ip("address add 198.18.64.9/25 dev wan0\n address add fd18:0:64::9/80 dev wan0 nodad");
    for (subnet, network) in
        [("198.18.64.0/25", "198.18.64.0/24"), ("fd18:0:64::/80", "fd18:0:64::/64")]
    {
        wait_for_problem(
            &gateway,
            &format!("subnet {subnet} overlaps {network}, which {s} announces"),
        );
    }
    wait_leaves_by(&client, &server, &uplink);
}

#[test]
fn packet_for_a_family_without_a_gateway_is_refused_and_never_held() {
    let lab = Lab::new();
    let (s, gateway, uplink, server) = one_gateway(&lab);
    let client = lab.host_behind(&s);
    lab.start();
    wait_leaves_by(&client, &server, &uplink);
    // A packet that is held waits for seconds, and would be counted only after the next has come.
    let assert_refused = |from: &Host, to: &Host| {
        let before = s.drops("no_route");
        from.enter(|| UdpSocket::bind(("::", 0))?.send_to(b"?", (to.address, 9))).unwrap();
        assert!((0..3).any(|_| s.drops("no_route") > before), "{} to {to} is held", from.name);
        let error = from.try_connect(to, PATIENCE).err().map(|error| error.kind());
        assert_eq!(error, Some(ErrorKind::HostUnreachable));
    };
    gateway.ip("route del default via fd19:1::1");
    wait_offered(&s, [true, false]);
    [&*s, &client].iter().for_each(|from| assert_refused(from, &server.v6()));
    client.connect(&server);
    uplink.cut();
    wait_offered(&s, [false, false]);
    [&*s, &client].iter().for_each(|from| assert_refused(from, &server));
}
