use std::thread::sleep;

use mesh_lab::{Lab, secs};

use super::ROUTERS;
use super::failover::{let_settle, lost, lost_until_recovery};
use crate::bench::{Bench, Measure};

pub const MEASURE: Measure = Measure {
    name: "restart",
    about: "Traffic lost when the only relay's daemon is stopped for 1 s",
    repeats: 5,
    take,
};

fn take(bench: &mut Bench) {
    for (subject, router) in ROUTERS {
        let lab = Lab::new();
        let [s, relay, d] = lab.nodes(["s", "relay", "d"]);
        lab.chain([&s, &relay, &d]);
        lab.use_router(router);
        lab.start();
        s.wait_reaches(&d);
        let stream = s.stream(&d).start();
        let_settle(router);
        relay.stop();
        sleep(secs(1));
        relay.start();
        bench.record(&lost("Lost on a relay's restart", 0.0), subject, lost_until_recovery(stream));
    }
}
