//! Plots, as SVG.

use plotters::prelude::*;
use serde_json::Value;

/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
/// A series whose name ends so is drawn dashed, in the colour of the one that it is compared with.
const THESIS: &str = " (thesis)";

#[derive(Default)]
pub(super) struct Plot {
    pub(super) title: String,
    axes: (&'static str, &'static str),
    series: Vec<(String, Vec<(f64, f64)>)>,
    /// Names for the whole numbers on the x axis.
    categories: Vec<String>,
}

fn short(number: f64) -> String {
    let (scaled, suffix) = match number.abs() {
        1e6.. => (number / 1e6, "M"),
        1e4.. => (number / 1e3, "k"),
        _ => (number, ""),
    };
    format!("{}{suffix}", format!("{scaled:.2}").trim_end_matches('0').trim_end_matches('.'))
}

impl Plot {
    pub(super) fn new(title: impl Into<String>, x: &'static str, y: &'static str) -> Self {
        Self { title: title.into(), axes: (x, y), ..Self::default() }
    }

    pub(super) fn add(&mut self, name: &str, x: f64, y: f64) {
        let index = self.series.iter().position(|series| series.0 == name).unwrap_or_else(|| {
            self.series.push((name.into(), Vec::new()));
            self.series.len() - 1
        });
        self.series[index].1.push((x, y));
    }

    pub(super) fn add_thesis(&mut self, name: &str, x: f64, y: f64) {
        self.add(&format!("{name}{THESIS}"), x, y);
    }

    /// Adds a point at a named place on the x axis.
    pub(super) fn add_at(&mut self, name: &str, category: &str, y: f64) {
        if self.categories.iter().all(|known| known != category) {
            self.categories.push(category.into());
        }
        self.add(name, self.categories.iter().position(|known| known == category).unwrap_or(0) as f64, y);
    }

    /// Adds a point for each result that has the fields: its series' name, x (a number or a name) and y.
    pub(super) fn of<'a>(
        mut self,
        results: impl IntoIterator<Item = &'a Value>,
        name: &str,
        x: &str,
        y: &str,
    ) -> Self {
        for result in results {
            match (result[name].as_str(), &result[x], result[y].as_f64()) {
                (Some(name), Value::String(category), Some(y)) => self.add_at(name, category, y),
                (Some(name), Value::Number(x), Some(y)) => self.add(name, x.as_f64().unwrap_or(0.0), y),
                _ => {}
            }
        }
        self
    }

    pub(super) fn is_empty(&self) -> bool {
        self.series.is_empty()
    }

    pub(super) fn svg(&self) -> anyhow::Result<String> {
        let points = || self.series.iter().flat_map(|series| &series.1);
        let (left, right) = points()
            .fold((f64::MAX, f64::MIN), |(left, right), point| (left.min(point.0), right.max(point.0)));
        let (margin, top) = (
            if right > left { (right - left) / 25.0 } else { 1.0 },
            points().map(|point| point.1).fold(1e-9, f64::max),
        );
        let label = |x: &f64| match self.categories.get(x.round() as usize) {
            _ if self.categories.is_empty() => short(*x),
            Some(name) if (x - x.round()).abs() < 1e-6 && *x >= 0.0 => name.clone(),
            _ => String::new(),
        };
        let mut svg = String::new();
        {
            let (area, legend) =
                SVGBackend::with_string(&mut svg, (560, 340)).into_drawing_area().split_horizontally(430);
            area.fill(&WHITE)?;
            legend.fill(&WHITE)?;
            let mut chart = ChartBuilder::on(&area)
                .margin(8)
                .x_label_area_size(42)
                .y_label_area_size(62)
                .build_cartesian_2d(left - margin..right + margin, 0.0..top * 1.08)?;
            let mut mesh = chart.configure_mesh();
            mesh.max_light_lines(0)
                .bold_line_style(BLACK.mix(0.08))
                .label_style(("sans-serif", 15))
                .y_labels(8)
                .x_labels(8);
            mesh.x_desc(self.axes.0)
                .y_desc(self.axes.1)
                .x_label_formatter(&label)
                .y_label_formatter(&|y| short(*y))
                .draw()?;
            for (row, (name, points)) in self.series.iter().enumerate() {
                let own = self.series.iter().position(|series| Some(&*series.0) == name.strip_suffix(THESIS));
                let (colour, mut points) = (COLOURS[own.unwrap_or(row) % COLOURS.len()], points.clone());
                let dot = if name.ends_with(THESIS) { colour.stroke_width(1) } else { colour.filled() };
                points.sort_by(|a, b| a.0.total_cmp(&b.0));
                if name.ends_with(THESIS) {
                    chart.draw_series(DashedLineSeries::new(points.clone(), 5, 4, colour.stroke_width(1)))?;
                } else {
                    chart.draw_series(LineSeries::new(points.clone(), colour.stroke_width(2)))?;
                }
                chart.draw_series(points.into_iter().map(|point| Circle::new(point, 4, dot)))?;
                legend.draw(&Circle::new((8, 20 + 20 * row as i32), 4, dot))?;
                legend.draw(&Text::new(name.clone(), (18, 14 + 20 * row as i32), ("sans-serif", 15)))?;
            }
            area.present()?;
        }
        Ok(svg.replace(" xmlns=\"http://www.w3.org/2000/svg\"", ""))
    }
}
