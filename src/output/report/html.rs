//! Pieces of HTML for the report. Every text that comes from a user goes through [`escaped`].

use crate::error::visible;
use crate::output::words::Table;

pub fn escaped(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;")];
    // XML allows neither of these two code points.
    let text = &text.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    entities.iter().fold(visible(text), |text, (letter, entity)| text.replace(*letter, entity))
}

/// A name of the user's, which is kept on one line.
pub fn identifier(name: &str) -> String {
    format!("<span class=id>{}</span>", escaped(name))
}

pub fn section(heading: &str, content: &str) -> String {
    format!("<section>\n<h2>{heading}</h2>\n{content}\n</section>\n")
}

/// Lays charts out side by side, or one below another on a narrow screen.
pub fn charts(charts: &[String]) -> String {
    format!("<div class=charts>{}</div>", charts.concat())
}

/// An HTML table whose first row is the header. `marked` is the row to highlight, counting from 0 below the header.
pub fn table(rows: &Table, marked: Option<usize>) -> String {
    let row = |(index, cells): (usize, &Vec<String>)| {
        let tag = if index == 0 { "th" } else { "td" };
        let class = if marked.is_some_and(|marked| marked + 1 == index) { " class=marked" } else { "" };
        format!(
            "<tr{class}>{}</tr>\n",
            cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escaped(cell))).collect::<String>()
        )
    };
    format!(
        "<div class=scrolls><table>{}</table></div>",
        rows.iter().enumerate().map(row).collect::<String>()
    )
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_label_can_neither_add_markup_nor_steer_or_reorder_the_text() {
        let shown = super::escaped("<é>\u{1b}[2J\u{202e}https://h/a?id=1");
        assert_eq!(shown, r"&lt;é&gt;\u{1b}[2J\u{202e}https://h/a?id=1");
    }
}
