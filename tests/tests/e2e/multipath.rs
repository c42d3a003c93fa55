//! Several gateways at once, in `flow` and `packet` mode.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::thread::{self, sleep};

use mesh_lab::{Host, Lab, Node, TwoGateways, holds_for, millis, secs, wait_for, wait_until};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// Two gateways that share `s`'s traffic equally.
pub fn started(lab: &Lab, mode: &str) -> TwoGateways {
    let mesh = TwoGateways::new(lab, mode);
    start(lab, &mesh, 0.5);
    mesh
}

pub fn start(lab: &Lab, mesh: &TwoGateways, share: f64) {
    lab.start();
    mesh.wait_for_share(share);
    wait_until("both families are served", || {
        mesh.rows().iter().all(|row| row["ipv4"] == true && row["ipv6"] == true)
    });
}

pub fn count(node: &Node, group: &str, name: &str) -> u64 {
    node.json("status")[group][name].as_u64().unwrap()
}

pub fn udp_socket(host: &Host) -> UdpSocket {
    let socket = host.enter(|| UdpSocket::bind((host.address, 0))).unwrap();
    socket.set_read_timeout(Some(mesh_lab::PATIENCE)).unwrap();
    socket
}

fn sender_of_next(socket: &UdpSocket, len: usize) -> SocketAddr {
    let (received, from) = socket.recv_from(&mut [0; 5000]).unwrap();
    assert_eq!(received, len);
    from
}

#[test]
fn new_flows_follow_the_weights_and_are_listed_with_their_gateways() {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "flow");
    mesh.gateways[0].configure("gateway.capacity", "300Mbit");
    start(&lab, &mesh, 0.75);
    for server in [&mesh.server, &mesh.server.v6()] {
        let connections: Vec<_> = (0..40).map(|_| mesh.s.connect(server)).collect();
        let first = connections.iter().filter(|opened| mesh.gateway_of(opened) == 0).count();
        assert!((29..=31).contains(&first), "{first} of 40");

        let flows = mesh.s.rows("flows");
        for connection in &connections {
            let source = connection.client.local_addr().unwrap().to_string();
            let destination = connection.client.peer_addr().unwrap().to_string();
            let same = |flow: &&mesh_lab::Value| {
                flow["source"] == source && flow["destination"] == destination
            };
            let gateway = &mesh.gateways[mesh.gateway_of(connection)];
            assert_eq!(flows.iter().find(same).unwrap()["gateway"], gateway.to_string());
        }
    }
    assert!(mesh.s.ctl("flows").contains("tcp"));

    mesh.s.ctl("set multipath.mode single");
    wait_until("one gateway has it all", || mesh.figures("weight").contains(&1.0));
    let used = [(); 6].map(|()| mesh.gateway_of(&mesh.s.connect(&mesh.server)));
    assert_eq!(used, [used[0]; 6]);
}

#[test]
fn bytes_of_mixed_sizes_from_two_cpus_split_by_the_weights() {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "packet");
    mesh.gateways[0].configure("gateway.capacity", "3Gbit");
    mesh.gateways[1].configure("gateway.capacity", "1Gbit");
    start(&lab, &mesh, 0.75);
    mesh.wait_for_tunnel();
    let (socket, sink) = (udp_socket(&mesh.s), udp_socket(&mesh.server));
    socket.connect(sink.local_addr().unwrap()).unwrap();
    // The weights stand still while the daemon does, and the kernel needs no help to follow them.
    let (weight, before) = (mesh.figures("weight")[0], mesh.figures("tx_bytes"));
    mesh.s.freeze();

    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap();
    let cpus = (0..CpuSet::count()).filter(|cpu| allowed.is_set(*cpu).unwrap());
    thread::scope(|scope| {
        for cpu in cpus.cycle().take(2) {
            let socket = &socket;
            scope.spawn(move || {
                let mut only = CpuSet::new();
                only.set(cpu).unwrap();
                sched_setaffinity(Pid::from_raw(0), &only).unwrap();
                // With a period of four, counting packets instead of bytes would show.
                for size in [1372, 20, 20, 300].into_iter().cycle().take(4000) {
                    socket.send(&[0; 1372][..size]).unwrap();
                }
            });
        }
    });
    mesh.s.thaw();
    let after = mesh.figures("tx_bytes");
    let [first, second] = [0, 1].map(|at| after[at] - before[at]);
    assert_eq!(first + second, 2000.0 * (1712.0 + 4.0 * 28.0));
    assert!((first / (first + second) - weight).abs() < 0.03, "{first} and {second}");
}

#[test]
fn weights_follow_other_nodes_load_but_not_the_nodes_own_and_do_not_swing() {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "flow");
    let other = lab.node("other");
    lab.link(&other, &mesh.gateways[0]);
    other.configure("multipath.mode", "single");
    mesh.gateways.iter().for_each(|gateway| gateway.configure("gateway.capacity", "8Mbit"));
    start(&lab, &mesh, 0.5);
    other.wait_for_path(&mesh.gateways[0], "other-g1");
    let four_mbit = |host: &Host| host.stream(&mesh.server).size(972).start();
    let stays_near = |share: f64| {
        holds_for(secs(3), "the weights hold", || (mesh.figures("weight")[0] - share).abs() < 0.07);
    };

    let _own = [four_mbit(&mesh.s), mesh.s.stream(&mesh.server).per_second(10).start()];
    stays_near(0.5);
    let _others = four_mbit(&other);
    mesh.wait_for_share(1.0 / 3.0);
    stays_near(1.0 / 3.0);
}

#[test]
fn connection_survives_a_better_gateway_new_weights_and_a_new_route() {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "flow");
    let relay = lab.node("relay");
    lab.chain([&mesh.s, &relay, &mesh.gateways[0]]);
    mesh.gateways[1].configure("gateway.capacity", "1Gbit");
    mesh.uplinks[1].cut();
    lab.start();
    let servers = [mesh.server.clone(), mesh.server.v6()];
    servers.iter().for_each(|server| mesh.s.wait_reaches(server));
    let connections = servers.each_ref().map(|server| mesh.s.connect(server));
    let exchange = || {
        for connection in &connections {
            connection.upload(50_000);
            connection.download(50_000);
        }
    };

    mesh.uplinks[1].heal();
    // Each family is probed by itself, and either may come back first.
    wait_until("g2 serves IPv4", || mesh.rows()[1]["ipv4"] == true);
    mesh.wait_for_share(0.0);
    assert_eq!(mesh.gateway_of(&mesh.s.connect(&mesh.server)), 1);
    exchange();

    mesh.links[0].cut();
    exchange();
    assert_eq!(mesh.s.path_of(&mesh.rows()[0]), "s-relay-g1");
}

#[test]
fn sprayed_flow_arrives_whole_and_in_order_from_one_address() {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "packet");
    mesh.links[1].delay(millis(10));
    // The delay line is a thread, and its stalls must not be taken for a break.
    lab.configure("car.base", 30);
    start(&lab, &mesh, 0.5);
    wait_until("only g1 carries", || {
        mesh.rows().map(|row| row["spray_via"][0].is_string()) == [false, true]
    });
    for server in [&mesh.server, &mesh.server.v6()] {
        // A path rests for some seconds after a stall, and the delay line has those.
        wait_until("an upload is spread over both paths", || {
            let before = mesh.figures("tx_bytes");
            mesh.s.upload(server, 1_000_000);
            let after = mesh.figures("tx_bytes");
            (0..2).all(|at| after[at] - before[at] > 100_000.0)
        });

        // Unordered, every packet of the longer path would be late. So they are while the delay
        // line or the daemon is starved of CPU, and then the stream is sent again.
        wait_until("a stream arrives whole and in order", || {
            let stream = mesh.s.stream(server).per_second(1000).start();
            stream.wait_for_run(1000);
            let report = stream.stop();
            assert_eq!((report.duplicates, report.sources.len()), (0, 1));
            report.lost == 0 && report.reordered < report.sent / 10
        });
    }
    let held = mesh.gateways.each_ref().map(|it| count(it, "counters", "reorder_held"));
    assert!(held[0] + held[1] > 500, "{held:?}");
}

#[test]
fn sprayed_connection_survives_absent_daemons_and_the_loss_of_the_other_gateway() {
    let lab = Lab::new();
    let mesh = started(&lab, "packet");
    mesh.wait_for_tunnel();
    let connection = mesh.s.connect(&mesh.server);
    let (designated, other) = (mesh.gateway_of(&connection), 1 - mesh.gateway_of(&connection));
    connection.upload(500_000);

    mesh.gateways.iter().for_each(|gateway| gateway.kill());
    let before = mesh.figures("tx_bytes")[other];
    connection.upload(500_000);
    assert!(mesh.figures("tx_bytes")[other] - before > 50_000.0);
    lab.start();
    mesh.wait_for_tunnel();

    thread::scope(|scope| {
        scope.spawn(|| connection.upload_for(secs(1)));
        sleep(millis(300));
        mesh.uplinks[other].cut();
    });
    connection.upload(500_000);
    wait_until("the other gateway has withdrawn", || mesh.figures("weight")[designated] == 1.0);
    connection.upload(500_000);
}

#[test]
fn gateways_that_cannot_reach_each_other_are_not_sprayed_across() {
    let lab = Lab::new();
    let mesh = started(&lab, "packet");
    mesh.wait_for_tunnel();
    lab.outside().router.nft("add rule inet lab forward udp dport 5212 drop");
    wait_until("spraying ends", || mesh.rows().iter().all(|row| row["spray_via"][0].is_null()));
    let stream = mesh.s.stream(&mesh.server).start();
    stream.wait_for_run(200);
    assert_eq!(stream.stop().lost, 0);
}

#[test]
fn tunnel_drops_and_counts_what_no_gateway_sent() {
    let lab = Lab::new();
    let mesh = started(&lab, "packet");
    mesh.wait_for_tunnel();
    let (gateway, to) = (&mesh.gateways[0], (mesh.uplinks[0].public.address, 5212));
    let tap = lab.outside().router.tap(&mesh.uplinks[1].port);
    let knock = wait_for("g2 knocks", || {
        let frame = tap.receive(millis(100))?;
        (frame.get(36..38)? == 5212_u16.to_be_bytes()).then(|| frame[42..].to_vec())
    });
    let mut wrong_token = knock.clone();
    wrong_token[8] ^= 1;

    let before = count(gateway, "drops", "not_gateway");
    let refused = || count(gateway, "drops", "not_gateway") - before;
    let (stranger, peer) = (udp_socket(&mesh.server), udp_socket(&mesh.uplinks[1].public));
    for (from, datagram) in [(&stranger, &knock[..]), (&peer, &wrong_token), (&stranger, b"hello")]
    {
        from.send_to(datagram, to).unwrap();
    }
    wait_until("all three are counted", || refused() >= 3);
    assert_eq!(refused(), 3);
}

#[test]
fn fragments_and_icmp_errors_follow_their_flow() {
    let lab = Lab::new();
    let mesh = started(&lab, "packet");
    mesh.wait_for_tunnel();
    for (s, server) in [(&*mesh.s, &mesh.server), (&mesh.s.v6(), &mesh.server.v6())] {
        for _ in 0..4 {
            let (client, service) = (udp_socket(s), udp_socket(server));
            client.connect(service.local_addr().unwrap()).unwrap();
            let [small, fragmented] = [10, 4000].map(|len| {
                client.send(&[0; 4000][..len]).unwrap();
                sender_of_next(&service, len)
            });
            assert_eq!(small, fragmented);

            // Only the gateway that translated the flow can translate the error about it.
            drop(client);
            service.connect(small).unwrap();
            wait_until("the error comes back", || {
                let refused = service.send(b"anybody there?").err();
                refused.is_some_and(|error| error.kind() == ErrorKind::ConnectionRefused)
            });
        }
    }
}

#[test]
fn full_flow_table_is_counted_and_every_connection_still_works() {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "flow");
    mesh.s.configure("flow_table_size", 64);
    start(&lab, &mesh, 0.5);
    let connections: Vec<_> = (0..100).map(|_| mesh.s.connect(&mesh.server)).collect();
    for connection in &connections {
        connection.upload(5000);
    }
    let used: std::collections::BTreeSet<_> =
        connections[64..].iter().map(|it| it.source).collect();
    assert_eq!((mesh.s.rows("flows").len(), used.len()), (64, 2));
    assert!(count(&mesh.s, "counters", "flow_overflows") >= 36);
    // The eBPF program writes this line.
    mesh.s.wait_for_log("the flow table is full");
}
