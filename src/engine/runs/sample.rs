//! The steps that `auto` takes on a sample between two reads of V. The runs share their passes over it.

use super::run::Run;
use super::target::{Sample, Target};
use crate::engine::Engine;
use crate::engine::pass::{Buffers, PassBuffers, Slots, Visitor};
use crate::engine::visitors::Update;
use crate::error::Result;
use crate::kernel::Real;
use crate::solver::Slot;

impl Engine<'_> {
    /// If it is interrupted, the runs are as they were.
    pub(super) fn descend<T: Real>(
        &self,
        sample: &Sample,
        runs: &mut [&mut Run<T>],
        pass_buffers: &mut PassBuffers<T>,
    ) -> Result<()> {
        let (Target { view, .. }, mut descents) = (&sample.target, Vec::new());
        for (index, run) in runs.iter_mut().enumerate() {
            let Some(descent) = run.state.as_auto().and_then(|auto| auto.descent(&run.problem, view.samples))
            else {
                continue;
            };
            let (mut slots, mut buffers) = (Slots::beside(&run.problem, view), Buffers::<T>::default());
            slots.open::<T>(Slot(0), self)?;
            for (row, &whole) in sample.rows.iter().enumerate() {
                let h = run.slots.load(
                    &run.state.result().weights,
                    whole..whole + 1,
                    &mut buffers.h,
                    &mut buffers.slots,
                )?;
                slots.store(Slot(0), row, h, &mut buffers.spare)?;
            }
            descents.push((index, descent, slots));
        }
        loop {
            let going: Vec<_> =
                descents.iter_mut().filter(|(_, descent, _)| descent.steps_left > 0).collect();
            if going.is_empty() {
                break;
            }
            let requests: Vec<_> = going.iter().map(|(_, descent, _)| descent.request()).collect();
            let each = going.iter().zip(&requests);
            let updates: Vec<_> = each
                .map(|((_, descent, slots), request)| {
                    Update::new(&descent.problem, request, slots, view.matrix.sparse.is_some())
                })
                .collect();
            let visitors: Vec<_> = updates.iter().map(|update| update as &dyn Visitor<T>).collect();
            let summed = self.pass(view, &visitors, pass_buffers)?;
            let layouts: Vec<_> = updates.into_iter().map(|update| update.fixed.layout).collect();
            for ((((_, descent, _), request), summed), layout) in
                going.into_iter().zip(&requests).zip(summed).zip(layouts)
            {
                descent.absorb(request, layout, summed.blocks, summed.lines)?;
            }
        }
        for (index, descent, _) in descents {
            if let Some(auto) = runs[index].state.as_auto() {
                auto.propose(descent);
            }
        }
        Ok(())
    }
}
