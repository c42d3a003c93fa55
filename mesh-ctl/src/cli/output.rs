//! Printing for people or for scripts.

use std::fmt::Display;
use std::io::{Write, stdout};

use anyhow::Result;
use serde::Serialize;

/// The `--json` flag of every command that shows something.
#[derive(Clone, Copy, clap::Args)]
pub struct Format {
    /// Print JSON instead of text
    #[arg(long)]
    pub json: bool,
}

impl Format {
    /// Prints `value` as JSON, or as `text` words it.
    pub fn show<T: Serialize, D: Display>(self, value: &T, text: impl Fn(&T) -> D) -> Result<()> {
        match self.json {
            true => print(serde_json::to_string_pretty(value)?),
            false => print(text(value)),
        }
    }
}

/// Prints a line. Unlike `println!`, it does not panic when the reader has gone.
pub fn print(text: impl Display) -> Result<()> {
    Ok(writeln!(stdout(), "{text}")?)
}

/// A figure that may be unknown.
pub fn figure(value: Option<f64>, decimals: usize) -> String {
    value.map_or_else(|| "-".into(), |value| format!("{value:.decimals$}"))
}

/// A share from 0 to 1, as a percentage.
pub fn percent(share: Option<f64>) -> String {
    share.map_or_else(|| "-".into(), |share| format!("{:.0}%", share * 100.0))
}

/// A count in at most six characters, such as `12.3k`.
pub fn count(count: u64) -> String {
    let (value, prefix) = scaled(count);
    format!("{value}{prefix}")
}

/// An amount of data, such as `12.3 MB`.
pub fn bytes(bytes: u64) -> String {
    let (value, prefix) = scaled(bytes);
    format!("{value} {prefix}B")
}

fn scaled(count: u64) -> (String, &'static str) {
    let mut value = count as f64;
    let mut prefixes = ["k", "M", "G", "T", "P", "E"].into_iter();
    let mut prefix = "";
    while let Some(next) = prefixes.next().filter(|_| value >= 999.95) {
        (value, prefix) = (value / 1000.0, next);
    }
    (figure(Some(value), usize::from(!prefix.is_empty())), prefix)
}

/// The nodes of a route, in order.
pub fn path(nodes: &[impl ToString]) -> String {
    nodes.iter().map(ToString::to_string).collect::<Vec<_>>().join(" > ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_stay_short_at_every_size() {
        let counts = [0, 999, 1000, 999_949, 999_950, u64::MAX];
        assert_eq!(counts.map(count), ["0", "999", "1.0k", "999.9k", "1.0M", "18.4E"]);
    }
}
