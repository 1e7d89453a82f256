//! Recipes, which are named sets of defaults for one kind of data, such as `single-cell`.

use super::choices::{Command, Loss, Precision, Recipe};
use super::expected::AxisRule;
use super::keys::{ANSWERS, FEATURE_STEPS, Key, MATRIX_ONLY};
use super::settings::Settings;
use crate::catalogue::Property;

fn keys_of(recipe: Recipe) -> &'static [(&'static str, &'static str)] {
    match recipe {
        Recipe::SingleCell => &[
            ("min_samples", "3"),
            ("variable_features", "2000"),
            ("weighting", "unit-variance"),
            ("restarts", "20"),
            ("consensus", "true"),
            ("markers", "true"),
            ("scaling", "proportions"),
        ],
        Recipe::Text => {
            &[("stop_words", "english"), ("min_samples", "5"), ("max_share", "0.5"), ("weighting", "tfidf")]
        }
        Recipe::Signatures => &[
            ("samples", "columns"),
            ("loss", "kl"),
            ("restarts", "20"),
            ("consensus", "true"),
            ("scaling", "unit-sum"),
            ("assignment", "sparse"),
            ("cap_total", "auto"),
            ("sample_fit", "true"),
        ],
        Recipe::Spectra => &[("normalize", "l2"), ("l1_h", "0.1"), ("min_volume", "0.005")],
        Recipe::Movie => &[("baseline", "mean")],
    }
}

/// Whether any recipe sets the setting called `name`.
pub fn is_of_a_recipe(name: &str) -> bool {
    let recipes = [Recipe::SingleCell, Recipe::Text, Recipe::Signatures, Recipe::Spectra, Recipe::Movie];
    recipes.into_iter().flat_map(keys_of).any(|(key, _)| *key == name)
}

fn is_penalty(name: &str) -> bool {
    Key::find(name).is_ok_and(|key| key.table == "penalty")
}

impl Settings {
    /// A copy of the settings as `command` uses them. The recipe is applied to the keys that `command` uses and that
    /// the user has not set. Even without a recipe, `beta` may change the loss or the precision, and some settings that
    /// `command` ignores are reset to their defaults.
    pub(crate) fn with_recipe(&self, command: Command) -> Self {
        let mut settings = self.clone();
        for &(name, value) in self.recipe.map(keys_of).unwrap_or_default() {
            let is_useless = match command {
                _ if name == "consensus" && settings.restarts.is_none_or(|restarts| restarts == 1) => true,
                // A solver that takes no penalty can still be used with a recipe.
                _ if is_penalty(name) && !self.solver.has(Property::Penalties) => true,
                Command::Transform => {
                    !["samples", "loss", "scaling", "assignment", "sample_fit"].contains(&name)
                }
                Command::Tensor => {
                    FEATURE_STEPS.contains(&name)
                        || MATRIX_ONLY.contains(&name)
                        || is_penalty(name)
                        || name == "normalize"
                }
                Command::Compare => name == "restarts" || name == "consensus",
                Command::Fit | Command::Rank => false,
            };
            let is_default = Key::find(name).is_ok_and(|key| key.value(self) == key.value(&Self::default()));
            if is_default && !is_useless && !self.assigned.0.contains(&name) {
                settings.set(name, value).expect("the recipes are valid");
                settings.input.samples_are_presumed |= name == "samples";
                settings.restarts_may_grow |= name == "restarts" && command == Command::Fit;
            }
        }
        settings.restarts_may_grow &= settings.consensus;
        settings.input.looks_for_documents |= self.recipe == Some(Recipe::Text) && command != Command::Tensor;
        if self.recipe == Some(Recipe::Spectra) && settings.input.axis_rule == AxisRule::First {
            settings.input.axis_rule = AxisRule::Pixels;
        }
        settings.settle_beta();
        // Reset the settings that this command does not use, so that one job file can serve every command.
        let ignored: &[&str] = match command {
            Command::Transform => &["fixed_w", "consensus", "markers", "order", "cap_total", "match_to"],
            Command::Rank => &ANSWERS,
            _ => &[],
        };
        settings.adopt(ignored, &Self::default());
        settings
    }

    /// Replaces the β-divergence with `kl` if β is 1, or with `frobenius` if β is 2, since those losses are quicker. If
    /// β is below 0 or above 3, `precision = "auto"` becomes f64, since such powers may overflow f32.
    fn settle_beta(&mut self) {
        let (Loss::Beta, Some(beta)) = (self.loss, self.beta) else { return };
        if beta == 1.0 || beta == 2.0 {
            self.loss = if beta == 1.0 { Loss::Kl } else { Loss::Frobenius };
            self.beta = None;
        } else if !(0.0..=3.0).contains(&beta) && self.precision == Precision::Auto {
            self.precision = Precision::F64;
        }
    }
}
