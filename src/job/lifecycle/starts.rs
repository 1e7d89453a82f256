//! How many starts a consensus has, and which samples they are fitted to.

use indicatif::HumanCount;

use super::solve::Planned;
use crate::engine::runs::Schedule;
use crate::engine::runs::components::Components;
use crate::engine::runs::consensus::{Agreed, most_starts};
use crate::engine::runs::identity::STARTS_ON_SUBSAMPLE;
use crate::engine::target::Target;
use crate::error::Result;
use crate::kernel::Real;
use crate::random::Stream;
use crate::solver::Side;

/// A start has found a component of the consensus if one of its own has at least this cosine with it.
const FOUND: f64 = 0.9;
/// A consensus gets more starts only if one iteration of all its starts, the new ones included, costs at most this
/// much. The unit is that of `Problem::iteration_cost`.
const CHEAP: f64 = 5e9;

/// The number of rows that a subsample needs, so that several starts on it show which components recur. Both a
/// consensus and the `rank` command size their subsamples by it.
pub fn rows_for_starts(columns: usize, rank: usize) -> usize {
    (500 * rank).max(2 * columns).max(10_000)
}

impl Planned<'_, '_> {
    /// The subsample that the starts of a consensus are fitted to, or `None` if the starts use all the data. A
    /// subsample is used only if V has many more samples than the starts need, V is not transposed, `init_h` is unset,
    /// and the rows that are drawn are typical of V. A resumed job uses one only if its checkpoint did.
    pub fn subsample_for_starts(
        &mut self,
        whole: &Target<'_>,
        rank: usize,
    ) -> Result<Option<Target<'static>>> {
        let Self { job, engine, .. } = self;
        let settings = job.settings;
        let size = rows_for_starts(whole.view.columns(), rank);
        let is_wanted = match self.is_resumed {
            true => !job.resumes_without(STARTS_ON_SUBSAMPLE)?,
            false => settings.consensus,
        };
        let is_possible = whole.layout.components == Side::Resident && settings.init_h.is_none();
        if !is_wanted || !is_possible || whole.view.rows < 3 * size {
            return Ok(None);
        }
        let share = size as f64 / whole.view.rows as f64;
        let drawn =
            whole.view.select(engine, |row| Stream::StartSample.uniform(settings.seed, row) < share)?;
        if !whole.is_represented_by(&drawn, settings.loss) {
            return Ok(None);
        }
        job.context.note(&format!(
            "the starts are fitted to a random subsample of {} samples, and their answer is then finished on all",
            HumanCount(drawn.rows as u64)
        ));
        self.identity.push((STARTS_ON_SUBSAMPLE.into(), "yes".into()));
        whole.on(drawn).with_subsample(engine, settings, rank).map(Some)
    }

    /// The consensus of the schedule's starts. If a recipe chose the number of starts, that number may be doubled, up
    /// to twice. This happens while the starts are cheap, `max_seconds` is unset, and some component was found by too
    /// few of them.
    pub fn agree<T: Real>(&self, schedule: &mut Schedule<'_, T>) -> Result<Agreed> {
        let settings = self.job.settings;
        let target = schedule.target;
        let problem = target.problem::<T>(self.engine.kernel, schedule.entries[0].spec.rank, settings);
        loop {
            let starts: Vec<usize> = (0..schedule.entries.len()).collect();
            let agreed = self.engine.consensus(target, schedule, &starts)?;
            let doubled = 2 * starts.len();
            let may_double = doubled <= most_starts(settings, problem.rank)
                && doubled as f64 * problem.iteration_cost() <= CHEAP
                && settings.max_seconds.is_none();
            if !may_double || !self.is_in_doubt(&agreed, schedule)? {
                return Ok(agreed);
            }
            self.job.context.note(&format!(
                "the consensus of {0} starts is in doubt, so {0} more are fitted",
                starts.len()
            ));
            schedule.add_restarts(starts.len())?;
            schedule.complete()?;
        }
    }

    /// Whether some component of the consensus was found by too few starts to rule out chance. A component is safe if
    /// the starts that found it outnumber the others by at least 3√n, where n is the number of starts.
    fn is_in_doubt<T: Real>(&self, agreed: &Agreed, schedule: &mut Schedule<'_, T>) -> Result<bool> {
        let target = schedule.target;
        let consensus = Components(vec![agreed.components.clone()]);
        let starts = schedule.entries.len();
        let mut leads = vec![0.0; agreed.components.rank];
        for start in 0..starts {
            let own = self.engine.components(target, schedule.run(start)?)?;
            for (lead, (_, cosine)) in leads.iter_mut().zip(self.engine.partners(&consensus, &own)?) {
                *lead += if cosine >= FOUND { 1.0 } else { -1.0 };
            }
        }
        Ok(leads.iter().any(|&lead| lead < 3.0 * (starts as f64).sqrt()))
    }
}
