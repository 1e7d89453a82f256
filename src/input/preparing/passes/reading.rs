//! The two kinds of pass that preparation makes with a [`RowLoop`]: one sums over the rows, and one maps each row.

use std::ops::Range;
use std::sync::Mutex;

use super::row::Entries;
use crate::error::Result;
use crate::runtime::{Context, Use, locked};
use crate::store::pass::{RowLoop, RowWork, Worker};
use crate::store::{BlockBuffer, Lines, Matrix, Region, Subset, ValueBuffer, steps};

/// Roughly the number of values that a thread reads at once.
pub const RUN: usize = 1 << 16;
/// Roughly the bytes that a thread's [`Buffers`] take.
const BUFFER_BYTES: usize = 40 * RUN;
/// The most values in one unit, which is the group of rows that a thread takes at a time, in [`Reading::map`].
const MAPPED_VALUES: usize = 4 * RUN;
/// Roughly the bytes that the output of one unit of [`Reading::map`] takes.
const MAPPED_BYTES: usize = 96 * RUN;

/// Which rows of the matrix a pass uses.
#[derive(Clone, Copy)]
pub enum RowChoice<'c> {
    All,
    /// The rows whose byte is 1, in a region that has a byte for each row.
    Marked(&'c Region<'static>),
    Members(&'c Subset),
}

/// One pass over a matrix.
#[derive(Clone, Copy)]
pub struct Reading<'r> {
    pub matrix: &'r Matrix<'r>,
    pub chosen: RowChoice<'r>,
    /// The name under which progress is reported.
    pub stage: &'r str,
    pub context: &'r Context<'r>,
}

/// A function that adds one row to the output of the row's unit. The row is `None` if the pass skips it. The
/// [`Entries`] are a buffer that the function may use as it likes.
pub type Visit<'v, Output> = &'v (dyn Fn(&mut Output, Option<Lines<'_>>, &mut Entries) + Sync);

/// A function that consumes the output of one unit. It must leave the output empty, since another unit reuses it.
type Take<'t, Output> = &'t mut (dyn FnMut(&mut Output) -> Result<()> + Send);

#[derive(Default)]
struct Buffers {
    block: BlockBuffer,
    marks: ValueBuffer,
    entries: Entries,
}

impl Reading<'_> {
    /// Sums the rows of each unit with `visit`, and gives the units' sums to `add` in order. A unit has `count` sums of
    /// `bytes_each` bytes. `add` must not start parallel work.
    pub fn sum<Sums: Default + Send>(
        self,
        count: usize,
        bytes_each: usize,
        visit: Visit<'_, Sums>,
        add: Take<'_, Sums>,
    ) -> Result<()> {
        // Adding a unit's sums to the totals takes time in proportion to `count`, so a unit has many more values than
        // that.
        let units = self.units((16 * count).clamp(1 << 20, 1 << 31))?;
        let affordable = self.affordable(count * bytes_each);
        let mut workers = workers(affordable);
        let work = Summing { reading: self, units: &units, visit, add: Mutex::new(add) };
        let has_spare_sums = affordable >= 2 * workers.len();
        RowLoop { has_spare_sums, ..self.row_loop(&units) }.run(&work, &mut workers)
    }

    /// Maps the rows of each unit with `visit`, and gives the units' outputs to `take` in order.
    ///
    /// A few units are mapped in parallel, and `take` is called only once they are all done. So `take` may start
    /// parallel work of its own, as a matrix's writer does.
    pub fn map<Output: Default + Send>(
        self,
        visit: Visit<'_, Output>,
        take: &mut dyn FnMut(&mut Output) -> Result<()>,
    ) -> Result<()> {
        let units = self.units(MAPPED_VALUES)?;
        let at_once = self.affordable(MAPPED_BYTES).min(4 * rayon::current_num_threads());
        let mut workers = workers(at_once);
        let work =
            Mapping { reading: self, visit, outputs: (0..at_once).map(|_| Mutex::default()).collect() };
        for round in steps(0..units.len() - 1, at_once) {
            self.row_loop(&units[round.start..=round.end]).run(&work, &mut workers)?;
            for output in &work.outputs[..round.len()] {
                take(&mut locked(output))?;
            }
            self.report(units[round.end])?;
        }
        Ok(())
    }

    /// Cuts the rows into units of at most `values` values, or of a single row. Returns the first row of each unit,
    /// followed by the number of rows. The cuts depend on the matrix alone.
    fn units(self, values: usize) -> Result<Vec<usize>> {
        let mut edges = vec![0];
        let mut next = 0;
        while next < self.matrix.rows {
            next = self.matrix.rows_holding(next, self.matrix.rows, values)?.end;
            edges.push(next);
        }
        Ok(edges)
    }

    /// How many units the budget can hold at once, if the output of each takes `bytes`.
    fn affordable(self, bytes: usize) -> usize {
        (self.context.budget.share(Use::Buffer) / (bytes + BUFFER_BYTES + self.matrix.reading_bytes())).max(1)
    }

    fn row_loop<'a>(&'a self, units: &'a [usize]) -> RowLoop<'a> {
        let Self { matrix, context, .. } = *self;
        RowLoop { matrix, units, may_read_ahead: false, windowed: false, has_spare_sums: false, context }
    }

    fn visit<Output>(
        self,
        rows: Range<usize>,
        buffers: &mut Buffers,
        visit: Visit<'_, Output>,
        output: &mut Output,
    ) -> Result<()> {
        let marks = match self.chosen {
            RowChoice::Marked(marks) => marks.read(rows.clone(), &mut buffers.marks)?,
            _ => &[],
        };
        let lines = self.matrix.lines(rows.clone(), &mut buffers.block)?;
        for (at, row) in rows.enumerate() {
            let is_chosen = match self.chosen {
                RowChoice::All => true,
                RowChoice::Marked(_) => marks[at] == 1,
                RowChoice::Members(members) => members.has(row),
            };
            visit(output, is_chosen.then(|| lines.slice(at..at + 1)), &mut buffers.entries);
        }
        Ok(())
    }

    /// Reports that the first `rows` rows are done, and fails if the job has been cancelled.
    fn report(self, rows: usize) -> Result<()> {
        let total = self.matrix.bytes() as f64;
        let done = total * (rows as f64 / self.matrix.rows as f64);
        self.context.advance(self.stage, done as u64, total as u64)
    }
}

/// A worker for each thread, but no more than `most`.
fn workers<Sums: Default>(most: usize) -> Vec<Worker<Buffers, Sums>> {
    (0..most.min(rayon::current_num_threads())).map(|_| Worker::default()).collect()
}

/// The work of [`Reading::sum`].
struct Summing<'s, 't, Sums> {
    reading: Reading<'s>,
    units: &'s [usize],
    visit: Visit<'s, Sums>,
    add: Mutex<Take<'t, Sums>>,
}

impl<Sums: Send> RowWork for Summing<'_, '_, Sums> {
    type Buffers = Buffers;
    type Sums = Sums;

    fn stripes(&self) -> usize {
        1
    }

    fn run_from(&self, first: usize, end: usize) -> Result<Range<usize>> {
        self.reading.matrix.run_from(first, end, RUN)
    }

    fn visit(&self, _unit: usize, rows: Range<usize>, buffers: &mut Buffers, sums: &mut Sums) -> Result<()> {
        self.reading.visit(rows, buffers, self.visit, sums)
    }

    fn add(&self, sums: &mut Sums, unit: usize, _stripe: usize) -> Result<()> {
        locked(&self.add)(sums)?;
        self.reading.report(self.units[unit + 1])
    }
}

/// The work of [`Reading::map`]. Each unit of a loop has an output of its own, so there are no totals to add to.
struct Mapping<'m, Output> {
    reading: Reading<'m>,
    visit: Visit<'m, Output>,
    outputs: Vec<Mutex<Output>>,
}

impl<Output: Send> RowWork for Mapping<'_, Output> {
    type Buffers = Buffers;
    type Sums = ();

    fn stripes(&self) -> usize {
        0
    }

    fn run_from(&self, first: usize, end: usize) -> Result<Range<usize>> {
        self.reading.matrix.run_from(first, end, RUN)
    }

    fn visit(&self, unit: usize, rows: Range<usize>, buffers: &mut Buffers, _: &mut ()) -> Result<()> {
        self.reading.visit(rows, buffers, self.visit, &mut locked(&self.outputs[unit]))
    }

    fn add(&self, _: &mut (), _unit: usize, _stripe: usize) -> Result<()> {
        Ok(())
    }
}
