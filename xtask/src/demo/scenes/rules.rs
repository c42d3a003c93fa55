use mesh_lab::{Lab, ThreePaths, wait_until};

use crate::demo::{Scene, Stage, show, show_events, show_loss};

pub const SCENE: Scene = Scene { name: "rules", title: "Traffic chooses its route by rule", play };

fn play(_: &Stage) {
    let lab = Lab::new();
    let ThreePaths { s, b, d, .. } = ThreePaths::new(&lab);
    lab.start();
    println!("A new mesh has three paths from {s} to {d}: a short one through");
    println!("a nearly flat battery, a slow one, and a long healthy one.");
    show(&s, &format!("route get {d} --rule 'ALL MIN DELAY && BATTERY-LEVEL > 0'"));
    show(&s, &format!("route get {d} --rule 'BATTERY-LEVEL > 50 && DELAY < 30'"));
    show(&s, "policy add backup --port 873 --rule 'MIN HOP-COUNT && MIN BATTERY-LEVEL > 20'");

    let events = s.events();
    let stream = s.stream(&d).port(873).start();
    let takes = |path| wait_until(path, || s.policy_path("backup") == path);
    takes(ThreePaths::SLOW);
    println!("The backup takes the slow path. Then the battery of {b}, on that path, drains.");
    b.set_battery(10);
    takes(ThreePaths::LONG);
    stream.wait_for_run(250);
    show_events(&s, &events);
    show_loss(stream);
}
