//! Values over time, drawn as SVG.

use anyhow::Result;
use plotters::prelude::*;

/// Okabe and Ito's colours, which readers with any kind of colour vision can tell apart.
pub(super) const COLOURS: [RGBColor; 4] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
];

pub(super) struct Plot {
    pub(super) title: &'static str,
    pub(super) unit: &'static str,
    pub(super) lines: Vec<Line>,
}

pub(super) struct Line {
    pub(super) name: String,
    /// Seconds, and the value then.
    pub(super) points: Vec<(f64, f64)>,
}

impl Plot {
    pub(super) fn svg(&self) -> Result<String> {
        let points = self.lines.iter().flat_map(|line| &line.points);
        let (end, top) = points.fold((1.0, 1.0), |(end, top), (x, y)| (x.max(end), y.max(top)));
        let label = |value: &f64| ((value * 100.0).round() / 100.0).to_string();
        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (800, 260)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(10)
            .x_label_area_size(40)
            .y_label_area_size(55)
            .build_cartesian_2d(0.0..end, 0.0..top * 1.1)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .axis_style(BLACK.mix(0.4))
            .label_style(("sans-serif", 16))
            .y_labels(6)
            .x_label_formatter(&label)
            .y_label_formatter(&label)
            .x_desc("seconds")
            .y_desc(self.unit)
            .draw()?;
        for (line, colour) in self.lines.iter().zip(COLOURS) {
            chart.draw_series(LineSeries::new(
                line.points.iter().copied(),
                colour.stroke_width(2),
            ))?;
        }
        area.present()?;
        drop((chart, area));
        Ok(svg)
    }
}
