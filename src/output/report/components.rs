//! The part of the report that has a card for each component.

use super::drawing::{Anchor, Drawing, Figures, Font};
use super::html::section;
use super::panels::{self, Panel};
use super::titles::{Title, shown};
use crate::config::Recipe;
use crate::error::Result;
use crate::output::folder::Summary;
use crate::output::tables::Digests;
use crate::output::words;

/// The number of components side by side in `figure-components.svg`. Mutational spectra get a row each instead.
const CARDS_ACROSS: usize = 4;

struct Card<'t> {
    title: &'t Title,
    share: f64,
    note: Option<String>,
    panels: Vec<Panel>,
}

impl<'t> Card<'t> {
    fn of(
        k: usize,
        summary: &Summary,
        digests: &Digests,
        title: &'t Title,
        recipe: Option<Recipe>,
    ) -> Result<Self> {
        let component = &summary.components[k];
        let mut card = Self { title, share: component.share, note: None, panels: Vec::new() };
        if digests.factors.iter().any(|digest| digest.heaviest[k].is_empty()) {
            return Ok(Self { note: Some("Dead: all its weights are zero.".into()), ..card });
        }
        let recurrence = summary.restarts.as_ref().and_then(|restarts| restarts.recurrence.get(k));
        let recurrence = recurrence.map(|cosine| format!("recurs across starts: {cosine:.2}"));
        card.note = component.stability.map(|stability| format!("stability: {stability:.2}")).or(recurrence);
        for (place, digest) in digests.factors.iter().enumerate() {
            card.panels.extend(panels::of_factor(digest, k, recipe)?);
            let markers = digests.markers.as_ref().filter(|_| place == 0);
            card.panels.extend(markers.and_then(|markers| panels::of_markers(markers, k)));
        }
        Ok(card)
    }

    /// The card as HTML. Its heading has a bar for the component's share of the model, and a share of `largest` fills
    /// the card's width.
    fn html(&self, largest: f64) -> String {
        format!(
            "<article><h3 style=\"--bar:{:.0}%\"><span>{}</span><span>{}</span></h3>{}\n{}</article>\n",
            100.0 * self.share / largest,
            self.title.html(),
            words::percent(self.share),
            self.note.iter().map(|note| format!("<p class=note>{note}</p>")).collect::<String>(),
            self.panels.iter().map(Panel::html).collect::<String>()
        )
    }

    fn drawing(&self) -> Drawing {
        let mut parts: Vec<Drawing> = self.panels.iter().map(Panel::drawing).collect();
        let width = parts.iter().map(|part| part.width).fold(panels::WIDTH, f64::max);
        let mut heading = Drawing::new(width, 18.0);
        heading.text(
            (0.0, 14.0),
            Anchor::Start,
            Font::BOLD,
            &Font::BOLD.fitted(&self.title.text(), width - 50.0),
        );
        heading.text((width, 14.0), Anchor::End, Font::FAINT, &words::percent(self.share));
        parts.insert(0, heading);
        Drawing::grid(&parts, 1, 4.0)
    }
}

pub fn cards(
    summary: &Summary,
    digests: &Digests,
    titles: &[Title],
    recipe: Option<Recipe>,
    figures: &mut Figures,
) -> Result<String> {
    let card = |k: usize| Card::of(k, summary, digests, &titles[k], recipe);
    let cards = shown(summary, |_| false).into_iter().map(card).collect::<Result<Vec<_>>>()?;
    if cards.is_empty() {
        return Ok(String::new());
    }
    let has = |is_kind: fn(&Panel) -> bool| cards.iter().flat_map(|card| &card.panels).any(is_kind);
    let (class, across) = match () {
        _ if has(|panel| matches!(panel, Panel::Spectrum(_))) => ("cards whole", 1),
        _ if has(|panel| matches!(panel, Panel::Picture(..)))
            && !has(|panel| matches!(panel, Panel::Curve(_))) =>
        {
            ("cards", CARDS_ACROSS)
        }
        _ => ("cards wide", CARDS_ACROSS),
    };
    figures.add(
        "components",
        &Drawing::grid(&cards.iter().map(Card::drawing).collect::<Vec<_>>(), across, 12.0),
    );
    let largest = cards.iter().map(|card| card.share).fold(f64::MIN_POSITIVE, f64::max);
    let html: String = cards.iter().map(|card| card.html(largest)).collect();
    let note = note(summary, digests, &cards);
    Ok(section("Components", &format!("<p class=note>{note}</p><div class=\"{class}\">{html}</div>")))
}

fn note(summary: &Summary, digests: &Digests, cards: &[Card<'_>]) -> String {
    let measure = if summary.loss.is_least_squares() {
        "of the sum of all their squared norms"
    } else {
        "of the counts"
    };
    let mut note = format!("The percentage is a component's share {measure}. Rows count from 0.");
    if digests.markers.is_some() {
        note += " Top features have the largest weights in a component, even if other components have them too. \
                 Markers set it apart: they rise most in the samples that use it, measured in standard deviations.";
    }
    let all = summary.components.len();
    if all > cards.len() {
        let rest = words::percent((1.0 - cards.iter().map(|card| card.share).sum::<f64>()).max(0.0));
        note +=
            &format!(" These are the heaviest {} of {all}; the rest have {rest} between them.", cards.len());
    }
    note
}
