//! Places, motion, path loss and fading.

use std::time::Duration;

use mesh_proto::Time;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde::Deserialize;

/// Flat ground on which radios hear each other by distance.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Field {
    /// Width and depth in metres.
    pub size_m: [f64; 2],
    /// The distance at which the signal has fallen to the sensitivity.
    pub range_m: f64,
    /// Power falls as distance to this power.
    pub exponent: f64,
    pub sensitivity_dbm: f64,
    /// Delivery rises from none to all over this many dB above the sensitivity.
    pub grey_zone_db: f64,
    /// Nodes go from one random waypoint to the next, each time at a random speed up to this.
    pub max_speed_m_s: f64,
    /// The rest at each waypoint.
    pub pause: Duration,
    pub fading: Option<Fading>,
}

impl Default for Field {
    fn default() -> Self {
        Self {
            size_m: [700.0; 2],
            range_m: 250.0,
            exponent: 4.0,
            sensitivity_dbm: -88.0,
            grey_zone_db: 0.0,
            max_speed_m_s: 0.0,
            pause: Duration::ZERO,
            fading: None,
        }
    }
}

fn squared_distance(a: [f64; 2], b: [f64; 2]) -> f64 {
    (a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2)
}

impl Field {
    pub(super) fn reaches(&self, a: [f64; 2], b: [f64; 2]) -> bool {
        squared_distance(a, b) <= self.range_m.powi(2)
    }

    pub(super) fn signal_dbm(&self, a: [f64; 2], b: [f64; 2]) -> f64 {
        // The law does not hold in the near field, and would give infinite power at no distance.
        let squared = squared_distance(a, b).max(1.0);
        self.sensitivity_dbm + 5.0 * self.exponent * (self.range_m.powi(2) / squared).log10()
    }

    pub(super) fn delivery(&self, signal_dbm: f64) -> f64 {
        let margin = signal_dbm - self.sensitivity_dbm;
        if margin >= self.grey_zone_db { 1.0 } else { (margin / self.grey_zone_db).max(0.0) }
    }

    pub(crate) fn moves(&self) -> bool {
        self.max_speed_m_s > 0.0
    }

    fn random_place(&self, random: &mut Pcg64Mcg) -> [f64; 2] {
        self.size_m.map(|side| side * random.random::<f64>())
    }
}

/// Short, deep drops in power, on each direction of each link by itself.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Fading {
    /// The mean number of frames between fades.
    pub every_frames: f64,
    /// The mean number of frames in a fade.
    pub lasts_frames: f64,
    /// A fade divides the power by a number between these two.
    pub divisor: [f64; 2],
}

impl Default for Fading {
    fn default() -> Self {
        Self { every_frames: 20_000.0, lasts_frames: 2.0, divisor: [2.0, 100.0] }
    }
}

impl Fading {
    /// The loss in dB that a frame meets, given the loss that the frame before it met.
    pub(super) fn next_loss_db(&self, loss_db: f64, random: &mut Pcg64Mcg) -> f64 {
        let chance = random.random::<f64>();
        if loss_db > 0.0 {
            return if chance * self.lasts_frames < 1.0 { 0.0 } else { loss_db };
        }
        if chance * self.every_frames >= 1.0 {
            return 0.0;
        }
        let [least, most] = self.divisor;
        10.0 * (least + (most - least) * random.random::<f64>()).log10()
    }
}

/// One node's way across the field. It has its own randomness, so that a seed gives the same
/// motion whatever the protocol does.
pub(super) struct Walk {
    from: [f64; 2],
    to: [f64; 2],
    left: Time,
    travel: Duration,
    random: Pcg64Mcg,
}

impl Walk {
    /// Without a floor, nodes end up stuck on endless slow legs and the field comes to rest.
    const SLOWEST_SHARE: f64 = 0.05;
    const SHORTEST_LEG: Duration = Duration::from_millis(1);

    pub fn new(field: &Field, start: Option<[f64; 2]>, seed: u64) -> Self {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let place = start.unwrap_or_else(|| field.random_place(&mut random));
        Self { from: place, to: place, left: Time(0), travel: Duration::ZERO, random }
    }

    pub fn place(&mut self, field: &Field, now: Time) -> [f64; 2] {
        while field.moves() && now >= self.left + self.travel + field.pause {
            self.left = self.left + self.travel + field.pause;
            self.from = std::mem::replace(&mut self.to, field.random_place(&mut self.random));
            let speed = field.max_speed_m_s * self.random.random_range(Self::SLOWEST_SHARE..=1.0);
            let distance = squared_distance(self.from, self.to).sqrt();
            self.travel = Duration::from_secs_f64(distance / speed).max(Self::SHORTEST_LEG);
        }
        let elapsed = now - self.left;
        if elapsed >= self.travel {
            return self.to;
        }
        let done = elapsed.div_duration_f64(self.travel);
        [0, 1].map(|axis| self.from[axis] + (self.to[axis] - self.from[axis]) * done)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_the_range_is_twelve_db_above_the_sensitivity() {
        let field = Field::default();
        assert_eq!(field.signal_dbm([0.0, 0.0], [150.0, 200.0]), -88.0);
        assert!((field.signal_dbm([0.0, 0.0], [125.0, 0.0]) + 75.96).abs() < 0.01);
        assert_eq!([-88.1, -88.0].map(|signal| field.delivery(signal)), [0.0, 1.0]);
    }

    #[test]
    fn a_walk_stays_on_the_field_and_under_its_speed() {
        let field = Field { max_speed_m_s: 20.0, ..Field::default() };
        let mut walk = Walk::new(&field, None, 1);
        let places: Vec<_> = (0..400).map(|s| walk.place(&field, Time(s * 1_000_000))).collect();
        let steps = places.windows(2).map(|p| (p[0][0] - p[1][0]).hypot(p[0][1] - p[1][1]));
        assert!(places.iter().flatten().all(|axis| (0.0..=700.0).contains(axis)));
        assert!(steps.clone().all(|step| step <= 20.01));
        assert!(steps.sum::<f64>() > 400.0);
    }

    #[test]
    fn fades_take_their_stated_share_of_frames() {
        let fading = Fading { every_frames: 98.0, ..Fading::default() };
        let (mut random, mut loss) = (Pcg64Mcg::seed_from_u64(1), 0.0);
        let faded = (0..100_000).filter(|_| {
            loss = fading.next_loss_db(loss, &mut random);
            loss > 0.0
        });
        assert!((1700..2300).contains(&faded.count()));
    }
}
