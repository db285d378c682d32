//! Remote faults against local memory, as a table, as JSON and as a picture.

use anyhow::Result;
use far_config::Bytes;
use far_policy::replay::{Contender, Point, Trace};
use plotters::prelude::*;
use serde_json::{Map, Value, json};

use crate::output;

/// Okabe and Ito's colours, which stay distinct to the colour-blind.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(204, 121, 167),
    RGBColor(0, 158, 115),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
    RGBColor(240, 228, 66),
    RGBColor(0, 0, 0),
];

pub struct Curve {
    labels: Vec<&'static str>,
    points: Vec<Point>,
    footprint: Bytes,
}

impl Curve {
    pub fn of(trace: &Trace, contenders: Vec<(&'static str, Contender)>) -> Result<Self> {
        let (labels, contenders): (_, Vec<_>) = contenders.into_iter().unzip();
        Ok(Self { labels, points: trace.curve(&contenders)?, footprint: trace.footprint() })
    }

    pub fn table(&self) -> String {
        let line = |first: String, cells: Vec<String>| {
            let widths = self.labels.iter().map(|label| label.len().max(9) + 2);
            let cells = cells.iter().zip(widths).map(|(cell, width)| format!("{cell:>width$}"));
            format!("{first:>16}{}\n", String::from_iter(cells))
        };
        let row = |Point { local, tallies }: &Point| {
            let share = (100.0 * local.0 as f64 / self.footprint.0.max(1) as f64).min(100.0);
            let faults = tallies.iter().map(|tally| tally.remote_faults.to_string());
            line(format!("{local} {share:>3.0}%"), faults.collect())
        };
        let heading = line("local".into(), self.labels.iter().map(|&it| it.into()).collect());
        let rows = String::from_iter(self.points.iter().map(row));
        format!("remote faults against local memory\n\n{heading}{rows}")
    }

    pub fn json(&self) -> Value {
        let entry = |Point { local, tallies }: &Point| {
            let faults = self.labels.iter().zip(tallies);
            let faults = faults.map(|(&label, tally)| (label.into(), tally.remote_faults.into()));
            json!({ "local_bytes": local.0, "remote_faults": Map::from_iter(faults) })
        };
        self.points.iter().map(entry).collect()
    }

    pub fn svg(&self) -> Result<String> {
        let mut svg = String::new();
        self.draw(SVGBackend::with_string(&mut svg, (800, 480)))?;
        Ok(svg)
    }

    fn draw(&self, backend: SVGBackend<'_>) -> Result<()> {
        let widest = self.points.last().map_or(1, |point| point.local.0);
        let (unit, bytes) = if widest >= 4 << 30 { ("GiB", 1 << 30) } else { ("MiB", 1 << 20) };
        let scaled = |size: u64| size as f64 / f64::from(bytes);
        let tallies = self.points.iter().flat_map(|point| &point.tallies);
        let highest = tallies.map(|tally| tally.remote_faults).fold(10, u64::max) as f64;

        let canvas = backend.into_drawing_area();
        canvas.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&canvas)
            .caption("Remote faults against local memory (simulated)", ("sans-serif", 24))
            .margin(20)
            .x_label_area_size(50)
            .y_label_area_size(80)
            .build_cartesian_2d(0.0..scaled(widest), 0.0..1.05 * highest)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style(("sans-serif", 16))
            .x_desc(format!("local memory, {unit}"))
            .y_desc("remote faults")
            .y_label_formatter(&|&faults| output::count(faults))
            .draw()?;
        for (index, (&label, colour)) in self.labels.iter().zip(COLOURS.iter().cycle()).enumerate()
        {
            let place = |it: &Point| (scaled(it.local.0), it.tallies[index].remote_faults as f64);
            let pen = colour.filled().stroke_width(2);
            chart
                .draw_series(LineSeries::new(self.points.iter().map(place), pen).point_size(3))?
                .label(label)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], pen));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperRight)
            .background_style(WHITE.mix(0.9))
            .label_font(("sans-serif", 16))
            .draw()?;
        Ok(canvas.present()?)
    }
}
