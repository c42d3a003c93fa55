use std::thread::sleep;
use std::time::{Duration, Instant};

use mesh_lab::{IMPORT_TABLE, Lab, Node, PATIENCE, Stream, millis, secs};

use crate::bench::Target::AtMost;
use crate::bench::measures::MESH_CTL;
use crate::bench::{Bench, Figure, Measure};

pub const ANYCAST: Measure = Measure {
    name: "anycast",
    about: "Time until another owner serves after a silent break, and until the nearest does again",
    repeats: 3,
    take: anycast,
};

pub const ROAMING: Measure = Measure {
    name: "roaming",
    about: "Time until traffic follows a host route from one node's table to another's",
    repeats: 5,
    take: roaming,
};

const TAKEOVER: Figure =
    Figure { name: "Anycast: another owner takes over", unit: "s", target: Some(AtMost(1.0)) };
const RETURN: Figure =
    Figure { name: "Anycast: traffic returns after 45 s", unit: "s", target: Some(AtMost(10.0)) };
const FOLLOW: Figure = Figure { name: "Roaming: traffic follows", ..TAKEOVER };

const ADDRESS: &str = "198.18.53.53";
const CUT_OFF: Duration = secs(45);

/// A stream to [`ADDRESS`] that arrives only while `owner` serves it.
fn stream(s: &Node, owner: &Node, port: u16) -> Stream {
    owner.ip(&format!("address add {ADDRESS} dev lo"));
    s.stream(&owner.at(ADDRESS)).port(port).per_second(250).start()
}

/// The seconds from the start of `change` until `stream` receives.
fn until_served(stream: &Stream, change: impl FnOnce()) -> f64 {
    let (before, start) = (stream.received(), Instant::now());
    change();
    while stream.received() == before && start.elapsed() < PATIENCE {
        sleep(millis(2));
    }
    start.elapsed().as_secs_f64()
}

fn anycast(bench: &mut Bench) {
    let lab = Lab::new();
    let [n, s, r, f] = lab.nodes(["n", "s", "r", "f"]);
    let links = lab.chain([&n, &s, &r, &f]);
    [&n, &f].iter().for_each(|owner| owner.append("announce", ADDRESS));
    lab.start();
    let (near, far) = (stream(&s, &n, 7001), stream(&s, &f, 7002));
    near.wait_for_run(1000);
    bench.record(&TAKEOVER, MESH_CTL, until_served(&far, || _ = links[0].cut()));
    sleep(CUT_OFF);
    bench.record(&RETURN, MESH_CTL, until_served(&near, || _ = links[0].heal()));
}

fn roaming(bench: &mut Bench) {
    let lab = Lab::new();
    let [a, s, r, b] = lab.nodes(["a", "s", "r", "b"]);
    lab.chain([&a, &s, &r, &b]);
    lab.configure("import.table", IMPORT_TABLE);
    a.import([ADDRESS]);
    lab.start();
    let (before, after) = (stream(&s, &a, 7001), stream(&s, &b, 7002));
    before.wait_for_run(1000);
    let roam = || {
        a.ip(&format!("route delete local {ADDRESS} table {IMPORT_TABLE}"));
        b.import([ADDRESS]);
    };
    bench.record(&FOLLOW, MESH_CTL, until_served(&after, roam));
}
