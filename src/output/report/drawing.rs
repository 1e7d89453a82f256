//! Pictures in SVG, which serve both inside the page and as files of their own.

use super::html::escaped;

pub const INK: &str = "#1b1f24";
pub const FAINT_INK: &str = "#57606a";

/// Which end of a text lies at its position, and which way the text runs.
#[derive(Clone, Copy)]
pub enum Anchor {
    Start,
    Middle,
    End,
    /// The text starts at the position and runs upwards.
    Upwards,
    /// The text runs upwards and ends at the position.
    UpwardsToEnd,
}

#[derive(Clone, Copy)]
pub struct Font {
    pub size: f64,
    pub colour: &'static str,
    pub is_bold: bool,
}

impl Font {
    pub const PLAIN: Self = Self { size: 13.0, colour: INK, is_bold: false };
    pub const FAINT: Self = Self { size: 12.0, colour: FAINT_INK, is_bold: false };
    pub const BOLD: Self = Self { is_bold: true, ..Self::PLAIN };

    /// About how wide `text` is. The reader's own font decides the true width.
    pub fn width_of(self, text: &str) -> f64 {
        let letter = |letter: char| match letter {
            'a'..='z' | ' ' | ',' | '.' | ':' => 0.56,
            '\u{2e80}'.. => 1.0,
            _ => 0.68,
        };
        text.chars().map(letter).sum::<f64>() * self.size * if self.is_bold { 1.12 } else { 1.0 }
    }

    /// `text`, cut short with an ellipsis if it would be wider than `width`.
    pub fn fitted(self, text: &str, width: f64) -> String {
        if self.width_of(text) <= width {
            return text.into();
        }
        let ends = text.char_indices().map(|(end, _)| end);
        let end = ends.take_while(|&end| self.width_of(&text[..end]) + self.size <= width).last();
        format!("{}…", &text[..end.unwrap_or(0)])
    }
}

#[derive(Clone, Default)]
pub struct Drawing {
    pub width: f64,
    pub height: f64,
    /// The SVG elements. Any text of the user's in them must be escaped.
    pub body: String,
}

impl Drawing {
    pub fn new(width: f64, height: f64) -> Self {
        Self { width, height, body: String::new() }
    }

    /// Sets drawings out in rows of `columns`, with `gap` between them.
    pub fn grid(parts: &[Self], columns: usize, gap: f64) -> Self {
        let cell = parts.iter().map(|part| part.width).fold(0.0, f64::max) + gap;
        let mut whole = Self::new(cell * columns.min(parts.len()) as f64 + gap, gap);
        for row in parts.chunks(columns) {
            for (column, part) in row.iter().enumerate() {
                let (x, y) = (gap + column as f64 * cell, whole.height);
                whole.body += &format!("<g transform=\"translate({x:.0} {y:.0})\">{}</g>\n", part.body);
            }
            whole.height += row.iter().map(|part| part.height).fold(0.0, f64::max) + gap;
        }
        whole
    }

    /// Draws `text`, which is escaped here.
    pub fn text(&mut self, (x, y): (f64, f64), anchor: Anchor, font: Font, text: &str) {
        let (end, is_turned) = match anchor {
            Anchor::Start => ("start", false),
            Anchor::Middle => ("middle", false),
            Anchor::End => ("end", false),
            Anchor::Upwards => ("start", true),
            Anchor::UpwardsToEnd => ("end", true),
        };
        let turn =
            if is_turned { format!(" transform=\"rotate(-90 {x:.1} {y:.1})\"") } else { String::new() };
        let weight = if font.is_bold { " font-weight=\"bold\"" } else { "" };
        self.body += &format!(
            r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{end}" font-size="{}" fill="{}"{weight}{turn}>{}</text>"#,
            font.size,
            font.colour,
            escaped(text)
        );
    }

    pub fn rectangle(&mut self, (x, y): (f64, f64), (width, height): (f64, f64), colour: &str) {
        self.body += &format!(
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{colour}"/>"#
        );
    }

    pub fn svg(&self) -> String {
        let Self { width, height, body } = self;
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" width="{width:.0}" height="{height:.0}" viewBox="0 0 {width:.0} {height:.0}" role="img" font-family="sans-serif"><rect width="{width:.0}" height="{height:.0}" fill="#fff"/>{body}</svg>"##
        )
    }
}

/// The figures of a report, as the names and the contents of their files.
#[derive(Default)]
pub struct Figures(pub Vec<(String, String)>);

impl Figures {
    pub fn add(&mut self, name: &str, drawing: &Drawing) {
        self.0.push((crate::output::folder::figure_name(name), drawing.svg() + "\n"));
    }
}
