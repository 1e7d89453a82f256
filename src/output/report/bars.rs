//! A short list with a horizontal bar behind each item, as HTML and as a drawing.

use super::drawing::{Anchor, Drawing, Font};
use super::html::escaped;

const LINE: f64 = 19.0;

/// One line of a list. Its texts are not escaped yet.
#[derive(Default)]
pub struct Bar {
    pub label: String,
    /// A remark in smaller type after the label.
    pub detail: Option<String>,
    /// The start of a document, which is shown below the label.
    pub excerpt: Option<String>,
    /// The number that is printed.
    pub figure: String,
    /// The number that sets the bar's length.
    pub size: f64,
}

pub struct Bars {
    pub title: String,
    /// Whether the list is of markers. Their bars have another colour, so that they are not taken for top features.
    pub are_markers: bool,
    pub lines: Vec<Bar>,
}

impl Bars {
    fn lengths(&self) -> impl Iterator<Item = (&Bar, f64)> {
        let largest = self.lines.iter().map(|line| line.size).fold(f64::MIN_POSITIVE, f64::max);
        self.lines.iter().map(move |line| (line, line.size / largest))
    }

    pub fn html(&self) -> String {
        let line = |(line, length): (&Bar, f64)| {
            let label = escaped(&line.label);
            let detail = line.detail.iter().map(|detail| format!(" <small>{}</small>", escaped(detail)));
            let excerpt = line.excerpt.iter().map(|text| format!("<q>{}</q>", escaped(text)));
            format!(
                "<li style=\"--bar:{:.0}%\"><span title=\"{label}\">{label}{}</span><span>{}</span></li>",
                100.0 * length,
                detail.chain(excerpt).collect::<String>(),
                line.figure
            )
        };
        let class = if self.are_markers { "bars markers" } else { "bars" };
        format!(
            "<h4>{}</h4><ol class=\"{class}\">{}</ol>\n",
            self.title,
            self.lengths().map(line).collect::<String>()
        )
    }

    pub fn drawing(&self, width: f64) -> Drawing {
        let mut drawing = Drawing::new(width, LINE * (self.lines.len() + 1) as f64);
        drawing.text((0.0, 13.0), Anchor::Start, Font::FAINT, &self.title);
        for (row, (line, length)) in self.lengths().enumerate() {
            let top = LINE * (row + 1) as f64;
            drawing.rectangle(
                (0.0, top),
                (width * length, LINE - 1.0),
                if self.are_markers { "#fbe3b3" } else { "#d5eaf7" },
            );
            let room = width - 12.0 - Font::PLAIN.width_of(&line.figure);
            let label = Font::PLAIN.fitted(line.excerpt.as_ref().unwrap_or(&line.label), room);
            drawing.text((4.0, top + 14.0), Anchor::Start, Font::PLAIN, &label);
            drawing.text((width - 4.0, top + 14.0), Anchor::End, Font::PLAIN, &line.figure);
        }
        drawing
    }
}
