//! Values over time, drawn as an SVG that can stand alone: it has its own title, key and ground.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

/// Okabe and Ito's colours, which readers with any kind of colour vision can tell apart.
const COLOURS: [RGBColor; 4] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
];

const SIZE: (u32, u32) = (800, 320);
/// The part of the height that the title and the key take.
const HEADING: u32 = 60;
/// The width of each line's entry in the key. One for each colour fits.
const KEY_ENTRY: usize = SIZE.0 as usize / COLOURS.len();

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
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        area.fill(&WHITE)?;
        self.draw_heading(&area)?;
        let mut chart = ChartBuilder::on(&area)
            .margin(10)
            .margin_top(HEADING)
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

    fn draw_heading(&self, area: &DrawingArea<SVGBackend, Shift>) -> Result<()> {
        let bold = ("sans-serif", 20, FontStyle::Bold).into_font();
        area.draw(&Text::new(self.title, (2, 6), bold))?;
        let entries = self.lines.iter().zip(COLOURS);
        for ((line, colour), x) in entries.zip((2..).step_by(KEY_ENTRY)) {
            let sample = [(x, 40), (x + 20, 40)];
            area.draw(&PathElement::new(sample, colour.stroke_width(3)))?;
            area.draw(&Text::new(&*line.name, (x + 28, 34), ("sans-serif", 17)))?;
        }
        Ok(())
    }
}
