//! The bound on resident memory. Loading takes fixed fractions of it, and the engine's plan spends the rest.

/// The memory that is set aside for the program's code, the threads' stacks and the allocator's overhead.
pub const BASE_MEMORY: usize = 20 << 20;

#[derive(Clone, Copy)]
pub struct Budget {
    /// The `memory` setting, in bytes.
    pub total: usize,
    pub spent: usize,
}

/// The things that loading holds in memory. Each may take a fixed fraction of the budget that is not yet spent. The
/// fractions add up to more than 1, since the things are not all held at the same time.
#[derive(Clone, Copy)]
pub enum Use {
    /// The decoded matrix. A matrix that outgrows its fraction of the budget goes to scratch.
    Matrix,
    Labels,
    Sorting,
    Transposing,
    /// The batch of output rows that is assembled at a time while a dense matrix is transposed.
    Panel,
    /// The buffers that gather whole samples from an input that is stored one feature after another. This share also
    /// limits the size of an unpacked or reordered array, or of term counts, in RAM. Larger ones go to scratch.
    Gathering,
    /// The sort that matches two lists of names.
    Matching,
    /// What preparation holds for each feature, or for each sample of a transposed matrix. It also covers the tables
    /// that match the features of an input's parts, and that order the keys of a long table.
    Preparing,
    /// The clusters and the subsample that are used to correct for batch effects.
    Correcting,
    /// One whole sample, with the copies that are made while it is converted.
    Sample,
    /// The vocabularies in which the threads count the terms of documents, and the buffers that merge them.
    Vocabulary,
    /// The terms that one long document may add to a vocabulary.
    Document,
    SampleKeys,
    FeatureKeys,
    TensorKeys,
    /// A buffer for reading, such as one that holds a chunk of an array. It also limits how many threads read at once.
    Buffer,
    /// One line of a text file, or one label, name or document in any format.
    Line,
    /// The parsed header of a text table. It may take all of the budget that is not yet spent.
    ColumnNames,
    /// A file's metadata, once parsed.
    Metadata,
    ArrowBatch,
    /// One Parquet page, or the footer's metadata for one row group.
    ParquetPiece,
    /// A whole Parquet footer. A footer that outgrows its fraction of the budget is read in pieces.
    ParquetFooter,
    /// The column readers that are open at once, for a table with a column for each feature.
    OpenColumns,
}

impl Budget {
    pub fn new(total: usize) -> Self {
        Self { total, spent: BASE_MEMORY }
    }

    pub fn free(self) -> usize {
        self.total.saturating_sub(self.spent)
    }

    /// Spends `bytes` if that many are free, and returns whether it did.
    pub fn afford(&mut self, bytes: usize) -> bool {
        (bytes <= self.free()).then(|| self.spent += bytes).is_some()
    }

    pub fn share(self, of: Use) -> usize {
        self.free() / 32 * of.thirty_seconds()
    }

    /// The least `memory` setting, in MiB, at which the fraction of the budget for `of` would be at least
    /// `bytes`.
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
            | Metadata | Vocabulary | Document => 8,
            Sorting | ArrowBatch => 12,
            TensorKeys | ParquetPiece | Correcting => 16,
            ColumnNames => 32,
        }
    }
}
