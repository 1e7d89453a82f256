//! Checks that settings are in range and that they go together.

use std::path::Path;

use super::cap_total::CapTotal;
use super::choices::{Baseline, Loss, Order, Solver};
use super::job_file::{is_on_the_web, is_stdin, is_url};
use super::settings::{PenaltySettings, Settings};
use crate::catalogue::Property;
use crate::error::{Error, Result};

const MOST_THREADS: usize = 4096;
const MOST_RESTARTS: usize = 10_000;
/// The largest absolute value of β that is accepted. Beyond it, values raised to the power β may overflow even f64.
const LARGEST_BETA: f64 = 10.0;
const LONGEST_NGRAM: usize = 8;

impl Settings {
    /// Refuses values that are out of range and settings that do not go together. Every job calls it.
    pub fn check(&self) -> Result<()> {
        self.check_ranges()?;
        self.output.dir.iter().chain(&self.resources.scratch).try_for_each(|path| require_writable(path))?;
        require(
            !self.resources.scratch.as_deref().is_some_and(is_url),
            "`scratch` is a URL, and must be a folder on a disk.",
        )?;
        require(
            self.input.path.iter().filter(|path| is_stdin(path)).count() < 2,
            "`-` is stdin, which can be read only once.",
        )?;
        require(
            self.input.text_column.is_none()
                || (self.input.columns.is_empty() && self.input.triples.is_empty()),
            "`text_column` makes the words of documents the features, so it goes with neither `columns` nor `triples`.\nLeave one of them out.",
        )?;
        require(
            (self.loss == Loss::Beta) == self.beta.is_some(),
            "`beta` and `loss = \"beta\"` go together.\nSet both, as in --loss beta --beta 1.5.",
        )?;
        require(self.init_h.is_none() || self.init_w.is_some(), "`init_h` needs `init_w` beside it.")?;
        require(
            self.output.order == Order::Weight || self.init_w.is_some() || self.fixed_w.is_some(),
            "`order = \"given\"` keeps the order of `init_w`, which is not set.\nSet it, or leave `order` out.",
        )?;
        let mut solvers = self.solvers.iter().chain([&self.solver]);
        solvers.find_map(|&solver| self.objection_to(solver)).map_or(Ok(()), |why| Err(Error::settings(why)))
    }

    fn check_ranges(&self) -> Result<()> {
        let amounts = [
            ("tolerance", Some(self.tolerance)),
            ("assignment_threshold", Some(self.assignment_threshold)),
            ("max_seconds", self.max_seconds),
            ("target_error", self.target_error),
            ("checkpoint_seconds", Some(self.resources.checkpoint_seconds)),
        ];
        let l1_ratio = self.penalty.l1_ratio;
        within("l1_ratio", l1_ratio, (0.0..=1.0).contains(&l1_ratio), "from 0 to 1")?;
        let penalties = PenaltySettings::KEYS
            .iter()
            .map(|key| (key.flat_name(), key.value(self).and_then(|text| text.parse::<f64>().ok())));
        for (name, amount) in amounts.into_iter().chain(penalties) {
            amount.map_or(Ok(()), |amount| {
                within(name, amount, (0.0..f64::INFINITY).contains(&amount), "0 or more")
            })?;
        }
        let floor = self.squarem_floor;
        let scale = self.input.scale;
        let threads = self.resources.threads;
        within("squarem_floor", floor, (0.0..1.0).contains(&floor), "at least 0 and below 1")?;
        let share = self.input.max_share;
        within("max_share", share, share > 0.0 && share <= 1.0, "above 0 and at most 1")?;
        within("scale", scale, scale > 0.0 && scale.is_finite(), "above 0")?;
        if let CapTotal::At(cap) = self.input.cap_total {
            within("cap_total", cap, cap > 0.0 && cap.is_finite(), "above 0")?;
        }
        within("threads", threads, threads <= MOST_THREADS, &format!("at most {MOST_THREADS}"))?;
        let restarts = self.restarts.unwrap_or(1);
        within(
            "restarts",
            restarts,
            (1..=MOST_RESTARTS).contains(&restarts),
            &format!("from 1 to {MOST_RESTARTS}"),
        )?;
        if let Some(beta) = self.beta {
            within(
                "beta",
                beta,
                beta.abs() <= LARGEST_BETA,
                &format!("from -{LARGEST_BETA} to {LARGEST_BETA}"),
            )?;
        }
        if let Some(robust) = self.robust {
            within("robust", robust, robust > 0.0 && robust.is_finite(), "above 0")?;
        }
        let ngrams = self.input.ngrams;
        within(
            "ngrams",
            ngrams,
            (1..=LONGEST_NGRAM).contains(&ngrams),
            &format!("from 1 to {LONGEST_NGRAM}"),
        )?;
        within("max_iterations", self.max_iterations, self.max_iterations > 0, "1 or more")?;
        let image = &self.input.image_shape;
        require(
            matches!(image[..], [] | [_, _] | [_, _, 1 | 3]) && !image.contains(&0),
            "`image_shape` is [height, width], or [height, width, 3] for colour, with no zeros.",
        )
    }

    /// If `solver` cannot run this job, returns a message that says why and names the solvers that can.
    pub(crate) fn objection_to(&self, solver: Solver) -> Option<String> {
        let lacks_loss = |solver: Solver| solver.scheme(self.loss).is_none();
        let lacks_penalties =
            |solver: Solver| self.penalty != PenaltySettings::default() && !solver.has(Property::Penalties);
        let setting = if lacks_loss(solver) {
            format!("loss = \"{}\"", self.loss)
        } else if lacks_penalties(solver) {
            "penalties".into()
        } else {
            return None;
        };
        let able = Solver::all().filter(|&other| !lacks_loss(other) && !lacks_penalties(other));
        let able: Vec<_> = able.map(|other| format!("\"{other}\"")).collect();
        Some(format!(
            "the solver `{solver}` does not support {setting}.\nUse solver = {}.",
            able.join(" or ")
        ))
    }

    /// Refuses the settings that cannot be followed if the values have uncertainties.
    pub(crate) fn check_for_uncertainties(&self) -> Result<()> {
        let input = &self.input;
        require(
            self.loss == Loss::Frobenius,
            &format!(
                "uncertainties weigh squared errors, so they do not go with `loss = \"{}\"`.\nUse `loss = \"frobenius\"`.",
                self.loss
            ),
        )?;
        require(
            !input.log1p,
            "`log1p` is not linear, so the uncertainties cannot follow it.\nLeave it out. Uncertainties already keep large values from ruling the fit.",
        )?;
        require(
            input.baseline == Baseline::None,
            "`baseline` clips values at zero, which is not linear, so the uncertainties cannot follow it.\nLeave it out.",
        )?;
        require(
            input.batch_labels().is_empty() && input.cap_total == CapTotal::None,
            "`batch` and `cap_total` learn their factors from the values as if all were equally sure, so they do not go with uncertainties.\nLeave them out.",
        )
    }

    /// Whether `alpha_weights` or `alpha_components` is set. They are the elastic net penalties of scikit-learn.
    pub(crate) fn has_elastic_net(&self) -> bool {
        self.penalty.alpha_weights > 0.0 || self.penalty.alpha_components > 0.0
    }

    /// Refuses settings that make no sense in a job that learns W.
    pub(crate) fn check_for_learning(&self) -> Result<()> {
        require(
            (self.penalty.alpha_weights > 0.0) == (self.penalty.alpha_components > 0.0),
            "`alpha_weights` and `alpha_components` go together: with one alone the objective has no minimum, since the other factor can take all the scale.\nSet both, or use `l1_h` and `l2_h` for the weights and `l1_w` for the components.",
        )
    }

    pub(crate) fn required_rank(&self) -> Result<usize> {
        self.rank.ok_or_else(|| {
            Error::settings("`rank` is not set.\nGive the number of components, as in --rank 10; `nmfstream rank` helps to choose it.")
        })
    }
}

/// Fails if `path` cannot be written to because it is `-` or is on a web server.
pub fn require_writable(path: &Path) -> Result<()> {
    let name = path.display();
    require(
        !is_stdin(path),
        "what is written is no stream, so it cannot go to `-`.\nName a path; --json prints the summary on stdout.",
    )?;
    require(
        !is_on_the_web(path),
        &format!(
            "{name} is on a web server, which cannot be written to.\nName a folder, or a bucket as s3://, gs:// or az://."
        ),
    )
}

fn require(holds: bool, message: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::settings(message)) }
}

fn within(name: &str, value: impl std::fmt::Display, holds: bool, range: &str) -> Result<()> {
    require(holds, &format!("`{name}` is {value}, and must be {range}."))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(pairs: &[(&str, &str)]) -> Result<()> {
        let mut settings = Settings::default();
        pairs.iter().for_each(|(name, text)| settings.set(name, text).unwrap());
        settings.check()
    }

    #[test]
    fn values_out_of_range_are_refused_by_name() {
        for pair in [
            ("max_iterations", "0"),
            ("tolerance", "-1"),
            ("l2_h", "-0.5"),
            ("scale", "0"),
            ("cap_total", "0"),
            ("assignment_threshold", "-1"),
            ("restarts", "0"),
            ("squarem_floor", "1"),
            ("image_shape", "64"),
            ("init_h", "H.npy"),
        ] {
            assert!(check(&[pair]).unwrap_err().to_string().contains(pair.0), "{pair:?}");
        }
    }

    #[test]
    fn solvers_go_with_the_losses_and_penalties_that_they_support() {
        let passing = |pair| {
            let names = Solver::NAMES.iter().filter(|name| check(&[pair, ("solver", name)]).is_ok());
            names.copied().collect::<Vec<_>>()
        };
        assert_eq!(passing(("loss", "kl")), ["auto", "mu", "acc-mu"]);
        assert_eq!(passing(("l1_h", "1")), ["auto", "inom", "mu", "acc-mu", "hals", "anls", "admm"]);
        assert_eq!(passing(("missing", "mask")), Solver::NAMES);
        assert!(check(&[("loss", "kl"), ("solvers", "mu,inom")]).is_err());
    }
}
