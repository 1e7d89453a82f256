//! Where V comes from: files, or arrays that the caller holds.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::StringArray;
use ndarray::{ArrayView, ArrayViewD, Axis, Dimension, s};

use super::binary::{Binary, Storage, axis_order};
use super::formats::csr::Csr;
use super::reader::{Encoding, Sink};
use crate::config::InputSettings;
use crate::error::Result;
use crate::prepare::learned::Learned;
use crate::runtime::Context;
use crate::store::{Dtype, Region, Values};

/// The data of a job. Arrays are borrowed and never changed.
#[derive(Clone)]
pub struct Source<'a> {
    pub(crate) content: Content<'a>,
    pub(crate) feature_names: Option<StringArray>,
    /// The preparation that a model learned, if this source is read for `transform`.
    pub(crate) learned: Option<Learned>,
    pub(crate) uncertainty: Option<Box<Source<'a>>>,
}

#[derive(Clone)]
pub(crate) enum Content<'a> {
    Files,
    Array(Binary<'a>),
    Csr(Csr<'a>),
    /// Data that the caller supplies a piece at a time, and the fingerprint that identifies it as an input.
    /// The content is unknown until it is read, so each such input gets a new fingerprint that matches no
    /// other.
    #[cfg_attr(not(feature = "python"), expect(dead_code, reason = "only Python has any"))]
    Fed(Arc<dyn Feed + 'a>, String),
}

/// Data that the caller supplies a piece at a time. It may be readable only once.
pub(crate) trait Feed: Send + Sync {
    fn read(&self, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()>;

    /// If the caller's object, such as an AnnData, also has a matrix of raw counts, the value of `dataset`
    /// that names that matrix.
    fn counts_beside(&self) -> Option<String> {
        None
    }
}

/// A number type that an array may hold: a float, an integer of up to 64 bits, or `bool`.
pub trait Element: sealed::Element {}

mod sealed {
    pub trait Element: bytemuck::NoUninit + Send + Sync {
        const DTYPE: crate::store::Dtype;
    }
}

macro_rules! elements {
    ($($native:ty: $dtype:expr),+) => {$(
        impl sealed::Element for $native {
            const DTYPE: Dtype = $dtype;
        }
        impl Element for $native {}
    )+};
}

elements!(bool: Dtype::U8, u8: Dtype::U8, u16: Dtype::U16, u32: Dtype::U32, u64: Dtype::U64);
elements!(i8: Dtype::I8, i16: Dtype::I16, i32: Dtype::I32, i64: Dtype::I64);
elements!(half::f16: Dtype::F16, f32: Dtype::F32, f64: Dtype::F64);
elements!(usize: if usize::BITS == 64 { Dtype::U64 } else { Dtype::U32 });

impl<'a> Source<'a> {
    /// The files that the settings' `input.path` names.
    pub fn files() -> Self {
        Self { content: Content::Files, feature_names: None, learned: None, uncertainty: None }
    }

    /// An array of two or more axes. If it has more than two, `fit` flattens it as `sample_axes` says. A contiguous
    /// array with each sample's values together is usually read in place. It is copied, within the memory budget, if
    /// its layout does not suit the engine, if its values must be changed, or if nearly all of them are zero.
    pub fn array<E: Element, D: Dimension>(view: ArrayView<'a, E, D>) -> Self {
        let view = view.into_dyn();
        let shape = view.shape().to_vec();
        let borrowed = |values| Storage::Bytes(Region::Borrowed(bytemuck::cast_slice(values)));
        let (storage, fortran_order) = match (view.to_slice(), view.clone().reversed_axes().to_slice()) {
            (Some(values), _) => (borrowed(values), false),
            (None, Some(values)) => (borrowed(values), true),
            (None, None) => (Storage::Strided(Arc::new(move |range, out| gather(&view, range, out))), false),
        };
        let encoding = Encoding { dtype: E::DTYPE, swapped: false };
        let stored_axes = axis_order(shape.len(), fortran_order);
        let array = Binary { name: "the array".into(), shape, stored_axes, encoding, storage };
        Self { content: Content::Array(array), ..Self::files() }
    }

    /// A matrix of `shape` in compressed sparse rows, as SciPy's `indptr`, `indices` and `data`. Indices may be
    /// unsorted, and repeated entries are merged as the `duplicates` setting says. By default they are summed.
    pub fn csr<O: Element, I: Element, E: Element>(
        shape: (usize, usize),
        offsets: &'a [O],
        indices: &'a [I],
        values: &'a [E],
    ) -> Self {
        let csr = Csr { shape, offsets: erase(offsets), indices: erase(indices), values: erase(values) };
        Self { content: Content::Csr(csr), ..Self::files() }
    }

    /// Names the features, in place of any names that the input has. The `feature_names` setting overrides these names.
    pub fn with_feature_names<S: AsRef<str>>(self, names: impl IntoIterator<Item = S>) -> Self {
        Self { feature_names: Some(names.into_iter().map(Some).collect()), ..self }
    }

    /// Gives the uncertainty of each value, as an array of the same shape. It takes the place of the `uncertainty`
    /// setting.
    pub fn with_uncertainty(self, uncertainty: impl Into<Self>) -> Self {
        Self { uncertainty: Some(Box::new(uncertainty.into())), ..self }
    }
}

impl<'a, E: Element, D: Dimension> From<ArrayView<'a, E, D>> for Source<'a> {
    fn from(view: ArrayView<'a, E, D>) -> Self {
        Self::array(view)
    }
}

impl std::fmt::Debug for Source<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.content {
            Content::Files => write!(out, "Source::files()"),
            Content::Array(array) => write!(out, "Source::array({:?})", array.shape),
            Content::Fed(..) => write!(out, "a stream"),
            Content::Csr(csr) => write!(out, "Source::csr({:?})", csr.shape),
        }
    }
}

fn erase<E: Element>(values: &[E]) -> Values<'_> {
    Values { dtype: E::DTYPE, bytes: bytemuck::cast_slice(values) }
}

/// Copies the elements in `range`, numbered in C order, to `out`. It copies one run along the last axis at a
/// time.
fn gather<E: Element>(view: &ArrayViewD<'_, E>, mut range: Range<usize>, out: &mut [u8]) {
    let last = view.ndim() - 1;
    let mut outs = out.chunks_exact_mut(size_of::<E>());
    while !range.is_empty() {
        let mut lane = view.view();
        let length = view.shape()[last];
        let mut rest = range.start / length;
        let first = range.start % length;
        for axis in (0..last).rev() {
            lane.index_axis_inplace(Axis(axis), rest % view.shape()[axis]);
            rest /= view.shape()[axis];
        }
        let lane = lane.slice(s![first..length.min(first + range.len())]);
        lane.iter().zip(&mut outs).for_each(|(value, out)| out.copy_from_slice(bytemuck::bytes_of(value)));
        range.start += lane.len();
    }
}
