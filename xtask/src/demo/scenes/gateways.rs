use mesh_lab::{Lab, TwoGateways, Way, secs, wait_until};

use crate::demo::{Scene, Stage, show, show_events};

pub const SCENE: Scene = Scene { name: "gateways", title: "Two gateways are used at once", play };

fn play(_: &Stage) {
    let lab = Lab::new();
    let mesh = TwoGateways::new(&lab, "flow");
    for link in &mesh.links {
        link.bitrate(20.0);
    }
    lab.start();
    mesh.wait_for_share(0.5);
    println!("On a new mesh, s has a 20 Mbit/s link to each of two gateways, which do NAT.");
    let rate = mesh.joint_rate(4, secs(3), Way::Download);
    println!("Four downloads, placed flow by flow: {rate:.1} Mbit/s");
    show(&mesh.s, "flows");

    show(&mesh.s, "set multipath.mode packet");
    mesh.wait_for_tunnel();
    let connection = mesh.s.connect(&mesh.server);
    let rate = connection.upload_for(secs(3)).mbit();
    println!("One upload, placed packet by packet: {rate:.1} Mbit/s, from {}", connection.source);
    show(&mesh.s, "gateways");

    println!("The uplink of the gateway that only helps with that connection dies.");
    let events = mesh.s.events();
    mesh.uplinks[1 - mesh.gateway_of(&connection)].cut();
    wait_until("s hears of it", || events.count("gateway_down") > 0);
    show_events(&mesh.s, &events);
    println!("The same connection goes on at {:.1} Mbit/s", connection.upload_for(secs(2)).mbit());
}
