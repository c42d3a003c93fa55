//! A mesh on which no one path is best for all traffic.

use std::fs;

use crate::{Lab, Node, millis};

/// Three paths from s to d:
///
/// ```text
///   s --- a --------------- d    short, but a's battery is nearly flat
///   s --- b --- c --------- d    slow: b-c takes 60 ms each way
///   s --- e --- f --- g --- d    long and healthy: e-f takes 5 ms
/// ```
///
/// Both ends are at 60%, so the mean battery level of the short path is below 50.
pub struct ThreePaths {
    pub s: Node,
    pub a: Node,
    pub b: Node,
    pub c: Node,
    pub e: Node,
    pub f: Node,
    pub g: Node,
    pub d: Node,
}

impl ThreePaths {
    pub const SHORT: &str = "s-a-d";
    pub const SLOW: &str = "s-b-c-d";
    pub const LONG: &str = "s-e-f-g-d";

    pub fn new(lab: &Lab) -> Self {
        let [s, a, b, c, e, f, g, d] = lab.nodes(["s", "a", "b", "c", "e", "f", "g", "d"]);
        lab.chain([&s, &a, &d]);
        lab.chain([&s, &b, &c, &d])[1].delay(millis(60));
        lab.chain([&s, &e, &f, &g, &d])[1].delay(millis(5));
        for (node, percent) in [(&s, 60), (&a, 6), (&b, 100), (&e, 100), (&d, 60)] {
            node.set_battery(percent);
        }
        Self { s, a, b, c, e, f, g, d }
    }
}

impl Node {
    /// Writes its battery file. The first call must come before the daemon starts.
    pub fn set_battery(&self, percent: u8) {
        let path = self.file("battery");
        fs::write(&path, format!("{percent}\n")).expect("write a battery level");
        self.configure("battery_file", path.to_string_lossy());
    }

    /// The path that a policy's traffic takes, or an empty string.
    pub fn policy_path(&self, policy: &str) -> String {
        let row = self.rows("routes").into_iter().find(|row| row["policy"] == policy);
        row.map(|row| self.path_of(&row)).unwrap_or_default()
    }
}
