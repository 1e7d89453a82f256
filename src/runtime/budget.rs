//! The bound on resident memory. Loading takes fixed shares of it, and the engine's plan spends the rest.

/// The program's own pages, thread stacks and the allocator's slack.
pub const BASE_MEMORY: usize = 20 << 20;

#[derive(Clone, Copy)]
pub struct Budget {
    /// The `memory` setting.
    pub total: usize,
    pub spent: usize,
}

/// What loading holds. Those that are alive together stay within the whole.
#[derive(Clone, Copy)]
pub enum Use {
    /// The decoded matrix, beyond which it goes to scratch.
    Matrix,
    Labels,
    Sorting,
    Transposing,
    /// The rows that transposing hands on at a time.
    Panel,
    /// The runs of features that are read to make whole samples.
    Gathering,
    /// The sort that matches two lists of names.
    Matching,
    /// What preparation holds for each feature, or for each sample of a transposed matrix.
    Preparing,
    /// A sample that is held whole, in the forms that it goes through.
    Sample,
    SampleKeys,
    FeatureKeys,
    TensorKeys,
    /// A buffer whose size the file decides.
    Buffer,
    /// A line of text.
    Line,
    /// A text table's header, which is described before anything else is held.
    ColumnNames,
    /// A file's description of itself, once it is parsed.
    Metadata,
    ArrowBatch,
    /// The most for a page, or for what a footer says of one row group.
    ParquetPiece,
    /// A whole footer, beyond which a part of it is held at a time.
    ParquetFooter,
    /// The readers of a wide table's columns.
    OpenColumns,
}

impl Budget {
    pub fn new(total: usize) -> Self {
        Self { total, spent: BASE_MEMORY }
    }

    pub fn free(self) -> usize {
        self.total.saturating_sub(self.spent)
    }

    /// Spends `bytes` if they are free.
    pub fn afford(&mut self, bytes: usize) -> bool {
        (bytes <= self.free()).then(|| self.spent += bytes).is_some()
    }

    pub fn share(self, of: Use) -> usize {
        self.free() / 32 * of.thirty_seconds()
    }

    /// The least `memory`, in MiB, whose share for this use is `bytes`.
    pub fn giving(self, of: Use, bytes: usize) -> usize {
        (self.spent + bytes.div_ceil(of.thirty_seconds()).saturating_mul(32)).div_ceil(1 << 20)
    }
}

impl Use {
    fn thirty_seconds(self) -> usize {
        use Use::*;
        match self {
            Labels | Panel | Line => 1,
            Gathering => 2,
            FeatureKeys | Buffer | Matching => 4,
            Matrix | Transposing | OpenColumns | ParquetFooter | Preparing | Sample | SampleKeys
            | Metadata => 8,
            Sorting | ArrowBatch => 12,
            TensorKeys | ParquetPiece => 16,
            ColumnNames => 32,
        }
    }
}
