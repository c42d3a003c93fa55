use std::thread::sleep;

use mesh_lab::{Lab, TwoPaths, millis};

use crate::demo::{Scene, Stage, show};

pub const SCENE: Scene = Scene { name: "ranking", title: "A bystander keeps its best route", play };

fn play(_: &Stage) {
    let lab = Lab::new();
    let TwoPaths { s, a, d, .. } = TwoPaths::new(&lab);
    lab.start();
    let search = |target| {
        s.ctl(&format!("route get {target}"));
        // Floods less than a second apart are one discovery.
        sleep(millis(1200));
    };
    println!("When s searches for a, a replies and does not pass the flood on.");
    println!("That hides the short way back to s from d.");
    for switch in ["off", "on"] {
        for node in lab.all_nodes() {
            node.ctl(&format!("set ranking.deter {switch}"));
            node.ctl(&format!("set ranking.rescue {switch}"));
        }
        search(d.address);
        search(a.address);
        println!("  With DETER and RESCUE {switch}, d is left on {}.", d.path_to(&s));
    }
    show(&d, "ranking");
}
