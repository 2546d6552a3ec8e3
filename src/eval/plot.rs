//! Curves as SVG.

use plotters::coord::Shift;
use plotters::prelude::*;

use crate::base::error::{Error, Result};

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS: [(u8, u8, u8); 7] =
    [(213, 94, 0), (0, 114, 178), (0, 158, 115), (110, 110, 110), (204, 121, 167), (230, 159, 0), (86, 180, 233)];
const PANEL_SIZE: (u32, u32) = (520, 380);
const FONT: &str = "sans-serif";

/// A label, and points as a setting and a figure.
pub type Curve = (String, Vec<(f64, f64)>);

/// The name of a figure, and its curves.
pub type Panel = (String, Vec<Curve>);

/// An SVG with one panel for each figure, against a setting on a logarithmic axis.
pub fn plot(title: &str, setting: &str, panels: &[Panel]) -> Result<String> {
    let (mut svg, count) = (String::new(), panels.len().max(1));
    let mut draw = || {
        let page = SVGBackend::with_string(&mut svg, (PANEL_SIZE.0 * count as u32, PANEL_SIZE.1)).into_drawing_area();
        page.fill(&WHITE)?;
        let areas = page.titled(&printable(title), (FONT, 20))?.split_evenly((1, count));
        areas.iter().zip(panels).try_for_each(|(area, panel)| draw_panel(area, setting, panel))?;
        page.present()
    };
    draw().map_err(|cause| Error::setting(format_args!("cannot draw the plot: {cause}")))?;
    Ok(svg)
}

/// XML has no way to write control characters. The back end escapes the rest.
fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

fn draw_panel(
    area: &DrawingArea<SVGBackend<'_>, Shift>,
    setting: &str,
    panel: &Panel,
) -> Result<(), DrawingAreaErrorKind<std::io::Error>> {
    let (figure, curves) = panel;
    let points =
        || curves.iter().flat_map(|(_, points)| points).filter(|(x, y)| *x > 0.0 && x.is_finite() && y.is_finite());
    let mut settings: Vec<f64> = points().map(|point| point.0).collect();
    settings.sort_by(f64::total_cmp);
    settings.dedup();
    let (Some(&left), Some(&right)) = (settings.first(), settings.last()) else { return Ok(()) };
    let (low, high) = points().fold((f64::MAX, f64::MIN), |(low, high), point| (low.min(point.1), high.max(point.1)));
    let margin = ((high - low) * 0.05).max(0.005);

    let ticks = settings.iter().step_by(settings.len().div_ceil(10)).copied().collect();
    let mut chart = ChartBuilder::on(area).margin(12).x_label_area_size(42).y_label_area_size(64).build_cartesian_2d(
        (left / 1.15..right * 1.15).log_scale().with_key_points(ticks),
        low - margin..high + margin,
    )?;
    (chart.configure_mesh().x_desc(printable(setting)).y_desc(printable(figure)).max_light_lines(0))
        .bold_line_style(BLACK.mix(0.1))
        .label_style((FONT, 15))
        .x_label_formatter(&|x| format!("{x:.0}"))
        .y_label_formatter(&|y| format!("{y:.3}"))
        .draw()?;
    for ((label, points), (red, green, blue)) in curves.iter().zip(COLOURS.into_iter().cycle()) {
        let style = RGBColor(red, green, blue).filled().stroke_width(2);
        let line = chart.draw_series(LineSeries::new(points.iter().copied(), style).point_size(2))?;
        line.label(printable(label)).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    let mut legend = chart.configure_series_labels();
    legend.position(SeriesLabelPosition::LowerRight).label_font((FONT, 15)).background_style(WHITE.mix(0.85)).draw()
}
