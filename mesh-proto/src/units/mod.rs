//! Quantities and names, each in a type of its own.

mod bucket;
mod family;

use std::fmt;
use std::iter::Sum;
use std::net::IpAddr;
use std::ops::{Add, Sub};
use std::time::Duration;

use mesh_common::NodeTag;
use serde::{Deserialize, Serialize};

pub(crate) use self::bucket::Bucket;
pub use self::family::{Families, Family};

pub(crate) const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(crate) const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// A point on a monotonic clock, in microseconds from any start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub i64);

impl Time {
    /// Earlier than any reading of the clock.
    pub const NEVER: Self = Self(i64::MIN / 2);
}

impl Add<Duration> for Time {
    type Output = Self;
    /// Rounds up, so that all of `span` has passed at the result. A timer that fired a fraction
    /// early would find nothing due, and set itself for the same instant for ever.
    fn add(self, span: Duration) -> Self {
        Self(
            self.0 + span.as_micros() as i64 + i64::from(!span.subsec_nanos().is_multiple_of(1000)),
        )
    }
}

impl Sub<Duration> for Time {
    type Output = Self;
    fn sub(self, span: Duration) -> Self {
        Self(self.0 - span.as_micros() as i64)
    }
}

impl Sub for Time {
    type Output = Duration;
    /// The time since `earlier`, or zero if that is later.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros((self.0 - earlier.0).max(0) as u64)
    }
}

/// A node, named by the first of its addresses.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub IpAddr);

impl NodeId {
    /// The node's name in data frames.
    pub fn tag(self) -> NodeTag {
        NodeTag(match self.0 {
            IpAddr::V4(address) => address.to_bits(),
            IpAddr::V6(address) => {
                let [a, b, c, d, ..] = *blake3::hash(&address.octets()).as_bytes();
                u32::from_be_bytes([a, b, c, d])
            }
        })
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// One of a node's mesh interfaces. The daemon uses the kernel's interface index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortId(pub u32);

/// An Ethernet address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub const BROADCAST: Self = Self([0xFF; 6]);
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, g] = self.0;
        write!(f, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{g:02x}")
    }
}

/// A rate in kbit/s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Bitrate(pub u32);

impl Bitrate {
    pub const fn mbit(rate: u32) -> Self {
        Self(rate * 1000)
    }

    pub fn from_bits_per_second(rate: f64) -> Self {
        Self((rate / 1000.0).round() as u32)
    }

    pub fn bits_per_second(self) -> f64 {
        f64::from(self.0) * 1000.0
    }
}

/// The expected time to send 1500 bytes, in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ett(pub u64);

impl Ett {
    const PACKET_BITS: f64 = 1500.0 * 8.0;

    /// The ETT of a link that needs `etx` transmissions per packet. It is never zero.
    pub fn of_link(etx: f64, bitrate: Bitrate) -> Self {
        Self(((etx * Self::PACKET_BITS * 1e9 / bitrate.bits_per_second().max(1.0)) as u64).max(1))
    }

    /// The rate of one packet per ETT.
    pub fn bandwidth(self) -> Bitrate {
        Bitrate::from_bits_per_second(Self::PACKET_BITS * 1e9 / self.0.max(1) as f64)
    }

    pub fn micros(self) -> f64 {
        self.0 as f64 / 1000.0
    }

    /// What a weak or drained link counts for where one number must say all.
    pub(crate) fn shunned(self) -> Self {
        self.scaled(20.0)
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self((self.0 as f64 * factor) as u64)
    }
}

impl Add for Ett {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sum for Ett {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self(0), Add::add)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deadline_is_never_short_of_its_span() {
        let after = |nanos| Time(5) + Duration::from_nanos(nanos);
        assert_eq!([0, 1, 1000, 1001].map(after), [5, 6, 6, 7].map(Time));
    }
}
