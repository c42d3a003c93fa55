//! A search by s for a is not passed on by a, which hides the bystander d's best route to s.

use std::thread::sleep;

use mesh_lab::*;

const BEST: &str = "d-a-s";
const WORSE: &str = "d-c-b-s";

/// A running mesh in which d has learned its best route from a flood that a did pass on.
fn with_history(lab: &Lab, deter: bool, rescue: bool) -> TwoPaths {
    let mesh = TwoPaths::new(lab);
    lab.configure("ranking.deter", deter);
    lab.configure("ranking.rescue", rescue);
    lab.start();
    search_until(&mesh.s, &mesh.d, || mesh.d.path_to(&mesh.s) == BEST);
    mesh
}

fn search_until(source: &Node, target: &Node, mut done: impl FnMut() -> bool) {
    wait_until("a search has its effect", || {
        // Floods less than a second apart are one discovery.
        sleep(millis(1200));
        source.try_ctl(&format!("route get {}", target.address));
        wait_within(secs(2), || done().then_some(())).is_some()
    });
}

#[test]
fn without_deter_and_rescue_a_bystander_stays_on_the_worse_route() {
    let lab = Lab::new();
    let TwoPaths { s, a, d, .. } = with_history(&lab, false, false);
    search_until(&s, &a, || d.path_to(&s) == WORSE);
    holds_for(secs(3), "d stays on the worse route", || d.path_to(&s) == WORSE);
}

#[test]
fn deter_asks_the_best_ranked_neighbour_for_its_hidden_route() {
    let lab = Lab::new();
    let TwoPaths { s, a, d, .. } = with_history(&lab, true, false);
    let answered = a.counter("deter_answers");
    search_until(&s, &a, || a.counter("deter_answers") > answered);
    d.wait_for_path(&s, BEST);
    holds_for(secs(1), "d keeps its best route", || d.path_to(&s) == BEST);
    let ranks = d.rows("ranking");
    let for_s = ranks.iter().filter(|row| row["destination"] == s.address.to_string());
    let neighbours = for_s.map(|row| d.name_of(row["neighbor"].as_str().unwrap()));
    assert_eq!(neighbours.collect::<Vec<_>>(), ["a", "c"]);
}

#[test]
fn rescue_brings_a_bystander_back_to_its_best_route() {
    let lab = Lab::new();
    let TwoPaths { s, a, d, .. } = with_history(&lab, false, true);
    let repaired = d.counter("rescue_repairs");
    search_until(&s, &a, || d.counter("rescue_repairs") > repaired);
    d.wait_for_path(&s, BEST);
}
