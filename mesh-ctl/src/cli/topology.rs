use std::collections::BTreeSet;
use std::path::Path;

use anyhow::Result;
use clap::error::ErrorKind;
use mesh_client::view::Edge;
use mesh_client::{NodeId, Request, Topology};
use serde_json::{Value, json};

use super::ask;
use super::output::print;

/// Print the graph that this node knows
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mesh-ctl topology --format dot | dot -Tsvg > mesh.svg")]
pub struct Args {
    /// The language of the graph
    #[arg(long, value_enum, ignore_case = true, default_value = "netjson")]
    format: Language,
    /// The same as --format netjson
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Language {
    Netjson,
    Dot,
}

impl Args {
    pub fn run(self, socket: &Path) -> Result<()> {
        if self.json && matches!(self.format, Language::Dot) {
            let message = "--json cannot be used with --format dot; leave one out\n";
            clap::Error::raw(ErrorKind::ArgumentConflict, message).exit();
        }
        let topology = ask(socket, Request::Topology)?;
        match self.format {
            Language::Netjson => print(format_args!("{:#}", netjson(&topology))),
            Language::Dot => print(dot(&topology)),
        }
    }
}

fn nodes(topology: &Topology) -> BTreeSet<NodeId> {
    let ends = topology.links.iter().flat_map(|link| [link.source, link.target]);
    ends.chain([topology.address]).collect()
}

fn netjson(topology: &Topology) -> Value {
    let node = |id| json!({"id": id, "properties": {"gateway": topology.gateways.contains(&id)}});
    let link = |link: &Edge| {
        let properties = json!({"ett_us": link.ett_us, "signal_dbm": link.signal_dbm});
        json!({
            "source": link.source,
            "target": link.target,
            "cost": link.etx,
            "properties": properties,
        })
    };
    json!({
        "type": "NetworkGraph",
        "protocol": "mesh-ctl",
        "version": env!("CARGO_PKG_VERSION"),
        "metric": "etx",
        "router_id": topology.address,
        "nodes": nodes(topology).into_iter().map(node).collect::<Vec<_>>(),
        "links": topology.links.iter().map(link).collect::<Vec<_>>(),
    })
}

/// Only parsed addresses and numbers are written, so nothing from the mesh can end a quote.
fn dot(topology: &Topology) -> String {
    let nodes = nodes(topology).into_iter().map(|id| {
        let shape = if topology.gateways.contains(&id) { "box" } else { "ellipse" };
        let style = if id == topology.address { "bold" } else { "solid" };
        format!("  \"{id}\" [shape={shape}, style={style}];\n")
    });
    let links = topology.links.iter().map(|Edge { source, target, ett_us, .. }| {
        format!("  \"{source}\" -- \"{target}\" [label=\"{ett_us:.1} µs\"];\n")
    });
    format!("graph mesh {{\n{}}}", nodes.chain(links).collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pair(target: &str) -> serde_json::Result<Topology> {
        serde_json::from_value(json!({
            "address": "198.18.0.1",
            "gateways": ["fd18::2"],
            "links": [{"source": "198.18.0.1", "target": target, "etx": 1.5, "ett_us": 333.0}],
        }))
    }

    #[test]
    fn dot_marks_this_node_and_the_gateways() {
        let expected = r#"graph mesh {
  "198.18.0.1" [shape=ellipse, style=bold];
  "fd18::2" [shape=box, style=solid];
  "198.18.0.1" -- "fd18::2" [label="333.0 µs"];
}"#;
        assert_eq!(dot(&pair("fd18::2").unwrap()), expected);
    }

    #[test]
    fn name_that_is_not_an_address_never_reaches_the_graph() {
        assert!(pair("a\"]; evil [label=\"").is_err());
    }
}
