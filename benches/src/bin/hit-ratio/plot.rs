//! Each cache's distance from the best peer, at each point.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use crate::Line;

/// Anything further behind is drawn at the edge.
const FLOOR: f64 = -16.0;

pub fn draw(path: &Path, lines: &[Line]) -> Result<()> {
    let area = SVGBackend::new(path, (760, 90 + 22 * lines.len() as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    let top = lines.len() as i32 - 1;
    let mut chart = ChartBuilder::on(&area)
        .margin(12)
        .x_label_area_size(44)
        .y_label_area_size(170)
        .build_cartesian_2d(FLOOR - 0.5..12.0, -1..top + 1)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .y_labels(lines.len() + 2)
        .y_label_formatter(&|y| {
            lines.get((top - y) as usize).map_or(String::new(), |line| line.label.clone())
        })
        .x_label_formatter(&|x| format!("{x:+.0}"))
        .label_style(("sans-serif", 14))
        .x_desc(format!("points of hit ratio, against the best peer (cut off at {FLOOR})"))
        .draw()?;
    let colours = [
        RGBColor(0, 0, 0),
        RGBColor(150, 150, 150),
        RGBColor(230, 159, 0),
        RGBColor(86, 180, 233),
        RGBColor(204, 121, 167),
    ];
    for (at, (name, _)) in lines[0].ratios.iter().enumerate().rev() {
        let (style, size) = (colours[at % colours.len()].filled(), if at == 0 { 5 } else { 4 });
        let dot = |(row, line): (i32, &Line)| {
            Circle::new(
                ((line.ratios[at].1 - line.best_peer()).clamp(FLOOR, 12.0), top - row),
                size,
                style,
            )
        };
        chart
            .draw_series((0..).zip(lines).map(dot))?
            .label(name)
            .legend(move |at| Circle::new(at, size, style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::MiddleRight)
        .label_font(("sans-serif", 14))
        .background_style(WHITE)
        .draw()?;
    Ok(area.present()?)
}
