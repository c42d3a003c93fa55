//! The table of the protocol's keys, which the config, `get`, `set` and the simulator all use.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::MAX_GATEWAYS;
use super::{MultipathMode, Preemptive, Settings, text};
use crate::Bitrate;

/// One field of [`Settings`].
pub struct Setting {
    /// The field's dotted path.
    pub name: &'static str,
    /// One sentence for the reference.
    pub doc: &'static str,
    /// The values that it takes, in words.
    pub takes: fn() -> String,
    pub get: fn(&Settings) -> Shown,
    /// Changes nothing when it fails.
    pub set: fn(&mut Settings, &str) -> Result<(), String>,
}

/// Each row is `path: values, "doc";`.
macro_rules! table {
    ($($section:ident.$field:ident: $values:expr, $doc:literal;)*) => {
        &[$(Setting {
            name: concat!(stringify!($section), ".", stringify!($field)),
            doc: $doc,
            takes: || $values.describe(),
            get: |settings| $values.show(settings.$section.$field),
            set: |settings, text| {
                settings.$section.$field = $values.read(text)?;
                Ok(())
            },
        }),*]
    };
}

/// Every key of the protocol. All of them can change while a node runs.
pub const KEYS: &[Setting] = table! {
    links.hello_interval: ms(50)..=ms(60_000), "The mean time between hellos while nothing changes.";
    links.echo_interval: ms(5)..=ms(5000), "The longest time between echoes on a link in doubt. Receipts scale with it.";
    links.default_bitrate: Bitrate(1)..=Bitrate::mbit(1_000_000),
        "The bitrate of a link when neither end knows one.";
    links.grace: ms(0)..=ms(600_000),
        "How long a neighbour stays in use while its kernel forwards and its daemon is silent.";
    discovery.advert_interval: ms(100)..=ms(600_000), "The time between a gateway's advertisements.";
    discovery.refresh_interval: ms(1000)..=ms(3_600_000),
        "The longest time between searches for a better route to a destination in use.";
    discovery.hysteresis: 0.0..=0.9,
        "The share of its cost by which a route must be beaten before it is left.";
    discovery.same_channel_penalty: 0.0..=10.0,
        "The share of a link's ETT added when it uses the radio channel of the link before it.";
    car.enabled: Flag, "Whether congestion raises the number of failures that break a link.";
    car.k: 0.0..=100.0, "How strongly it does so.";
    car.base: 1u32..=100, "The failures in a row that break an uncongested link.";
    preemptive.enabled: Flag, "Whether a fading link is left before it breaks.";
    preemptive.sensitivity_dbm: -120.0..=-20.0, "The signal below which the radios stop receiving.";
    preemptive.margin_db: Margin(0.0..=40.0),
        "How far above the sensitivity a link is left. `auto` is 1 to 6, by how its signal varies.";
    multipath.mode: MODES, "What is shared among gateways: new flows, packets, or nothing.";
    multipath.gateways: 1..=MAX_GATEWAYS, "How many of the best gateways share the traffic.";
    ranking.deter: Flag, "Whether a node waits for, and then asks, its best-ranked neighbours.";
    ranking.rescue: Flag, "Whether a node offers its route to a neighbour on a worse one.";
    ranking.alpha: 0.0..=0.99, "The weight of history in a neighbour's rank.";
    ranking.best: 1usize..=8, "How many of the best-ranked neighbours DETER waits for.";
    ranking.wait: ms(0)..=ms(2000), "The longest wait for them.";
};

const MODES: Words<MultipathMode> = Words(&[
    ("flow", MultipathMode::Flow),
    ("packet", MultipathMode::Packet),
    ("single", MultipathMode::Single),
]);

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

impl Settings {
    /// Sets the field with the dotted path `key` from its value as a person would type it.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let setting = KEYS.iter().find(|setting| text::same_word(setting.name, key.trim()));
        let setting = setting.ok_or_else(|| text::unknown_key(key, KEYS.iter().map(|s| s.name)))?;
        (setting.set)(self, value).map_err(|cause| format!("{}: {cause}", setting.name))
    }
}

/// A setting's value. Its `Display` form reads back as the same value.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
#[serde(untagged)]
pub enum Shown {
    Flag(bool),
    Whole(i64),
    Number(f64),
    Text(String),
}

impl fmt::Display for Shown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flag(value) => value.fmt(f),
            Self::Whole(value) => value.fmt(f),
            Self::Number(value) => value.fmt(f),
            Self::Text(value) => value.fmt(f),
        }
    }
}

/// The values that a key takes.
trait Values<T> {
    fn read(&self, text: &str) -> Result<T, String>;
    fn show(&self, value: T) -> Shown;
    fn describe(&self) -> String;
}

struct Flag;

impl Values<bool> for Flag {
    fn read(&self, text: &str) -> Result<bool, String> {
        text::flag(text)
    }

    fn show(&self, value: bool) -> Shown {
        Shown::Flag(value)
    }

    fn describe(&self) -> String {
        "true or false".into()
    }
}

/// Scripts read it as a number, so `auto` is shown as -1.
struct Margin(RangeInclusive<f64>);

impl Values<f64> for Margin {
    fn read(&self, text: &str) -> Result<f64, String> {
        match text::same_word("auto", text.trim()) || text::number(text) == Ok(-1.0) {
            true => Ok(Preemptive::AUTOMATIC_MARGIN_DB),
            false => self.0.read(text),
        }
    }

    fn show(&self, value: f64) -> Shown {
        match value == Preemptive::AUTOMATIC_MARGIN_DB {
            true => Shown::Whole(-1),
            false => self.0.show(value),
        }
    }

    fn describe(&self) -> String {
        format!("{}, or -1 or auto", self.0.describe())
    }
}

struct Words<T: 'static>(&'static [(&'static str, T)]);

impl<T> Words<T> {
    fn names(&self) -> Vec<&'static str> {
        self.0.iter().map(|(name, _)| *name).collect()
    }
}

impl<T: Copy + PartialEq> Values<T> for Words<T> {
    fn read(&self, text: &str) -> Result<T, String> {
        Ok(self.0[text::choice(text, &self.names())?].1)
    }

    fn show(&self, value: T) -> Shown {
        Shown::Text(self.0.iter().filter(|word| word.1 == value).map(|word| word.0).collect())
    }

    fn describe(&self) -> String {
        self.names().join(", ")
    }
}

/// A type whose keys take a range.
trait Amount: Copy + PartialOrd {
    fn parse(text: &str) -> Result<Self, String>;
    fn shown(self) -> Shown;
}

impl<T: Amount> Values<T> for RangeInclusive<T> {
    fn read(&self, text: &str) -> Result<T, String> {
        Some(T::parse(text)?)
            .filter(|value| self.contains(value))
            .ok_or_else(|| format!("{} is outside {}", text::quoted(text), self.describe()))
    }

    fn show(&self, value: T) -> Shown {
        value.shown()
    }

    fn describe(&self) -> String {
        format!("{} to {}", self.start().shown(), self.end().shown())
    }
}

macro_rules! amounts {
    ($($type:ty: $parse:expr, $shown:expr;)*) => {$(
        impl Amount for $type {
            fn parse(text: &str) -> Result<Self, String> {
                $parse(text)
            }

            fn shown(self) -> Shown {
                $shown(self)
            }
        }
    )*};
}

amounts! {
    f64: text::number, show_number;
    u32: count, |value| Shown::Whole(i64::from(value));
    usize: count, |value| Shown::Whole(value as i64);
    Duration: text::duration, |value| Shown::Text(text::show_duration(value));
    Bitrate: text::bitrate, |value| Shown::Text(text::show_bitrate(value));
}

fn count<T: TryFrom<i128>>(text: &str) -> Result<T, String> {
    T::try_from(text::whole(text)?).map_err(|_| format!("{} is out of range", text::quoted(text)))
}

fn show_number(value: f64) -> Shown {
    if value.fract() == 0.0 { Shown::Whole(value as i64) } else { Shown::Number(value) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_field_of_the_settings_has_a_key() {
        let (mut section, mut fields) = ("", Vec::new());
        let dump = format!("{:#?}", Settings::default());
        for line in dump.lines() {
            let Some((name, _)) = line.trim().split_once(':') else { continue };
            match line.len() - line.trim_start().len() {
                4 => section = name,
                8 => fields.push(format!("{section}.{name}")),
                _ => {}
            }
        }
        let mut keys: Vec<_> = KEYS.iter().map(|key| key.name).collect();
        fields.sort();
        keys.sort();
        assert_eq!(fields, keys, "add the new field to KEYS");
    }

    #[test]
    fn every_default_is_in_range_and_reads_back() {
        let mut settings = Settings::default();
        for key in KEYS {
            let shown = (key.get)(&settings).to_string();
            settings.set(key.name, &shown).unwrap();
        }
        assert_eq!(settings, Settings::default());
    }

    #[test]
    fn a_bad_value_is_refused_and_changes_nothing() {
        let mut settings = Settings::default();
        assert_eq!(settings.set("car.k", "-1").unwrap_err(), "car.k: `-1` is outside 0 to 100");
        assert!(settings.set("car.enable", "on").unwrap_err().contains("`car.enabled`"));
        assert_eq!(settings, Settings::default());
    }
}
