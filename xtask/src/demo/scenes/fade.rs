use mesh_lab::{Lab, TwoPaths};

use crate::demo::{Scene, Stage, show_events, show_loss};

pub const SCENE: Scene =
    Scene { name: "fade", title: "A fading link is left before it breaks", play };

fn play(_: &Stage) {
    let lab = Lab::new();
    let mesh = TwoPaths::new(&lab);
    lab.start();
    let stream = mesh.settled_stream();
    let events = mesh.s.events();
    println!("On a new mesh of that shape, the signal of a-d falls by 5 dB/s until it dies.");
    mesh.fade_out();
    stream.wait_for_run(250);
    show_events(&mesh.s, &events);
    show_loss(stream);
}
