//! The rank that `rank` suggests is the planted one, whatever the seed.

use ndarray::Array2;
use nmfstream::{RankChoice, Source};

use crate::matrices::*;

fn choice(data: &Array2<f64>, pairs: &str) -> RankChoice {
    let outcome = nmfstream::rank(&settings(pairs), &Source::array(data.view()), &()).unwrap();
    outcome.summary().rank_choice.clone().unwrap()
}

#[test]
fn every_seed_finds_the_planted_rank_under_each_loss() {
    let counts = poisson(3, &(30.0 * planted(1, (120, 40), 4)));
    for loss in ["frobenius", "kl"] {
        for seed in 0..3 {
            let found = choice(&counts, &format!("ranks=2..6 loss={loss} seed={seed} restarts=3"));
            assert_eq!(found.suggested_rank, Some(4), "{loss} {seed}: {}", found.reason);
            assert!(found.holdouts.unwrap() >= 5 && found.equally_good.contains(&4));
            let [_, three, four, ..] = &found.ranks[..] else { panic!() };
            assert!(four.uncertainty.unwrap() > 0.0);
            assert!(three.holdout_error - four.holdout_error > 2.0 * four.uncertainty.unwrap());
        }
    }
}

#[test]
fn under_kl_a_weak_component_in_small_counts_is_seen() {
    // The noise of the large counts hides the last component from least squares.
    let mut w = sparse(2, (40, 3), 0.6);
    for (feature, mut row) in w.rows_mut().into_iter().enumerate() {
        let levels = if feature < 20 { [300.0, 300.0, 0.0] } else { [0.1, 0.1, 6.0] };
        row.iter_mut().zip(levels).for_each(|(value, level)| *value *= level);
    }
    let counts = poisson(3, &sparse(1, (150, 3), 0.6).dot(&w.t()));
    let found = choice(&counts, "ranks=1..5 loss=kl restarts=3");
    assert_eq!(found.suggested_rank, Some(3), "{}", found.reason);
}
