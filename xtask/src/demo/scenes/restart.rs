use std::thread::sleep;

use mesh_lab::{TwoPaths, secs};

use crate::demo::{Scene, Stage, show, show_loss};

pub const SCENE: Scene = Scene { name: "restart", title: "A relay's daemon crashes", play };

fn play(stage: &Stage) {
    let TwoPaths { a, .. } = &stage.mesh;
    let stream = stage.mesh.settled_stream();
    println!("The daemon of a, which relays s's packets, is killed and started 3 s later.");
    a.kill();
    sleep(secs(3));
    a.start();
    a.wait_for_links();
    stream.wait_for_run(500);
    show(a, "status");
    show_loss(stream);
}
