//! Line charts as SVG. No text in them comes from the user, so nothing is escaped.

use std::ops::Range;

use plotters::coord::Shift;
use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::prelude::*;

use super::drawing::Drawing;
use crate::error::{Error, Result};

/// Okabe and Ito's colours, which people with any common kind of colour blindness can tell apart.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(153, 153, 153),
];
const MOST_POINTS: usize = 300;
/// A [`Axis::Magnitude`] axis is logarithmic if its highest value is more than this many times its lowest.
const WIDE_RATIO: f64 = 100.0;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = std::result::Result<(), DrawingAreaErrorKind<std::io::Error>>;

/// The kind of a chart's axis, with its title.
#[derive(Clone, Copy)]
pub enum Axis<'a> {
    Linear(&'a str),
    /// A linear axis that starts at zero.
    Amount(&'a str),
    /// A linear axis with ticks at whole numbers.
    Count(&'a str),
    /// An axis that is logarithmic if the values span orders of magnitude, and linear otherwise.
    Magnitude(&'a str),
    /// A linear axis of seconds since 1970, with ticks that are written as dates.
    Time,
}

pub struct Chart<'a> {
    pub x: Axis<'a>,
    pub y: Axis<'a>,
    /// The name and the points of each line. A chart with several lines gets a legend of their names.
    pub lines: Vec<(String, Vec<(f64, f64)>)>,
}

impl<'a> Chart<'a> {
    pub fn of_line(x: Axis<'a>, y: Axis<'a>, points: impl Iterator<Item = (f64, f64)>) -> Self {
        Self { x, y, lines: vec![(String::new(), points.collect())] }
    }

    pub fn drawing(&self, size: (u32, u32)) -> Result<Drawing> {
        let mut text = String::new();
        let mut draw = || -> Drawn {
            let area = SVGBackend::with_string(&mut text, size).into_drawing_area();
            self.draw(&area).and_then(|()| area.present())
        };
        draw().map_err(|cause| Error::system(format!("cannot draw a chart: {cause}")))?;
        // The plotting library writes a whole SVG document. Keep only what is inside its `<svg>` element.
        let body = text.split_once('>').map_or("", |(_, rest)| rest.trim_end().trim_end_matches("</svg>"));
        Ok(Drawing { width: size.0.into(), height: size.1.into(), body: body.into() })
    }

    fn draw(&self, area: &Area<'_>) -> Drawn {
        let points = || self.lines.iter().flat_map(|(_, points)| drawable(points));
        let x = self.x.fit(points().map(|point| point.0));
        let y = self.y.fit(points().map(|point| point.1));
        let across = x.range.clone();
        let up = y.range.clone();
        match (x.logarithmic, y.logarithmic) {
            (false, false) => self.draw_on(area, (across, &x), (up, &y)),
            (false, true) => self.draw_on(area, (across, &x), (up.log_scale(), &y)),
            (true, false) => self.draw_on(area, (across.log_scale(), &x), (up, &y)),
            (true, true) => self.draw_on(area, (across.log_scale(), &x), (up.log_scale(), &y)),
        }
    }

    fn draw_on<X, Y>(&self, area: &Area<'_>, (across, x): (X, &Scale), (up, y): (Y, &Scale)) -> Drawn
    where
        X: AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
        Y: AsRangedCoord<Value = f64, CoordDescType: ValueFormatter<f64>>,
    {
        let small = area.dim_in_pixel().1 < 200;
        let mut chart = ChartBuilder::on(area)
            .margin_top(8)
            .margin_left(4)
            .margin_right(18)
            .x_label_area_size(38)
            .y_label_area_size(if small { 66 } else { 80 })
            .build_cartesian_2d(across, up)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(230, 230, 230))
            .axis_style(RGBColor(120, 120, 120))
            .label_style(("sans-serif", 15).into_font().color(&RGBColor(60, 60, 60)))
            .x_labels(x.most_ticks(if x.is_time {
                3
            } else if small {
                4
            } else {
                7
            }))
            .y_labels(y.most_ticks(if small { 4 } else { 7 }))
            .x_desc(&x.title)
            .y_desc(&y.title)
            .x_label_formatter(&|value| if x.is_time { date_tick(*value, &x.range) } else { tick(*value) })
            .y_label_formatter(&|value| tick(*value))
            .draw()?;
        for ((name, points), colour) in self.lines.iter().zip(COLOURS.iter().cycle()) {
            let stroke = colour.stroke_width(if small { 1 } else { 2 });
            let line = LineSeries::new(thinned(&drawable(points).collect::<Vec<_>>()), stroke.filled());
            let series = chart.draw_series(line.point_size(if points.len() <= 20 { 2 } else { 0 }))?;
            series
                .label(name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], stroke.stroke_width(3)));
        }
        if self.lines.len() > 1 {
            let mut legend = chart.configure_series_labels();
            legend.position(SeriesLabelPosition::UpperRight).background_style(WHITE.mix(0.85));
            legend.label_font(("sans-serif", 15)).draw()?;
        }
        Ok(())
    }
}

struct Scale {
    title: String,
    range: Range<f64>,
    logarithmic: bool,
    whole: bool,
    is_time: bool,
}

impl Scale {
    fn most_ticks(&self, buffer: usize) -> usize {
        if self.whole {
            buffer.min(((self.range.end - self.range.start) as usize).saturating_add(1))
        } else {
            buffer
        }
    }
}

impl Axis<'_> {
    fn fit(self, values: impl Iterator<Item = f64>) -> Scale {
        let (low, high) = values.fold(
            (f64::MAX, if matches!(self, Self::Time) { f64::MIN } else { 0.0 }),
            |(low, high), value| (low.min(value), high.max(value)),
        );
        let title = match self {
            Self::Linear(title) | Self::Amount(title) | Self::Count(title) | Self::Magnitude(title) => title,
            Self::Time => "time",
        };
        let low = if matches!(self, Self::Amount(_)) { 0.0 } else { low.min(high) };
        let logarithmic = matches!(self, Self::Magnitude(_)) && low > 0.0 && high > WIDE_RATIO * low;
        // The margin gives the axis a range even when all the values are equal.
        let margin = if high > 0.0 { (0.04 * (high - low)).max(1e-3 * high) } else { 1.0 };
        let range = match self {
            _ if logarithmic => low / 1.2..high * 1.2,
            Self::Count(_) | Self::Time => low..high.max(low + 1.0),
            _ if low < 0.0 => low - margin..high + margin,
            _ => (low - margin).max(0.0)..high + margin,
        };
        let title = format!("{title}{}", if logarithmic { " (log scale)" } else { "" });
        Scale {
            title,
            range,
            logarithmic,
            whole: matches!(self, Self::Count(_)),
            is_time: matches!(self, Self::Time),
        }
    }
}

/// Drops points that are huge or NaN and rounds tiny coordinates to 0, since the plotting library cannot place
/// ticks near the limits of f64.
fn drawable(points: &[(f64, f64)]) -> impl Iterator<Item = (f64, f64)> {
    let flushed = |value: f64| if value.abs() < 1e-100 { 0.0 } else { value };
    points
        .iter()
        .filter(|(x, y)| x.abs() < 1e100 && y.abs() < 1e100)
        .map(move |&(x, y)| (flushed(x), flushed(y)))
}

/// Thins a long line. It keeps the early points, where a trace moves most, and ever fewer of the later ones.
fn thinned(points: &[(f64, f64)]) -> Vec<(f64, f64)> {
    if points.len() <= MOST_POINTS {
        return points.into();
    }
    let index =
        |step: usize| (points.len() as f64).powf(step as f64 / MOST_POINTS as f64).round() as usize - 1;
    let mut indices: Vec<_> = (0..=MOST_POINTS).map(index).collect();
    indices.dedup();
    indices.into_iter().map(|index| points[index]).collect()
}

/// Formats a tick's value without the stray digits that floating-point rounding leaves.
fn tick(value: f64) -> String {
    let value: f64 = format!("{value:.5e}").parse().unwrap_or(value);
    if value == 0.0 || (1e-3..1e5).contains(&value.abs()) { value.to_string() } else { format!("{value:e}") }
}

/// Formats a tick of seconds since 1970, with as much detail as an axis that covers `span` needs.
fn date_tick(seconds: f64, span: &Range<f64>) -> String {
    const DAY: f64 = 86_400.0;
    let pattern = match (span.end - span.start) / DAY {
        ..1.0 => "%H:%M:%S",
        ..5.0 => "%m-%d %H:%M",
        ..500.0 => "%Y-%m-%d",
        _ => "%Y-%m",
    };
    jiff::Timestamp::from_second(seconds as i64)
        .map_or(String::new(), |time| time.strftime(pattern).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_that_are_empty_flat_or_extreme_are_drawn() {
        let lines: [&[f64]; 8] = [
            &[],
            &[0.0],
            &[3.0, 3.0],
            &[f64::NAN, f64::INFINITY],
            &[1e-320, 1e300],
            &[1e-40, 2e-40],
            &[1e-90, 1e90],
            &[1.0, 1.0 + 1e-15],
        ];
        for values in lines {
            for axis in [Axis::Linear("a"), Axis::Amount("a"), Axis::Magnitude("a")] {
                let chart =
                    Chart::of_line(Axis::Count("b"), axis, (0..).map(f64::from).zip(values.iter().copied()));
                assert!(!chart.drawing((400, 300)).unwrap().body.contains("NaN"), "{values:?}");
            }
        }
    }

    #[test]
    fn a_long_line_is_thinned_and_keeps_its_ends() {
        let points: Vec<_> = (0..100_000).map(|index| (f64::from(index), 1.0)).collect();
        let few = thinned(&points);
        assert!(few.len() <= MOST_POINTS + 1);
        assert_eq!((few.first(), few.last()), (points.first(), points.last()));
    }
}
