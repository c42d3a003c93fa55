use mesh_lab::{Lab, Neighborhood, Speaks, wait_until};

use crate::demo::{Scene, Stage, show};

pub const SCENE: Scene =
    Scene { name: "borders", title: "Routes are exchanged with BIRD and babeld", play };

fn play(_: &Stage) {
    let lab = Lab::new();
    let [x, m, y] = lab.nodes(["x", "m", "y"]);
    lab.chain([&x, &m, &y]);
    [&x, &m, &y].iter().for_each(|node| node.configure("name", &*node.name));
    let bgp = Neighborhood::new(&lab, Speaks::Bgp, &[&x]);
    let babel = Neighborhood::new(&lab, Speaks::Babel, &[&y]);
    println!(
        "On a new mesh, x runs BIRD and y runs babeld, with the configs of deploy/examples.\n"
    );
    println!("    host -- router ==BGP== x --- m --- y ==Babel== router -- host");
    lab.start();
    for to in [babel.host.clone(), babel.host.v6()] {
        bgp.host.wait_reaches(&to);
    }
    show(&m, "prefixes");
    println!("The BGP router's routes:\n{}", bgp.router.run("ip route show proto bird"));
    let transfer = bgp.host.upload(&babel.host, 1_000_000);
    println!("{} sends {} bytes to {} through the mesh.", bgp.host, transfer.bytes, babel.host);

    println!("The Babel network withdraws {}.", babel.prefixes[0]);
    babel.withdraw();
    wait_until("the BGP router hears of it", || !bgp.knows(&babel.prefixes[0]));
    println!("\nThe BGP router's routes:\n{}", bgp.router.run("ip route show proto bird"));
}
