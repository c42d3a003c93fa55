//! The results as an aligned table, which is also Markdown.

use super::Row;

const HEADINGS: [&str; 6] = ["Figure", "Subject", "Median", "Range", "Runs", "Target"];

pub fn render(rows: &[Row]) -> String {
    let mut lines = vec![HEADINGS.map(String::from), HEADINGS.map(|_| "---".into())];
    lines.extend(rows.iter().flat_map(cells));
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
    let pad = |(column, cell)| format!("| {cell:0$} ", width(column).unwrap_or(0));
    lines.iter().map(|line| line.iter().enumerate().map(pad).collect::<String>() + "|\n").collect()
}

fn cells(row: &Row) -> impl Iterator<Item = [String; 6]> {
    let verdict = match row.met() {
        Some(true) => ": met",
        Some(false) => ": MISSED",
        None => "",
    };
    let target = row.figure.target.map(|target| format!("{target}{verdict}"));
    let mut first_line = Some((row.figure.name.to_owned(), target.unwrap_or_default()));
    row.subjects.iter().map(move |samples| {
        let (name, target) = first_line.take().unwrap_or_default();
        let median = format!("{} {}", number(samples.median()), row.figure.unit);
        let range = format!("{} to {}", number(samples.min()), number(samples.max()));
        [name, samples.subject.clone(), median, range, samples.count().to_string(), target]
    })
}

/// With three significant digits, or all that come before the point.
pub fn number(value: f64) -> String {
    let decimals = if value == 0.0 { 0.0 } else { 2.0 - value.abs().log10().floor() };
    format!("{value:.0$}", decimals.clamp(0.0, 4.0) as usize)
}
