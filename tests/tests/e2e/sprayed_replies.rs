//! Downloads in `packet` mode: the designated gateway spreads them, and the node restores the order.

use std::thread::{self, sleep};

use mesh_lab::{Connection, Lab, Node, TwoGateways, millis, secs, wait_until};

use crate::multipath::{count, start, started, udp_socket};

/// The share of a download that comes from each of the node's gateways, by their addresses.
fn shares(node: &Node, connection: &Connection) -> Vec<f64> {
    let received = || {
        let mut rows = node.rows("gateways");
        rows.sort_by_key(|row| row["address"].to_string());
        Vec::from_iter(rows.iter().map(|row| row["rx_bytes"].as_f64().unwrap()))
    };
    let before = received();
    let bytes = connection.download(500_000).bytes as f64;
    received().iter().zip(before).map(|(after, before)| (after - before) / bytes).collect()
}

#[track_caller]
fn wait_spread(node: &Node, connection: &Connection, gateways: usize) {
    wait_until(&format!("a download takes {gateways} gateways"), || {
        shares(node, connection).iter().filter(|share| **share > 0.15).count() == gateways
    });
}

#[test]
fn download_takes_three_gateways_until_the_node_stops_spraying() {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "packet");
    let (g3, client) = (lab.node("g3"), lab.host_behind(&mesh.s));
    lab.channel().link(&mesh.s, &g3);
    lab.outside().uplink(&g3);
    lab.start();
    let connections = [&mesh.server, &mesh.server.v6()].map(|server| {
        client.wait_reaches(server);
        client.connect(server)
    });
    for connection in &connections {
        wait_spread(&mesh.s, connection, 3);
        connection.upload(500_000);
    }
    mesh.s.ctl("set multipath.mode flow");
    connections.iter().for_each(|connection| wait_spread(&mesh.s, connection, 1));
}

#[test]
fn replies_over_unequal_delays_come_in_order() {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "packet");
    mesh.links[1].delay(millis(10));
    // The delay line is a thread, and its stalls must not be taken for a break.
    lab.configure("car.base", 30);
    start(&lab, &mesh, 0.5);
    for (s, server) in [(&*mesh.s, &mesh.server), (&mesh.s.v6(), &mesh.server.v6())] {
        // Unordered, every packet of the longer path would be late. So they are while the delay
        // line or the daemon is starved of CPU, and then they are sent again.
        wait_until("replies are held, and come in order", || {
            let (client, service) = (udp_socket(s), udp_socket(server));
            client.send_to(b"?", service.local_addr().unwrap()).unwrap();
            let (_, public) = service.recv_from(&mut [0]).unwrap();
            let held = count(&mesh.s, "counters", "reorder_held");
            for number in 0..200 {
                service.send_to(&[number], public).unwrap();
                sleep(millis(1));
            }
            client.set_read_timeout(Some(secs(1))).unwrap();
            let mut number = [0];
            let numbers = (0..200).map_while(|_| client.recv(&mut number).ok().map(|_| number[0]));
            numbers.eq(0..200) && count(&mesh.s, "counters", "reorder_held") > held + 50
        });
    }
}

#[test]
fn download_survives_absent_daemons_and_the_loss_of_the_carrier() {
    for path_breaks in [false, true] {
        let lab = Lab::new();
        let mesh = started(&lab, "packet");
        let connection = mesh.s.connect(&mesh.server);
        let carrier = 1 - mesh.gateway_of(&connection);
        wait_spread(&mesh.s, &connection, 2);

        lab.all_nodes().iter().for_each(Node::kill);
        connection.download(500_000);
        lab.start();
        wait_spread(&mesh.s, &connection, 2);

        thread::scope(|scope| {
            scope.spawn(|| connection.download_for(secs(1)));
            sleep(millis(300));
            match path_breaks {
                true => _ = mesh.links[carrier].cut(),
                false => mesh.uplinks[carrier].cut(),
            }
        });
        connection.download(500_000);
    }
}

#[test]
fn released_gateway_carries_uploads_and_is_given_no_replies() {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "packet");
    mesh.gateways[1].use_released();
    start(&lab, &mesh, 0.5);
    mesh.wait_for_tunnel();
    let connections = [(); 2].map(|()| mesh.s.connect(&mesh.server));
    assert_ne!(mesh.gateway_of(&connections[0]), mesh.gateway_of(&connections[1]));
    for connection in &connections {
        connection.upload(500_000);
        assert!(shares(&mesh.s, connection)[1 - mesh.gateway_of(connection)] < 0.01);
    }
    mesh.gateways[1].upgrade();
    connections.iter().for_each(|connection| wait_spread(&mesh.s, connection, 2));
}
