//! Targets, each marked as met or missed.

use std::fmt;

/// What a figure should be.
#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl Target {
    /// Prints a figure beside this target. One that could not be measured has missed it.
    pub fn judge(self, what: &str, value: impl Into<Option<f64>>, unit: &str) {
        let value = value.into();
        let met = value.is_some_and(|value| match self {
            Self::AtLeast(limit) => value >= limit,
            Self::AtMost(limit) => value <= limit,
        });
        let (verdict, value) = (if met { "met" } else { "MISSED" }, crate::figure(value, 2));
        println!("- {verdict}: {what}: {value}{unit}, against {self}{unit}");
    }

    /// As [`Target::judge`], for a share and a target in percent.
    pub fn judge_share(self, what: &str, share: impl Into<Option<f64>>) {
        self.judge(what, share.into().map(|share| share * 100.0), "%");
    }
}

impl fmt::Display for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let (words, limit) = match self {
            Self::AtLeast(limit) => ("at least", limit),
            Self::AtMost(limit) => ("at most", limit),
        };
        write!(formatter, "{words} {}", (limit * 100.0).round() / 100.0)
    }
}
