use mesh_lab::TwoPaths;

use crate::demo::{Scene, Stage, show, show_events, show_loss};

pub const SCENE: Scene = Scene { name: "failover", title: "A link goes silent", play };

fn play(stage: &Stage) {
    let TwoPaths { s, a, d, ad, .. } = &stage.mesh;
    let stream = stage.mesh.settled_stream();
    let (at_a, at_s) = (a.events(), s.events());
    println!("s sends 500 packets/s to d. The link a-d goes silent, with its carrier up.");
    ad.cut();
    s.wait_for_path(d, TwoPaths::LONG);
    stream.wait_for_run(250);
    show_events(a, &at_a);
    show_events(s, &at_s);
    show_loss(stream);
    show(s, &format!("trace {d}"));

    println!("The link comes back, and has to prove stable.");
    let stream = s.stream(d).start();
    ad.heal();
    s.wait_for_path(d, TwoPaths::SHORT);
    println!("  Traffic takes {} again.", TwoPaths::SHORT);
    show_loss(stream);
}
