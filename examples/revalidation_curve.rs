//! Draws the chance of a refresh across `revalidate_window`, as an SVG on standard output.

use memo_runtime::refresh_probability;
use plotters::prelude::*;

const TTL: f64 = 300.0;
const WINDOW: f64 = 30.0;

fn main() -> anyhow::Result<()> {
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (640, 320)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption("ttl = 5m, revalidate_window = 30s", ("sans-serif", 18))
            .margin(16)
            .x_label_area_size(40)
            .y_label_area_size(50)
            .build_cartesian_2d(TTL - WINDOW - 10.0..TTL, 0.0..1.0)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_label_formatter(&|age| format!("{age:.0}"))
            .label_style(("sans-serif", 14))
            .x_desc("age of the value, in seconds")
            .y_desc("chance that a hit starts a refresh")
            .draw()?;
        let ages = (0..=160).map(|step| TTL - f64::from(step) / 4.0);
        let curve = ages.map(|age| (age, refresh_probability(1.0 - (TTL - age) / WINDOW)));
        chart.draw_series(LineSeries::new(curve, BLUE.stroke_width(2)))?;
        area.present()?;
    }
    print!("{svg}");
    Ok(())
}
