//! Links that slowly get better and worse.

use std::time::Duration;

use rand::Rng;
use serde::Deserialize;

/// Each direction of each lossy link wanders round its stated delivery d. It delivers d to the
/// power e^x, where x is a random walk that is drawn back to zero.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Drift {
    /// The standard deviation of x. At 0.3, a link of 70% is mostly between 62 and 77%.
    pub spread: f64,
    /// The time after which x has forgotten all but 1/e of its value.
    pub memory: Duration,
}

impl Default for Drift {
    fn default() -> Self {
        Self { spread: 0.3, memory: Duration::from_secs(120) }
    }
}

impl Drift {
    pub(crate) const STEP: Duration = Duration::from_secs(1);

    /// The exponent one step after `exponent`.
    pub(super) fn step(&self, exponent: f64, random: &mut impl Rng) -> f64 {
        let kept = (-Self::STEP.div_duration_f64(self.memory)).exp();
        let unit_noise = random.random_range(-1.0..1.0) * 3f64.sqrt();
        (exponent.ln() * kept + self.spread * (1.0 - kept * kept).sqrt() * unit_noise).exp()
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn the_walk_has_its_stated_spread() {
        let (mut random, mut exponent) = (rand_pcg::Pcg64Mcg::seed_from_u64(1), 1.0);
        let squares = (0..100_000).map(|_| {
            exponent = Drift::default().step(exponent, &mut random);
            exponent.ln().powi(2)
        });
        assert!((0.27..0.33).contains(&(squares.sum::<f64>() / 1e5).sqrt()));
    }
}
