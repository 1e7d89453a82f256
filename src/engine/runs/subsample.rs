//! The steps that schemes take on the subsample between two reads of V. The runs share their passes over it.

use super::run::Run;
use crate::engine::Engine;
use crate::engine::pass::{PassBuffers, Slots};
use crate::engine::target::Subsample;
use crate::engine::visitors::update::Update;
use crate::error::Result;
use crate::kernel::Real;
use crate::solver::schemes::scheme::SubsampleSteps;
use crate::solver::{Buffers, Slot};

/// The steps that one run is taking on the subsample, and that run's copy of the subsample's rows of S.
struct Stepping<T: Real> {
    run: usize,
    steps: Box<dyn SubsampleSteps<T>>,
    slots: Slots,
}

impl Engine<'_> {
    /// Copies the subsample's rows of the run's best S to slot 0 of new slots.
    fn subsample_slots<T: Real>(&self, subsample: &Subsample, run: &Run<T>) -> Result<Slots> {
        let mut slots = Slots::beside(&run.problem, &subsample.target.view);
        slots.open::<T>(Slot(0), self)?;
        let best = &run.state.result().streamed;
        let mut buffers = Buffers::<T>::default();
        for (place, &row) in subsample.rows.iter().enumerate() {
            let values = run.slots.load(best, row..row + 1, &mut buffers.streamed, &mut buffers.slots)?;
            slots.store(Slot(0), place, values, &mut buffers.spare[0])?;
        }
        Ok(slots)
    }

    /// Takes the steps on the subsample that the runs' schemes ask for. If this is interrupted, the runs are unchanged.
    pub(super) fn step_on_subsample<T: Real>(
        &self,
        subsample: &Subsample,
        runs: &mut [&mut Run<T>],
        pass_buffers: &mut PassBuffers<T>,
    ) -> Result<()> {
        let view = &subsample.target.view;
        let mut all = Vec::new();
        for (index, run) in runs.iter().enumerate() {
            if let Some(steps) = run.state.scheme().subsample_steps(&run.problem, view.rows) {
                all.push(Stepping { run: index, steps, slots: self.subsample_slots(subsample, run)? });
            }
        }
        loop {
            let mut going = Vec::new();
            for stepping in &mut all {
                if let Some(request) = stepping.steps.request() {
                    let request = self.with_penalty(stepping.steps.problem(), &stepping.slots, request)?;
                    going.push((stepping, request));
                }
            }
            if going.is_empty() {
                break;
            }
            let updates: Vec<_> = going
                .iter()
                .map(|(stepping, request)| {
                    Update::new(stepping.steps.problem(), request, &stepping.slots, view.is_sparse())
                })
                .collect();
            let sums = self.update_pass(view, &updates, pass_buffers)?;
            drop(updates);
            let mut going = going.into_iter();
            sums.try_for_each(|_, layout, summed| {
                let (stepping, request) = going.next().expect("every run has made a request");
                stepping.steps.absorb(&request, layout, summed.blocks, summed.lines)
            })?;
        }
        for Stepping { run, steps, .. } in all {
            runs[run].state.scheme_mut().absorb_subsample(steps.end());
        }
        Ok(())
    }
}
