//! The charts with axes, as SVG. No text from the trace goes into them.

use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use super::Curve;
use super::html::{bytes, percent, time};
use crate::simulate::LeadTime;

const SIZE: (u32, u32) = (520, 300);
const INK: RGBColor = RGBColor(0x5b, 0x65, 0x72);
const GRID: RGBColor = RGBColor(0xe6, 0xe9, 0xed);
/// As the style sheet's `without`, `other` and `with`.
const WITHOUT: RGBColor = RGBColor(0x9a, 0xa4, 0xb1);
const OTHER: RGBColor = RGBColor(0xe0, 0x8a, 0x1e);
const WITH: RGBColor = RGBColor(0x0f, 0x7b, 0x8a);

type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;
type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

struct Axis<'a> {
    title: &'a str,
    range: std::ops::Range<f64>,
    label: &'a dyn Fn(&f64) -> String,
}

fn plot(x: &Axis, y: &Axis, marks: impl FnOnce(&mut Chart) -> Drawn) -> String {
    let draw = |area: DrawingArea<SVGBackend, Shift>| {
        let mut chart = ChartBuilder::on(&area)
            .margin(8)
            .margin_right(36)
            .x_label_area_size(46)
            .y_label_area_size(74)
            .build_cartesian_2d(x.range.clone(), y.range.clone())?;
        (chart.configure_mesh())
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(WITHOUT)
            .label_style(("sans-serif", 15, &INK))
            .x_labels(9)
            .y_labels(6)
            .x_desc(x.title)
            .y_desc(y.title)
            .x_label_formatter(x.label)
            .y_label_formatter(y.label)
            .draw()?;
        marks(&mut chart)?;
        area.present()
    };
    let mut svg = String::new();
    draw(SVGBackend::with_string(&mut svg, SIZE).into_drawing_area())
        .expect("a string takes any drawing");
    svg
}

/// The labels of an axis that has a meaning only at whole numbers.
fn whole(position: f64, label: impl Fn(i32) -> String) -> String {
    let nearest = position.round();
    if (position - nearest).abs() < 1e-6 {
        label(nearest as i32)
    } else {
        String::new()
    }
}

/// Each cache size is twice the one before, so even spacing is a logarithmic axis.
pub(super) fn curves(curves: &[Curve]) -> String {
    let sizes = &curves[0].cache_bytes;
    let longest = curves
        .iter()
        .flat_map(|curve| &curve.read_wait_s)
        .fold(1e-6, |a, &b| f64::max(a, b));
    let x = Axis {
        title: "cache size",
        range: 0.0..(sizes.len() - 1) as f64,
        label: &|&at| whole(at, |at| bytes(sizes[at as usize])),
    };
    let y = Axis {
        title: "read wait",
        range: 0.0..longest * 1.05,
        label: &|&wait| time(wait),
    };
    plot(&x, &y, |chart| {
        for (curve, colour) in curves.iter().zip([WITHOUT, OTHER, WITH]) {
            let points = (0..).map(f64::from).zip(curve.read_wait_s.iter().copied());
            chart.draw_series(LineSeries::new(points.clone(), colour.stroke_width(2)))?;
            chart.draw_series(points.map(|point| Circle::new(point, 4, colour.filled())))?;
        }
        Ok(())
    })
}

/// A histogram on a logarithmic axis, or nothing if no prefetched block was used.
pub(super) fn lead_times(bars: &[LeadTime]) -> Option<String> {
    let total: u64 = bars.iter().map(|bar| bar.blocks).sum();
    let share = |bar: &LeadTime| bar.blocks as f64 / total as f64;
    // The first bar starts at zero, which has no logarithm.
    let (start, end) = (
        |bar: &LeadTime| (bar.to_s / 2.0).log10(),
        |bar: &LeadTime| bar.to_s.log10(),
    );
    let x = Axis {
        title: "time from the request to the first use",
        range: start(bars.first()?).floor()..end(bars.last()?).ceil(),
        label: &|&power| whole(power, |power| time(10_f64.powi(power))),
    };
    let y = Axis {
        title: "share of blocks",
        range: 0.0..bars.iter().map(share).fold(0.0, f64::max) * 1.1,
        label: &|&share| percent(share),
    };
    Some(plot(&x, &y, |chart| {
        let rectangle = |bar| {
            Rectangle::new(
                [(start(bar) + 0.02, 0.0), (end(bar) - 0.02, share(bar))],
                WITH.filled(),
            )
        };
        chart.draw_series(bars.iter().map(rectangle)).map(drop)
    }))
}
