//! `get`, `set` and `reload`.

use std::path::Path;

use anyhow::Result;
use mesh_client::{Applied, Request, Setting};
use serde_json::Value;

use super::ask;
use super::output::Format;
use super::table::{Table, wrap};
use crate::text::printable;

/// Show the settings in force, and where each came from
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mesh-ctl get car.k")]
pub struct Get {
    /// A dotted key, or a section such as `car`
    key: Option<String>,
    #[command(flatten)]
    format: Format,
}

/// Change a setting until the next reload or restart
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mesh-ctl set car.k 4")]
pub struct Set {
    /// A dotted key
    key: String,
    /// Its value, as the config file would give it
    #[arg(allow_negative_numbers = true)]
    value: String,
    #[command(flatten)]
    format: Format,
}

/// Read the config file and the key file again
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mesh-ctl reload")]
pub struct Reload {
    #[command(flatten)]
    format: Format,
}

impl Get {
    pub fn run(self, socket: &Path) -> Result<()> {
        let settings: Vec<Setting> = ask(socket, Request::Get { key: self.key })?;
        let row = |s: &Setting| [s.key.clone(), s.origin.clone(), plain(&s.value)];
        let table = |all: &Vec<_>| Table::new(["KEY", "FROM", "VALUE"]).rows(all.iter().map(row));
        self.format.show(&settings, table)
    }
}

impl Set {
    pub fn run(self, socket: &Path) -> Result<()> {
        self.format.show(&ask(socket, Request::Set { key: self.key, value: self.value })?, outcome)
    }
}

impl Reload {
    pub fn run(self, socket: &Path) -> Result<()> {
        self.format.show(&ask(socket, Request::Reload)?, outcome)
    }
}

/// A value in YAML's flow style, whose spaces let a long one wrap.
fn plain(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) => {
            format!("[{}]", items.iter().map(plain).collect::<Vec<_>>().join(", "))
        }
        Value::Object(fields) => {
            let fields: Vec<_> = fields.iter().map(|(k, v)| format!("{k}: {}", plain(v))).collect();
            format!("{{{}}}", fields.join(", "))
        }
        other => other.to_string(),
    }
}

fn outcome(applied: &Applied) -> String {
    let mut lines = vec![match applied.changed.is_empty() {
        true => "Nothing changed.".into(),
        false => wrap("Changed: ", &applied.changed.join(", ")),
    }];
    if !applied.needs_restart.is_empty() {
        lines.push(wrap("Needs a restart: ", &applied.needs_restart.join(", ")));
    }
    lines.extend(applied.warnings.iter().map(|warning| wrap("Warning: ", &printable(warning))));
    lines.join("\n")
}
