//! GETT: shares traffic among gateways by the bandwidth that is left on the way through each.

use crate::Bitrate;

/// A gateway is left out if all that it could carry is less than this share of what the best has
/// left: a flow would be better off there. One that is in use is left at the second figure.
const WORTHWHILE: (f64, f64) = (1.0 / 5.0, 1.0 / 6.0);
/// Below this share of their ceilings, what gateways have left is mostly noise, and sharing by
/// ceiling takes over little by little.
const NEARLY_FULL: f64 = 0.2;

/// One gateway, as this node sees it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Room {
    /// The path's bandwidth, and the load that other nodes put on the gateway's mesh links.
    pub path: (Bitrate, Bitrate),
    /// The uplink's capacity, and all its load but this node's.
    pub uplink: (Bitrate, Bitrate),
    /// It has a share now.
    pub in_use: bool,
}

impl Room {
    fn ceiling(&self) -> f64 {
        self.path.0.min(self.uplink.0).bits_per_second().max(1.0)
    }

    fn left(&self) -> f64 {
        let left = |(all, taken): (Bitrate, Bitrate)| {
            all.bits_per_second().max(1.0) - taken.bits_per_second()
        };
        left(self.path).min(left(self.uplink)).max(0.0)
    }
}

/// A weight for each gateway, of which at most `most` are not zero. Of equals, the first wins.
pub(super) fn weights(rooms: &[Room], most: usize) -> Vec<f64> {
    let best = rooms.iter().map(Room::left).fold(0.0, f64::max);
    let worthwhile = |room: &Room| {
        room.ceiling() >= best * if room.in_use { WORTHWHILE.1 } else { WORTHWHILE.0 }
    };
    let mut chosen: Vec<usize> = (0..rooms.len()).filter(|at| worthwhile(&rooms[*at])).collect();
    chosen.sort_by_key(|at| {
        std::cmp::Reverse((rooms[*at].left() as u64, rooms[*at].ceiling() as u64))
    });
    chosen.truncate(most);

    let total = |part: fn(&Room) -> f64| chosen.iter().map(|at| part(&rooms[*at])).sum::<f64>();
    let by_ceiling = (NEARLY_FULL - total(Room::left) / total(Room::ceiling)).max(0.0);
    let mut weights = vec![0.0; rooms.len()];
    for at in chosen {
        weights[at] = rooms[at].left() + rooms[at].ceiling() * by_ceiling;
    }
    weights
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The shares in percent of gateways given as ceiling and load in Mbit/s.
    fn shares<const N: usize>(gateways: [(u32, u32); N], in_use: bool) -> [u32; N] {
        let room = |(ceiling, others)| {
            let both = (Bitrate::mbit(ceiling), Bitrate::mbit(others));
            Room { path: both, uplink: both, in_use }
        };
        let weights = weights(&gateways.map(room), 3);
        std::array::from_fn(|at| (100.0 * weights[at] / weights.iter().sum::<f64>()).round() as u32)
    }

    #[test]
    fn shares_follow_the_bandwidth_that_is_left() {
        assert_eq!(shares([(20, 0), (5, 0)], false), [80, 20]);
        assert_eq!(shares([(20, 15), (20, 5)], false), [25, 75]);
        assert_eq!(shares([(20, 30), (20, 0)], false), [0, 100]);
    }

    #[test]
    fn full_gateways_share_by_capacity_and_a_little_room_changes_little() {
        assert_eq!(shares([(300, 300), (100, 120)], false), [75, 25]);
        assert_eq!(shares([(300, 300), (100, 99)], false), [74, 26]);
    }

    #[test]
    fn load_that_does_not_cross_the_mesh_takes_only_from_the_uplink() {
        let left = |path: [u32; 2], uplink: [u32; 2]| {
            let [path, uplink] = [path, uplink].map(|pair| pair.map(Bitrate::mbit).into());
            Room { path, uplink, in_use: true }.left() / 1e6
        };
        assert_eq!(left([54, 0], [1000, 80]), 54.0);
        assert_eq!(left([54, 30], [1000, 110]), 24.0);
        assert_eq!(left([54, 0], [100, 80]), 20.0);
    }

    #[test]
    fn only_the_best_few_are_used() {
        assert_eq!(shares([(10, 0), (20, 0), (10, 5), (10, 0)], false), [25, 50, 0, 25]);
    }

    #[test]
    fn much_slower_gateway_is_used_only_once_the_best_fills_up() {
        assert_eq!(shares([(100, 0), (10, 0)], false), [100, 0]);
        assert_eq!(shares([(100, 70), (10, 0)], false), [75, 25]);
    }

    #[test]
    fn gateway_on_the_edge_stays_as_it_is() {
        assert_eq!([false, true].map(|in_use| shares([(55, 0), (10, 0)], in_use)[1]), [0, 15]);
    }
}
