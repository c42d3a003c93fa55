//! A simulation's report, for people.

use mesh_sim::report::{FlowFigures, NodeFigures, Report, Shares};

use crate::cli::output::figure;
use crate::cli::table::{Table, wrap};
use crate::text::printable;

/// The most rows in a list. `--json` has them all.
const ROWS: usize = 10;

pub(super) fn text(report: &Report) -> String {
    let mut parts = vec![heading(report), figures(report).to_string()];
    parts.extend(worst_nodes(report));
    parts.extend(flows(report));
    parts.extend(report.notes.iter().map(|note| wrap("", &printable(note))));
    parts.join("\n\n")
}

fn heading(report: &Report) -> String {
    let Report { title, nodes, runs, duration_s, warm_up_s, .. } = report;
    let runs = if *runs == 1 { "one run".into() } else { format!("{runs} runs") };
    let gateways = match report.gateways.len() {
        0 => "none, so the routes of the flows are judged".into(),
        1..=ROWS => report.gateways.join(", "),
        count => count.to_string(),
    };
    let run = format!("{runs} of {duration_s} s, the first {warm_up_s} s left out");
    let lines = [format!("{title}: {nodes} nodes, {run}"), format!("Gateways: {gateways}")];
    lines.map(|line| wrap("", &printable(&line))).join("\n")
}

fn percent(share: Option<f64>) -> String {
    figure(share.map(|share| share * 100.0), 1)
}

fn figures(report: &Report) -> Table {
    let share = |share| percent(Some(share));
    let mean = |count| figure(Some(count), usize::from(report.runs > 1));
    let rate = |bytes| figure(Some(bytes), 0);
    let rows = [
        ("A path exists", share(report.shares.connected_share), "% of node-time"),
        ("On a working route", share(report.shares.reachable_share), "% of node-time"),
        ("Within 5% of the least cost", share(report.shares.optimal_share), "% of node-time"),
        ("Inferior routes", mean(report.inferior_routes), "per run"),
        ("Repaired within 1 s", percent(report.repaired_within_1s_share), "% of those"),
        ("Broken paths", mean(report.broken_paths), "per run"),
        ("Link breaks declared", mean(report.link_breaks), "per run"),
        ("Declared on a working link", mean(report.false_breaks), "per run"),
        ("Control traffic", rate(report.control_bytes_per_node_per_s), "B/s per node"),
        ("Probes of links in use", rate(report.probe_bytes_per_node_per_s), "B/s per node"),
        ("DETER packets", figure(report.deter_packets_per_discovery, 1), "per discovery"),
    ];
    let cells = |(name, value, unit): (&str, String, &str)| [name.into(), value, unit.into()];
    Table::new(["SIMULATED", ">VALUE", "UNIT"]).rows(rows.map(cells))
}

fn worst_nodes(report: &Report) -> Option<String> {
    let judged = |node: &NodeFigures| Some((node.name.clone(), node.shares?));
    let mut nodes: Vec<_> = report.per_node.iter().filter_map(judged).collect();
    nodes.retain(|(_, shares)| shares.optimal_share < 0.99);
    let merit = |shares: &Shares| shares.reachable_share + shares.optimal_share;
    nodes.sort_by(|(_, a), (_, b)| merit(a).total_cmp(&merit(b)));
    let rows = nodes.into_iter().map(|(name, shares)| {
        let shares = [shares.connected_share, shares.reachable_share, shares.optimal_share];
        std::iter::once(name).chain(shares.map(|share| percent(Some(share))))
    });
    list(Table::new(["WORST SERVED", ">PATH %", ">ROUTE %", ">OPTIMAL %"]), rows)
}

fn flows(report: &Report) -> Option<String> {
    let rows = report.flows.iter().map(|FlowFigures { from, to, traffic }| {
        let (delivered, delay) = (percent(traffic.delivered_share), traffic.mean_delay_ms);
        let rate = figure(Some(traffic.throughput_mbit), 2);
        [from.clone(), to.clone(), delivered, rate, figure(delay, 1)]
    });
    list(Table::new(["FLOW FROM", "TO", ">DELIVERED %", ">Mbit/s", ">DELAY ms"]), rows)
}

fn list(
    table: Table,
    rows: impl ExactSizeIterator<Item = impl IntoIterator<Item = String>>,
) -> Option<String> {
    let count = rows.len();
    let table = table.rows(rows.take(ROWS));
    match count {
        0 => None,
        1..=ROWS => Some(table.to_string()),
        _ => Some(format!("{table}\nand {} more, which --json lists", count - ROWS)),
    }
}
