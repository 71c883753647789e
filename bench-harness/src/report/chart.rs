//! Draws rows of figures against one horizontal axis, grouped by rig, as SVG.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::coord::ranged1d::BoldPoints;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::Measurement;
use super::text::{distinct, list, number, printable};

const WIDTH: i32 = 880;
const MARGIN: i32 = 24;
const ROW_HEIGHT: i32 = 26;
const LINE_HEIGHT: i32 = 18;
/// Room right of the axis for the longest row's figure.
const FIGURE_WIDTH: i32 = 130;
/// The viewer picks the font, so text is laid out by the mean width of a wide one.
const CHARACTER_WIDTH: i32 = 8;
const NAME_CHARACTERS: usize = 44;
const LINE_CHARACTERS: usize = 122;

const INK: RGBColor = RGBColor(0x1f, 0x23, 0x28);
const ASIDE: RGBColor = RGBColor(0x59, 0x63, 0x6e);
const RULE: RGBColor = RGBColor(0xdf, 0xe4, 0xea);
const OURS: RGBColor = RGBColor(0x09, 0x69, 0xda);
const THEIRS: RGBColor = RGBColor(0x96, 0xa0, 0xab);

pub(super) struct Chart<'a> {
    pub title: &'a str,
    /// What the axis and the marks mean.
    pub key: &'a str,
    pub rows: Vec<Row<'a>>,
    pub footnotes: Vec<String>,
}

pub(super) struct Row<'a> {
    pub measurement: &'a Measurement,
    pub mark: Mark,
    /// The figure, written beside the mark.
    pub caption: String,
}

pub(super) enum Mark {
    /// A bar from zero, with a whisker across the range of the repeats.
    Bar { value: f64, range: Option<[f64; 2]> },
    /// The p50, p90, p99 and p99.9, as a line that thins towards the tail.
    Taper([f64; 4]),
}

impl Mark {
    fn extent(&self) -> [f64; 2] {
        match *self {
            Self::Bar { value, range } => [0.0, range.map_or(value, |[_, max]| max.max(value))],
            Self::Taper([p50, .., tail]) => [p50, tail],
        }
    }
}

impl Chart<'_> {
    /// The chart, or `None` if it has no rows. Tapers get a logarithmic axis.
    pub fn draw(&self) -> Result<Option<String>> {
        let Some(first) = self.rows.first() else {
            return Ok(None);
        };
        let ends = || self.rows.iter().flat_map(|row| row.mark.extent());
        // Bounded, since a saved report may hold any number and an axis must have a length.
        let high = ends().fold(1.0, f64::max).min(1e15);
        let svg = match first.mark {
            Mark::Bar { .. } => {
                let axis = plotters::coord::types::RangedCoordf64::from(0.0..high);
                let ticks = axis.key_points(BoldPoints(7));
                self.draw_on(&ticks, |value| value / high)
            }
            Mark::Taper(_) => {
                let from = ends().fold(high, f64::min).max(1.0).log10().floor();
                let to = high.log10().max(from + 1.0);
                let ticks: Vec<_> = (from as i32..=to as i32).map(|n| 10_f64.powi(n)).collect();
                self.draw_on(&ticks, |value| {
                    (value.max(1.0).log10() - from) / (to - from)
                })
            }
        };
        svg.map(Some)
    }

    /// `scale` gives a value's place along the axis, from 0 to 1.
    fn draw_on(&self, ticks: &[f64], scale: impl Fn(f64) -> f64) -> Result<String> {
        let rigs = distinct(self.rows.iter().map(|row| &row.measurement.rig));
        let footnotes = self.footnote_lines();
        let longest = self.rows.iter().map(|row| row.name().chars().count()).max();
        let left = MARGIN + 20 + CHARACTER_WIDTH * longest.unwrap_or(0) as i32;
        let length = f64::from(WIDTH - MARGIN - FIGURE_WIDTH - left);
        let x = |value| left + (scale(value).clamp(0.0, 1.0) * length).round() as i32;
        let top = 72;
        let bottom = top + ROW_HEIGHT * (self.rows.len() + rigs.len()) as i32 + 4;
        let height = bottom + 42 + LINE_HEIGHT * footnotes.len() as i32;

        let mut svg = String::new();
        let size = (WIDTH as u32, height as u32);
        let canvas = Canvas(SVGBackend::with_string(&mut svg, size).into_drawing_area());
        // A ground of its own keeps the chart readable on light and dark pages alike.
        canvas.block([0, WIDTH], [0, height], RULE)?;
        canvas.block([1, WIDTH - 1], [1, height - 1], WHITE)?;
        canvas.write(self.title, (MARGIN, 30), bold(18.0, INK))?;
        canvas.write(self.key, (MARGIN, 54), regular(12.5, ASIDE))?;
        for &tick in ticks {
            canvas.block([x(tick), x(tick) + 1], [top + ROW_HEIGHT - 4, bottom], RULE)?;
            let centred = regular(12.0, ASIDE).pos(Pos::new(HPos::Center, VPos::Center));
            canvas.write(&tick_label(tick), (x(tick), bottom + 12), centred)?;
        }
        let mut y = top + ROW_HEIGHT / 2;
        for rig in rigs {
            if !rig.is_empty() {
                let heading = format!("{} rig", shorten(rig));
                canvas.write(&heading, (MARGIN, y + 2), bold(13.0, INK))?;
            }
            y += ROW_HEIGHT;
            for row in self.rows.iter().filter(|row| row.measurement.rig == *rig) {
                canvas.row(row, y, x)?;
                y += ROW_HEIGHT;
            }
        }
        for (line, y) in footnotes
            .iter()
            .zip((bottom + 40..).step_by(LINE_HEIGHT as usize))
        {
            canvas.write(line, (MARGIN, y), regular(12.0, ASIDE))?;
        }
        canvas.0.present()?;
        drop(canvas);
        Ok(svg)
    }

    fn footnote_lines(&self) -> Vec<String> {
        let signs = self.rows.iter().flat_map(|row| signs(row.measurement));
        let signs = distinct(signs.map(|(sign, meaning)| format!("{sign} {meaning}")));
        let notes = signs.iter().chain(&self.footnotes);
        let lines = notes.flat_map(|note| textwrap::wrap(note, LINE_CHARACTERS));
        lines.map(String::from).collect()
    }
}

impl Row<'_> {
    fn name(&self) -> String {
        let measurement = self.measurement;
        shorten(&list(&[&measurement.contender, &measurement.label]))
    }
}

/// The footnote signs that a measurement's figure carries, and their meanings.
fn signs(measurement: &Measurement) -> impl Iterator<Item = (char, &'static str)> {
    let limited = measurement.harness_limited.is_some();
    let faulty = !measurement.faults().is_empty();
    let limited = limited.then_some(('*', "The harness was the bottleneck."));
    let faulty = faulty.then_some(('†', "Not every replica arrived once, intact and in order."));
    limited.into_iter().chain(faulty)
}

fn shorten(name: &str) -> String {
    match name.char_indices().nth(NAME_CHARACTERS) {
        Some((end, _)) => format!("{}…", &name[..end]),
        None => name.to_owned(),
    }
}

fn tick_label(tick: f64) -> String {
    let label = number(tick);
    if label.contains('.') {
        return label.trim_end_matches('0').trim_end_matches('.').to_owned();
    }
    label
}

fn regular(pixels: f64, colour: RGBColor) -> TextStyle<'static> {
    style(pixels, colour, FontStyle::Normal)
}

fn bold(pixels: f64, colour: RGBColor) -> TextStyle<'static> {
    style(pixels, colour, FontStyle::Bold)
}

fn style(pixels: f64, colour: RGBColor, weight: FontStyle) -> TextStyle<'static> {
    // plotters takes a line's height, and divides by this much for the SVG's font size.
    let font = FontDesc::new(FontFamily::SansSerif, pixels * 1.24, weight);
    font.color(&colour).pos(Pos::new(HPos::Left, VPos::Center))
}

struct Canvas<'a>(DrawingArea<SVGBackend<'a>, Shift>);

impl Canvas<'_> {
    fn write(&self, text: &str, at: (i32, i32), style: TextStyle) -> Result<()> {
        Ok(self.0.draw_text(&printable(text), &style, at)?)
    }

    fn block(&self, x: [i32; 2], y: [i32; 2], colour: RGBColor) -> Result<()> {
        let corners = [(x[0], y[0]), (x[1], y[1])];
        Ok(self.0.draw(&Rectangle::new(corners, colour.filled()))?)
    }

    fn row(&self, row: &Row, y: i32, x: impl Fn(f64) -> i32) -> Result<()> {
        let (colour, font) = if row.measurement.is_ours() {
            (OURS, bold(13.0, OURS))
        } else {
            (THEIRS, regular(13.0, INK))
        };
        let right_aligned = font.pos(Pos::new(HPos::Right, VPos::Center));
        self.write(&row.name(), (x(0.0) - 10, y), right_aligned)?;
        match row.mark {
            Mark::Bar { value, range } => {
                self.block([x(0.0), x(value)], [y - 9, y + 9], colour)?;
                if let Some(range) = range {
                    let [min, max] = range.map(&x);
                    self.block([min, max], [y, y + 1], INK)?;
                    self.block([min, min + 1], [y - 3, y + 4], INK)?;
                    self.block([max, max + 1], [y - 3, y + 4], INK)?;
                }
            }
            Mark::Taper(percentiles) => {
                let [p50, p90, p99, tail] = percentiles.map(&x);
                self.block([p99, tail], [y - 1, y + 1], colour)?;
                self.block([p90, p99], [y - 4, y + 4], colour)?;
                self.block([p50, p90], [y - 8, y + 8], colour)?;
                self.block([p50, p50 + 2], [y - 10, y + 10], INK)?;
            }
        }
        let signs: String = signs(row.measurement).map(|(sign, _)| sign).collect();
        let caption = format!("{} {signs}", row.caption);
        self.write(caption.trim_end(), (x(row.mark.extent()[1]) + 8, y), font)
    }
}
