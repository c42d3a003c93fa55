//! The results as bars: a panel for each figure, with a line across the range of its samples.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::prelude::*;

use super::Row;
use super::table::number;

const WIDTH: i32 = 760;
/// The height of a title or a bar, with its spacing.
const LINE: i32 = 20;
const BARS_START: i32 = 230;
const LONGEST_BAR: f64 = 420.0;
const OURS: RGBColor = RGBColor(0x2B, 0x7B, 0xBA);
const PEER: RGBColor = RGBColor(0xB0, 0xB0, 0xB0);

pub fn draw(rows: &[Row], path: &Path) -> Result<()> {
    let height = |row: &Row| (row.subjects.len() as i32 + 2) * LINE;
    let size = (WIDTH as u32, (rows.iter().map(height).sum::<i32>() + LINE) as u32);
    let page = SVGBackend::new(path, size).into_drawing_area();
    page.fill(&WHITE)?;
    let font = ("sans-serif", 16).into_font();
    let mut top = LINE;
    for row in rows {
        page.draw(&Text::new(row.figure.name, (LINE, top), font.style(FontStyle::Bold)))?;
        let most = row.subjects.iter().map(|samples| samples.max()).fold(f64::EPSILON, f64::max);
        let x = |value: f64| BARS_START + (value.max(0.0) / most * LONGEST_BAR) as i32;
        for (samples, line) in row.subjects.iter().zip(1..) {
            let (y, color) = (top + line * LINE, if line == 1 { OURS } else { PEER });
            let (bottom, middle) = (y + LINE * 2 / 3, y + LINE / 3);
            let bar = [(BARS_START - 1, y), (x(samples.median()), bottom)];
            let range = [samples.min(), samples.max()].map(|value| (x(value), middle));
            let label = format!("{} {}", number(samples.median()), row.figure.unit);
            page.draw(&Text::new(&*samples.subject, (2 * LINE, y), font.clone()))?;
            page.draw(&Rectangle::new(bar, color.filled()))?;
            page.draw(&PathElement::new(range, BLACK))?;
            page.draw(&Text::new(label, (x(samples.max()) + LINE / 2, y), font.clone()))?;
        }
        top += height(row);
    }
    page.present().with_context(|| format!("cannot write {}", path.display()))
}
