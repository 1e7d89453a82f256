//! Arrays of three or more axes, such as movies and spectral scenes, which are flattened into samples × features.
//!
//! A format describes its array as a [`Cube`]. `flattening` decides which axes are the samples. `boxes` reads the array
//! in boxes (a range of indices along each axis) that suit both the file and the matrix. `flat` reads boxes from an
//! array that is stored as plain bytes.

mod array;
mod boxes;
mod flat;
mod flattening;
mod runs;
#[cfg(test)]
mod tests;

pub use self::array::Cube;
use self::boxes::Walk;
pub use self::flat::unit as contiguous_unit;
pub use self::flattening::{Presumed, announce, choose_axes, described, leading_axes, refuse_sample_axes};
use crate::config::InputSettings;
use crate::dataset::axes::Axes;
use crate::error::Result;
use crate::input::binary::{Binary, Storage};
use crate::input::chunked::{DenseSender, Packing};
use crate::input::reader::frames::{self, Described, Description};
use crate::input::reader::tree::Tree;
use crate::input::reader::{Encoding, Header, Order, Sink, arrays};
use crate::runtime::Context;
use crate::store::{Lines, Matrix};

impl<'r> Cube<'r> {
    /// Plans how to send the array as a matrix whose rows are indexed by `axes.sample_axes`.
    pub fn flattened(self, axes: &Axes, context: &Context) -> Flattened<'r> {
        let groups = [axes.sample_axes.clone(), axes.feature_axes()];
        let walk_by = |lines: usize| Walk::new(&self, &groups[lines], &groups[1 - lines], context);
        let (by_rows, by_columns) = (walk_by(0), walk_by(1));
        let (walk, order) = if !by_rows.gives_whole_lines() && by_columns.gives_whole_lines() {
            (by_columns, Order::Columns)
        } else {
            (by_rows, Order::Rows)
        };
        let shape = (axes.sample_shape().iter().product(), axes.feature_shape().iter().product());
        Flattened { header: Header::of_shape(shape, Some(self.encoding.dtype), order), cube: self, walk }
    }

    /// Sends an array that has no labels to the sink.
    pub fn read(
        self,
        presumed: &Presumed,
        packing: Option<&Packing>,
        settings: &InputSettings,
        context: &Context,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        let name = self.name;
        let axes = choose_axes(name, self.shape(), presumed, settings)?;
        let flattened = self.flattened(&axes, context);
        announce(name, &axes, settings, sink)?;
        sink.begin(name, flattened.header)?;
        flattened.send_values(packing, context, sink)
    }

    /// Sends an array that is stored in `tree` to the sink, with its labels. Given an axis, the function `labels`
    /// returns where that axis's labels are stored. They are used only if that axis alone indexes the samples or the
    /// features.
    pub fn read_labelled(
        self,
        (tree, labels): (&dyn Tree, &dyn Fn(usize) -> Option<Description>),
        packing: Option<&Packing>,
        settings: &InputSettings,
        context: &Context,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        let axes = choose_axes(self.name, self.shape(), &Presumed::default(), settings)?;
        announce(self.name, &axes, settings, sink)?;
        let flattened = self.flattened(&axes, context);
        let of_group = |group: Vec<usize>| if let [axis] = group[..] { labels(axis) } else { None };
        let descriptions = &[axes.sample_axes.clone(), axes.feature_axes()].map(of_group);
        let matrix = Described { header: flattened.header, descriptions, plain: |labels| labels };
        frames::read(tree, &matrix, settings, context, sink, |sink| {
            flattened.send_values(packing, context, sink)
        })
    }
}

/// An array that is ready to be sent as a matrix.
pub struct Flattened<'r> {
    pub header: Header,
    cube: Cube<'r>,
    walk: Walk,
}

impl Flattened<'_> {
    /// Sends the values, after the sink has been given the header. If the file's layout does not yield whole lines,
    /// the array is first copied into the matrix's order, in scratch if it is large.
    pub fn send_values(
        mut self,
        packing: Option<&Packing>,
        context: &Context,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        let (lines, length) = self.walk.matrix_shape();
        let kept = sink.kept_lines().unwrap_or(0..lines);
        if kept.is_empty() || length == 0 {
            return Ok(());
        }
        let dtype = self.cube.encoding.dtype;
        if !self.walk.gives_whole_lines() {
            let copy = Binary {
                name: self.cube.name.into(),
                shape: vec![lines, length],
                stored_axes: vec![0, 1],
                encoding: Encoding { dtype, swapped: false },
                storage: Storage::Bytes(self.walk.copy(&mut self.cube, context)?),
            };
            sink.skip_lines(kept.start)?;
            return copy.send_stored_lines(kept, length, &mut DenseSender { sink, packing, context });
        }
        let mut sender = DenseSender { sink, packing, context };
        self.walk.for_each_band(&mut self.cube, &kept, &mut |band, values| {
            if band.contains(&kept.start) {
                sender.sink.skip_lines(band.start)?;
            }
            sender.band(band.start, Lines::dense(band.len(), values))?;
            arrays::report_progress(context, dtype, (band.end * length) as u64, (lines * length) as u64)
        })
    }
}

impl<'a> Binary<'a> {
    /// Sends an array of any number of axes, which has no labels, to the sink.
    pub fn read(&self, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
        if self.shape.len() > 2 {
            return Cube::of_binary(self).read(&Presumed::default(), None, settings, context, sink);
        }
        refuse_sample_axes(settings, &self.name.display())?;
        self.read_matrix(settings, context, sink)
    }

    /// The array as a matrix, if the engine can read it in place without a copy. The values have not been checked yet.
    /// An array of three or more axes also gives the axes that index the matrix's rows.
    pub fn in_place(
        &self,
        settings: &InputSettings,
        context: &Context,
    ) -> Result<Option<(Matrix<'a>, Option<Axes>)>> {
        if self.shape.len() <= 2 {
            refuse_sample_axes(settings, &self.name.display())?;
            return Ok(self.as_matrix(settings, context)?.map(|matrix| (matrix, None)));
        }
        let axes = choose_axes(&self.name, self.shape.clone(), &Presumed::default(), settings)?;
        let long =
            |order: &[usize]| order.iter().copied().filter(|&axis| self.shape[axis] > 1).collect::<Vec<_>>();
        let groups = [long(&axes.sample_axes), long(&axes.feature_axes())];
        let is_stored =
            |order: &[usize; 2]| order.map(|group| &groups[group][..]).concat() == long(&self.stored_axes);
        let Some(order) = [[0, 1], [1, 0]].into_iter().find(is_stored) else { return Ok(None) };
        let shape = [axes.sample_shape(), axes.feature_shape()].map(|shape| shape.iter().product());
        let flat = Self { shape: shape.into(), stored_axes: order.into(), ..self.clone() };
        Ok(flat.as_matrix(settings, context)?.map(|matrix| (matrix, Some(axes))))
    }
}
