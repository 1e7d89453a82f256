//! Reads `.npz` files. Such a file is a zip archive of NumPy arrays, which hold either a dense matrix or a SciPy CSR,
//! CSC or COO matrix.

use std::io::{self, BufReader, Read};
use std::path::Path;

use flate2::CrcReader;
use flate2::bufread::DeflateDecoder;
use zip::result::ZipError;
use zip::{CompressionMethod, ZipArchive};

use crate::config::{InputSettings, Samples};
use crate::error::{Error, Result};
use crate::input::binary::{Binary, Storage, axis_order};
use crate::input::cube::refuse_sample_axes;
use crate::input::locate::{ByteSource, Part};
use crate::input::reader::arrays::{self, damaged};
use crate::input::reader::sink::BLOCK;
use crate::input::reader::{
    Compressed, CompressedArrays, Elements, Encoding, Format, Header, MAX_DEFLATE_RATIO, NpyHeader, Order,
    Sink, limits,
};
use crate::runtime::{Context, Use};
use crate::store::{Dtype, Lines, Region, Spool, steps};

pub const FORMAT: Format =
    Format { read, signatures: &[b"PK\x03\x04"], extensions: &["npz"], has_columns: false };

pub fn read(part: &Part, settings: &InputSettings, context: &Context, sink: &mut dyn Sink) -> Result<()> {
    let path = part.name();
    let mut archive = Archive::open(&part.bytes)?;
    if ["format.npy", "shape.npy"].iter().any(|name| archive.zip.index_for_name(name).is_none()) {
        let name = archive.dense_array(settings.dataset.as_deref())?;
        return read_dense(&mut archive, &name, settings, context, sink);
    }
    let format = archive.format()?;
    let mut shape = archive.vector("shape")?;
    if shape.length != 2 {
        let path = path.display();
        let axes = shape.length;
        return Err(Error::data(format!("{path} has {axes} dimensions, and a matrix has 2.")));
    }
    let shape = shape.next(2)?.indices(path, "shape")?;
    let shape = [shape[0], shape[1]];
    let is_boolean = archive.member("data")?.1.descr.ends_with("b1");
    match format.as_str() {
        "csr" | "csc" => {
            let [offsets, indices, values] = ["indptr", "indices", "data"].map(|name| archive.vector(name));
            let arrays = Members { offsets: offsets?, indices: indices?, values: values?, archive };
            let matrix = Compressed::open(path, arrays, shape, format == "csr", context)?;
            sink.begin(path, Header { is_boolean, ..matrix.header(Samples::Rows) })?;
            matrix.stream(context, sink)
        }
        "coo" => read_coordinates(&mut archive, (shape, is_boolean), context, sink),
        _ => Err(Error::data(format!(
            "{} holds a matrix in the format {format:?}.\nConvert it with `.tocsr()` before saving it.",
            path.display()
        ))),
    }
}

fn read_dense(
    archive: &mut Archive,
    name: &str,
    settings: &InputSettings,
    context: &Context,
    sink: &mut dyn Sink,
) -> Result<()> {
    let path = archive.path;
    let (member, header) = archive.member(name)?;
    let encoding = header.encoding(path)?;
    let elements = header.elements().unwrap_or(usize::MAX);
    if header.shape.len() < 2 {
        return Err(Error::data(format!(
            "`{name}` in {} has the shape {:?}, and a matrix has two axes.\nReshape it to samples × features.",
            path.display(),
            header.shape
        )));
    }
    if (elements as u64).checked_mul(encoding.dtype.size() as u64) != Some(member.unread) {
        return Err(damaged(path, &format!("`{name}` does not have the bytes that its shape declares")));
    }
    let [rows, columns] = header.shape[..] else {
        let stored_axes = axis_order(header.shape.len(), header.fortran_order);
        let storage = Storage::Bytes(member.unzipped(context)?);
        let cube = Binary { name: path.into(), shape: header.shape, stored_axes, encoding, storage };
        return cube.read(settings, context, sink);
    };
    refuse_sample_axes(settings, &path.display())?;
    let (order, length) = if header.fortran_order { (Order::Columns, rows) } else { (Order::Rows, columns) };
    sink.begin(path, Header::of_shape((rows, columns), Some(encoding.dtype), order))?;
    let mut values = Vector { member, encoding, length: elements as u64 };
    if sink.wants_blocks() {
        for (line, places) in
            (0..elements / length).flat_map(|line| steps(0..length, BLOCK).map(move |places| (line, places)))
        {
            sink.block((line, places.start), Lines::dense(1, values.next(places.len())?.values()))?;
            arrays::report_progress(
                context,
                encoding.dtype,
                (line * length + places.end) as u64,
                values.length,
            )?;
        }
        return Ok(());
    }
    if length.saturating_mul(encoding.dtype.size()) > limits::largest_buffer(context) {
        return Err(Error::settings(format!(
            "the rows of `{name}` in {} are too long for the budget.\nRaise `memory` to {}MiB, or unzip it and give {name}.npy.",
            path.display(),
            context.budget.giving(Use::Buffer, length.saturating_mul(encoding.dtype.size()))
        )));
    }
    for run in steps(0..elements, arrays::BATCH.next_multiple_of(length.max(1))) {
        sink.dense(values.next(run.len())?.values())?;
        arrays::report_progress(context, encoding.dtype, run.end as u64, values.length)?;
    }
    Ok(())
}

fn read_coordinates(
    archive: &mut Archive,
    (shape, is_boolean): ([u64; 2], bool),
    context: &Context,
    sink: &mut dyn Sink,
) -> Result<()> {
    let path = archive.path;
    let mut rows = archive.vector("row")?;
    let mut columns = archive.vector("col")?;
    let mut values = archive.vector("data")?;
    let entries = values.length;
    let dtype = values.encoding.dtype;
    if rows.length != entries || columns.length != entries {
        return Err(damaged(path, "`row`, `col` and `data` differ in length"));
    }
    let shape = limits::sparse_shape(path, shape[0], shape[1], entries)?;
    sink.begin(
        path,
        Header { is_boolean, ..Header::of_shape(shape, Some(dtype), Order::Any).with_entries(entries) },
    )?;
    let mut done = 0;
    for count in arrays::batches(entries) {
        let next = |vector: &mut Vector| vector.next(count)?.indices(path, &vector.member.name);
        let places = || rayon::join(|| next(&mut rows), || next(&mut columns));
        let ((rows, columns), values) = rayon::join(places, || values.next(count));
        sink.entries(&rows?, &columns?, values?.values())?;
        done += count as u64;
        arrays::report_progress(context, dtype, done, entries)?;
    }
    Ok(())
}

struct Archive<'a> {
    path: &'a Path,
    bytes: &'a ByteSource,
    zip: ZipArchive<BufReader<ByteSource>>,
}

/// One array in the archive. Each has its own stream of bytes, so that several arrays can be read in parallel.
struct Member<'a> {
    path: &'a Path,
    name: String,
    stream: CrcReader<Box<dyn Read + Send>>,
    checksum: u32,
    /// The number of bytes of the array's values, after decompression, that have not been read yet.
    unread: u64,
}

/// A numeric array in the archive, which is read from first element to last.
struct Vector<'a> {
    member: Member<'a>,
    encoding: Encoding,
    length: u64,
}

struct Members<'a> {
    archive: Archive<'a>,
    offsets: Vector<'a>,
    indices: Vector<'a>,
    values: Vector<'a>,
}

impl<'a> Archive<'a> {
    fn open(bytes: &'a ByteSource) -> Result<Self> {
        let path = bytes.name();
        let zip = ZipArchive::new(BufReader::new(bytes.clone())).map_err(|cause| zip_error(path, cause))?;
        Ok(Self { path, bytes, zip })
    }

    /// The name of the dense array to read: the one that `dataset` names, or else the archive's only array.
    fn dense_array(&self, dataset: Option<&str>) -> Result<String> {
        let names: Vec<String> = self.zip.file_names().flatten().map(Into::into).collect();
        let arrays: Vec<_> = names.iter().filter_map(|name| name.strip_suffix(".npy")).collect();
        let has = |ending: &str| names.iter().any(|name| name.ends_with(ending));
        let (kind, remedy) = match (&arrays[..], dataset) {
            (_, Some(name)) if arrays.contains(&name) => return Ok(name.into()),
            ([only], None) => return Ok((*only).into()),
            ([], _) if has("[Content_Types].xml") => ("an Excel spreadsheet", "Save the sheet as CSV."),
            ([], _) if has("content.xml") => ("an OpenDocument spreadsheet", "Save the sheet as CSV."),
            ([], _) if has("data.pkl") => ("a PyTorch file", "Save the tensor with `numpy.save`."),
            ([], _) if has(".biom") => ("a QIIME 2 artefact", "Unzip it, and give its .biom file."),
            ([], _) => ("a zip archive", "Unzip it, and give the data inside."),
            _ => {
                let path = self.path.display();
                let shown = &arrays[..arrays.len().min(12)];
                return Err(Error::settings(format!(
                    "{path} holds the arrays {shown:?}.\nSet `dataset` to one of them."
                )));
            }
        };
        Err(Error::data(format!("{} is {kind}, which is not read.\n{remedy}", self.path.display())))
    }

    /// SciPy's name for the sparse matrix's layout, such as "csr".
    fn format(&mut self) -> Result<String> {
        let (mut member, _) = self.member("format")?;
        let mut text = vec![0; member.unread.min(64) as usize];
        member.fill(&mut text)?;
        // The name is stored as bytes or as UTF-32, depending on SciPy's version. Dropping the zero bytes handles
        // both.
        Ok(text.into_iter().filter(|&byte| byte != 0).map(char::from).collect())
    }

    fn vector(&mut self, name: &str) -> Result<Vector<'a>> {
        let (member, header) = self.member(name)?;
        let encoding = header.encoding(self.path)?;
        match header.shape[..] {
            [length] if (length as u64).checked_mul(encoding.dtype.size() as u64) == Some(member.unread) => {
                Ok(Vector { member, encoding, length: length as u64 })
            }
            _ => Err(damaged(
                self.path,
                &format!("`{name}` declares the shape {:?} and has {} bytes", header.shape, member.unread),
            )),
        }
    }

    fn member(&mut self, name: &str) -> Result<(Member<'a>, NpyHeader)> {
        let path = self.path;
        let index = self.zip.index_for_name(&format!("{name}.npy"));
        let index = index.ok_or_else(|| damaged(path, &format!("it has no array `{name}`")))?;
        let entry = self.zip.by_index_raw(index).map_err(|cause| zip_error(path, cause))?;
        let stored = entry.compressed_size();
        let start = entry.data_start().filter(|start| start.saturating_add(stored) <= self.bytes.size());
        let is_plausible = entry.size() <= stored.saturating_mul(MAX_DEFLATE_RATIO);
        let start = match start {
            Some(start) if is_plausible => start,
            _ => return Err(damaged(path, &format!("`{name}` declares more bytes than there is room for"))),
        };

        let bytes = BufReader::with_capacity(64 << 10, self.bytes.starting_at(start).take(stored));
        let stream: Box<dyn Read + Send> = match entry.compression() {
            CompressionMethod::Stored if !entry.encrypted() => Box::new(bytes),
            CompressionMethod::Deflated if !entry.encrypted() => Box::new(DeflateDecoder::new(bytes)),
            _ => {
                return Err(Error::data(format!(
                    "{} is encrypted, or compressed by a method other than deflate.\nSave it with `scipy.sparse.save_npz`.",
                    path.display()
                )));
            }
        };
        let mut stream = CrcReader::new(stream);
        let header = NpyHeader::read(&mut stream, &path.join(format!("{name}.npy")))?;
        let unread = entry.size().saturating_sub(header.data_start as u64);
        Ok((Member { path, name: name.into(), stream, checksum: entry.crc32(), unread }, header))
    }
}

impl Member<'_> {
    /// All of the array's values, in scratch if they are large, so that they can be read in any order.
    fn unzipped(mut self, context: &Context) -> Result<Region<'static>> {
        let total = self.unread;
        let mut spool = Spool::new(context.budget.share(Use::Gathering) / 2, context);
        for piece in steps(0..total as usize, 1 << 18) {
            self.fill(spool.extend(piece.len())?)?;
            context.advance("unzipping", piece.end as u64, total)?;
        }
        spool.finish()
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<()> {
        self.stream.read_exact(bytes).map_err(|cause| read_error(self.path, &cause))?;
        self.unread -= bytes.len() as u64;
        if self.unread == 0 && self.stream.crc().sum() != self.checksum {
            return Err(damaged(self.path, &format!("`{}` does not match its checksum", self.name)));
        }
        Ok(())
    }
}

impl Vector<'_> {
    fn next(&mut self, count: usize) -> Result<Elements> {
        let mut numbers = Elements::zeroed(self.encoding.dtype, count);
        self.member.fill(numbers.bytes_mut())?;
        self.encoding.make_native(numbers.bytes_mut());
        Ok(numbers)
    }
}

impl CompressedArrays for Members<'_> {
    fn lengths(&self) -> [u64; 3] {
        [self.offsets.length, self.indices.length, self.values.length]
    }

    fn dtype(&self) -> Dtype {
        self.values.encoding.dtype
    }

    fn next_offsets(&mut self, count: usize) -> Result<Elements> {
        self.offsets.next(count)
    }

    fn rewind_offsets(&mut self) -> Result<()> {
        self.offsets = self.archive.vector("indptr")?;
        Ok(())
    }

    fn next_entries(&mut self, count: usize) -> Result<(Elements, Elements)> {
        let (indices, values) = rayon::join(|| self.indices.next(count), || self.values.next(count));
        Ok((indices?, values?))
    }
}

fn zip_error(path: &Path, cause: ZipError) -> Error {
    match cause {
        ZipError::Io(cause) => read_error(path, &cause),
        other => damaged(path, &other.to_string()),
    }
}

/// Reports a failed read as an I/O error or as a damaged file. The system's "invalid argument" counts as damage,
/// because a corrupt offset makes a seek fail that way.
fn read_error(path: &Path, cause: &io::Error) -> Error {
    if cause.raw_os_error().is_some() && cause.kind() != io::ErrorKind::InvalidInput {
        return Error::io("read", path, cause);
    }
    damaged(path, &cause.to_string())
}

#[cfg(test)]
mod tests {
    use std::io::{Cursor, Write};

    use super::*;
    use crate::input::tests::recorder::{Recorder, fixture, fixture_counts};

    /// Writes a CSR archive with these arrays, which need not agree with one another, and reads it back.
    fn csr(shape: [i64; 2], offsets: &[i64], indices: &[i64], values: &[i64]) -> Result<Recorder> {
        let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
        let mut add = |name: &str, descr: &str, shape: &[usize], bytes: &[u8]| {
            zip.start_file(format!("{name}.npy"), zip::write::SimpleFileOptions::default()).unwrap();
            zip.write_all(&[&NpyHeader::bytes(descr, shape, false), bytes].concat())
        };
        add("format", "|S3", &[], b"csr").unwrap();
        for (name, array) in
            [("shape", &shape[..]), ("indptr", offsets), ("indices", indices), ("data", values)]
        {
            add(name, "=i8", &[array.len()], bytemuck::cast_slice(array)).unwrap();
        }
        Recorder::of_bytes(read, zip.finish().unwrap().into_inner(), &InputSettings::default())
    }

    #[test]
    fn scipy_files_are_read() {
        for name in ["csr.npz", "csc.npz", "coo.npz"] {
            let file = Recorder::of_path(read, &fixture(name), &InputSettings::default()).unwrap();
            assert_eq!(file.rows(), fixture_counts(), "{name}");
        }
    }

    #[test]
    fn rows_longer_than_a_batch_keep_their_place() {
        // A row of 140,000 entries is longer than a batch, but is still sent whole. A row of 300,000 is too
        // large for the buffer that the budget allows, and is sent as entries with their own coordinates.
        for length in [140_000, 300_000] {
            let indices: Vec<i64> = [5].into_iter().chain(0..length).chain([7]).collect();
            let file = csr([4, length], &[0, 1, 1, length + 1, length + 2], &indices, &indices).unwrap();
            let found = [(0, 5), (2, length as u64 - 1), (3, 7)].map(|place| file.entries[&place]);
            assert_eq!((found, file.entries.len()), ([5.0, (length - 1) as f64, 7.0], length as usize + 1));
        }
    }

    #[test]
    fn arrays_that_disagree_are_refused() {
        let cases = [
            (csr([2, 2], &[0, 1], &[0], &[1]), "`indptr` has 2 elements for 2 rows"),
            (csr([2, 2], &[0, 2, 1], &[0], &[1]), "falls from 2 to 1"),
            (csr([1, 2], &[0, 9], &[0], &[1]), "ends at 9"),
            (csr([1, 2], &[0, 1], &[-1], &[1]), "negative"),
            (csr([1, 1 << 40], &[0, 1], &[0], &[1]), "the limit is"),
        ];
        for (result, words) in cases {
            let message = result.unwrap_err().to_string();
            assert!(message.contains(words), "{message}");
        }
    }

    #[test]
    fn a_changed_value_fails_the_checksum() {
        let mut bytes = std::fs::read(fixture("csc.npz")).unwrap();
        // The archive is not compressed, so byte 170 after the member's name is past the zip and NumPy headers, among
        // the values.
        let values = memchr::memmem::find(&bytes, b"data.npy").unwrap();
        bytes[values + 170] ^= 1;
        let error = Recorder::of_bytes(read, bytes, &InputSettings::default()).unwrap_err();
        assert!(error.to_string().contains("`data` does not match its checksum"), "{error}");
    }
}
