use crate::demo::{Scene, Stage};

pub const SCENE: Scene = Scene { name: "metrics", title: "What Prometheus sees", play };

const SHOWN: [&str; 4] =
    ["mesh_link_ett_seconds", "mesh_car_threshold", "mesh_gateway_tx_bytes", "mesh_map_entries"];

fn play(stage: &Stage) {
    let (s, server) = (&stage.mesh.s, &stage.lab.outside().server);
    stage.laptop.wait_reaches(server);
    stage.laptop.upload(server, 1_000_000);
    let page = s.metrics();
    let series: Vec<_> = page.lines().filter(|line| !line.starts_with('#')).collect();
    println!(
        "The laptop has uploaded 1 MB. Some of the {} series at s's /metrics:\n",
        series.len()
    );
    for line in series.iter().filter(|line| SHOWN.iter().any(|name| line.starts_with(name))) {
        println!("  {}", line.replace(&format!(",node=\"{s}\""), ""));
    }
    println!("\ngrafana/ has dashboards for them, and deploy/prometheus/ has alerts.");
}
