//! Line charts as SVG.

use plotters::prelude::*;

use crate::report::{Report, Shares};

const SIZE: (u32, u32) = (720, 400);
/// Okabe and Ito's colours, which most colour-blind readers can tell apart.
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167)];

/// Named lines on axes whose vertical one starts at zero.
pub struct Chart {
    pub title: String,
    pub x_label: &'static str,
    pub y_label: &'static str,
    pub lines: Vec<(String, Vec<(f64, f64)>)>,
}

impl Chart {
    /// How the shares of nodes moved through a run.
    pub fn timeline(report: &Report) -> Self {
        let line = |name: &str, share: fn(&Shares) -> f64| {
            let points = report.timeline.iter().map(|(at, shares)| (*at, 100.0 * share(shares)));
            (name.to_owned(), points.collect())
        };
        Self {
            title: report.title.clone(),
            x_label: "Time (s)",
            y_label: "Nodes (%)",
            lines: vec![
                line("a path exists", |shares| shares.connected_share),
                line("on a working route", |shares| shares.reachable_share),
                line("within 5% of the least cost", |shares| shares.optimal_share),
            ],
        }
    }

    /// For each named report, the share of inferior routes that were left within a given time.
    pub fn repairs<'a>(title: &str, of: impl IntoIterator<Item = (&'a str, &'a Report)>) -> Self {
        let line = |(name, report): (&str, &Report)| {
            let spells = &report.spells_s;
            let point = |tenths: u32| {
                let seconds = f64::from(tenths) / 10.0;
                let left = spells.partition_point(|spell| *spell <= seconds);
                (seconds, 100.0 * left as f64 / spells.len() as f64)
            };
            (name.to_owned(), (0..=200).filter(|_| !spells.is_empty()).map(point).collect())
        };
        Self {
            title: title.into(),
            x_label: "Time on an inferior route (s)",
            y_label: "Repaired (%)",
            lines: of.into_iter().map(line).collect(),
        }
    }

    pub fn svg(&self) -> Result<String, std::io::Error> {
        let mut svg = String::new();
        self.draw(SVGBackend::with_string(&mut svg, SIZE).into_drawing_area())
            .map_err(std::io::Error::other)?;
        Ok(svg)
    }

    fn draw(
        &self,
        area: DrawingArea<SVGBackend, plotters::coord::Shift>,
    ) -> Result<(), DrawingAreaErrorKind<std::io::Error>> {
        let points = self.lines.iter().flat_map(|(_, points)| points);
        let left = points.clone().map(|point| point.0).reduce(f64::min).unwrap_or(0.0);
        let right = points.clone().map(|point| point.0).fold(left + 1e-3, f64::max);
        let top = points.map(|point| point.1).fold(1.0, f64::max) * 1.02;
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption(plain(&self.title), ("sans-serif", 20))
            .margin(16)
            .x_label_area_size(40)
            .y_label_area_size(56)
            .build_cartesian_2d(left..right, 0.0..top)?;
        let tick = |value: &f64| format!("{}", (value * 1e3).round() / 1e3);
        let mut axes = chart.configure_mesh();
        axes.max_light_lines(0).label_style(("sans-serif", 15));
        axes.x_label_formatter(&tick).y_label_formatter(&tick);
        axes.x_desc(self.x_label).y_desc(self.y_label).draw()?;
        for ((name, points), colour) in self.lines.iter().zip(COLOURS.iter().cycle()) {
            let style = colour.stroke_width(2);
            let line = chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
            line.label(plain(name));
            line.legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        let mut legend = chart.configure_series_labels();
        legend.position(SeriesLabelPosition::LowerRight).label_font(("sans-serif", 15));
        legend.background_style(WHITE.mix(0.85)).draw()?;
        area.present()
    }
}

/// The backend escapes markup, but XML has no way to write these characters at all.
fn plain(text: &str) -> String {
    text.replace(|c: char| c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}'), "\u{FFFD}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text() {
        let name = "<script>\"&\x1b";
        let lines = vec![(name.to_owned(), vec![(0.0, 0.0), (1.0, 2.0)])];
        let svg = Chart { title: name.into(), x_label: "x", y_label: "y", lines }.svg().unwrap();
        assert_eq!(svg.matches("&lt;script&gt;&quot;&amp;\u{FFFD}").count(), 2);
        assert!(!svg.contains("<script"));
    }
}
