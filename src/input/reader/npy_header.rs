//! The header of a NumPy array file, and the element types of binary files.

use std::io::Read;
use std::path::Path;

use crate::error::{Error, Result};
use crate::store::Dtype;

pub const MAGIC: &[u8] = b"\x93NUMPY";
/// The most bytes that a header may have. NumPy's own headers for numeric arrays take about a hundred.
const LONGEST_HEADER: usize = 1 << 16;

/// The parsed header of a `.npy` file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NpyHeader {
    /// NumPy's name for the element type, such as `<f4`.
    pub descr: String,
    pub fortran_order: bool,
    pub shape: Vec<usize>,
    /// The offset in bytes at which the values start.
    pub data_start: usize,
}

/// How a file stores a number. Booleans are `U8`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encoding {
    pub dtype: Dtype,
    /// Whether the file's byte order is the opposite of this machine's.
    pub swapped: bool,
}

impl NpyHeader {
    /// Reads a header, and leaves `reader` at the first value. `path` is for messages.
    pub fn read(reader: &mut dyn Read, path: &Path) -> Result<Self> {
        let bad = |why: &str| Error::data(format!("{} is not a readable .npy file: {why}.", path.display()));
        let mut fill =
            |bytes: &mut [u8]| reader.read_exact(bytes).map_err(|_| bad("its header is cut short"));
        let mut opening = [0; 8];
        fill(&mut opening)?;
        let length_bytes = match (opening.starts_with(MAGIC), opening[6]) {
            (false, _) => return Err(bad("it does not start as one does")),
            (true, 1) => 2,
            (true, 2 | 3) => 4,
            (true, version) => return Err(bad(&format!("version {version} is unknown"))),
        };
        let mut length = [0; 4];
        fill(&mut length[..length_bytes])?;
        let length = u32::from_le_bytes(length) as usize;
        if length > LONGEST_HEADER {
            return Err(bad(&format!("its header claims {length} bytes, and the limit is {LONGEST_HEADER}")));
        }
        let mut text = vec![0; length];
        fill(&mut text)?;
        let text = String::from_utf8_lossy(&text);
        if value_of(&text, "descr").is_some_and(|value| value.starts_with('[')) {
            return Err(bad("it holds records with named fields. Save a plain numeric array"));
        }
        Self::parse(&text, opening.len() + length_bytes + length)
            .ok_or_else(|| bad("its header is malformed"))
    }

    fn parse(text: &str, data_start: usize) -> Option<Self> {
        let descr = value_of(text, "descr")?.strip_prefix(QUOTES)?.split_once(QUOTES)?.0.to_owned();
        let order = value_of(text, "fortran_order")?;
        let fortran_order = order.starts_with("True");
        let lengths = value_of(text, "shape")?.strip_prefix('(')?.split_once(')')?.0;
        let lengths = lengths.split(',').map(str::trim).filter(|length| !length.is_empty());
        // Python 2 wrote long integers with the suffix `L`.
        let shape = lengths.map(|length| length.trim_end_matches('L').parse().ok()).collect::<Option<_>>()?;
        (fortran_order || order.starts_with("False")).then_some(Self {
            descr,
            fortran_order,
            shape,
            data_start,
        })
    }

    /// The bytes of a `.npy` header, padded so that the values begin at a multiple of 64 bytes.
    pub fn bytes(descr: &str, shape: &[usize], fortran_order: bool) -> Vec<u8> {
        let lengths: Vec<_> = shape.iter().map(usize::to_string).collect();
        let shape = lengths.join(", ") + if shape.len() == 1 { "," } else { "" };
        let order = if fortran_order { "True" } else { "False" };
        let text = format!("{{'descr': '{descr}', 'fortran_order': {order}, 'shape': ({shape}), }}");
        let width = (text.len() + 11).next_multiple_of(64) - 11;
        [MAGIC, &[1, 0], &(width as u16 + 1).to_le_bytes(), format!("{text:width$}\n").as_bytes()].concat()
    }

    /// The number of elements in the array, or `None` if that number overflows.
    pub fn elements(&self) -> Option<usize> {
        self.shape.iter().try_fold(1usize, |product, &length| product.checked_mul(length))
    }

    /// The type and byte order of the elements. It fails unless they are real numbers or booleans.
    pub fn encoding(&self, path: &Path) -> Result<Encoding> {
        Encoding::from_descr(&self.descr).ok_or_else(|| {
            let kind = match self.descr.trim_start_matches(BYTE_ORDERS).chars().next() {
                Some('c') => "complex numbers",
                Some('O') => "Python objects",
                Some('U' | 'S') => "text",
                Some('M' | 'm') => "times",
                _ => "an unsupported type",
            };
            Error::data(format!(
                "{} holds {kind} ({}).\nSave it as floats of up to 64 bits, integers or booleans.",
                path.display(),
                self.descr
            ))
        })
    }
}

const QUOTES: [char; 2] = ['\'', '"'];
const BYTE_ORDERS: [char; 4] = ['<', '>', '|', '='];

/// The rest of `text`, a Python dictionary, from the start of the value of `key`. The caller must find where the value
/// ends.
fn value_of<'t>(text: &'t str, key: &str) -> Option<&'t str> {
    let after = text.split_once(key)?.1.strip_prefix(QUOTES)?;
    Some(after.trim_start().strip_prefix(':')?.trim_start())
}

impl Encoding {
    /// Parses NumPy's short name for a type, such as `<f4`.
    pub fn from_descr(descr: &str) -> Option<Self> {
        let dtype = match descr.strip_prefix(BYTE_ORDERS).unwrap_or(descr) {
            "b1" | "?" | "u1" => Dtype::U8,
            "u2" => Dtype::U16,
            "u4" => Dtype::U32,
            "u8" => Dtype::U64,
            "i1" => Dtype::I8,
            "i2" => Dtype::I16,
            "i4" => Dtype::I32,
            "i8" => Dtype::I64,
            "f2" => Dtype::F16,
            "f4" => Dtype::F32,
            "f8" => Dtype::F64,
            _ => return None,
        };
        let foreign = if cfg!(target_endian = "little") { '>' } else { '<' };
        Some(Self { dtype, swapped: descr.starts_with(foreign) && dtype.size() > 1 })
    }

    /// Parses the `dtype` setting, which is a name such as `f32` or `float32`, or NumPy's short name with its byte
    /// order.
    pub fn from_setting(name: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase();
        if name.starts_with(BYTE_ORDERS) {
            return Self::from_descr(&name);
        }
        let name = name.replace("float", "f").replace("uint", "u").replace("int", "i").replace("bool", "u8");
        let (kind, bits) = name.split_at_checked(1)?;
        let bits = bits.parse::<usize>().ok().filter(|bits| bits % 8 == 0)?;
        Self::from_descr(&format!("<{kind}{}", bits / 8))
    }

    /// Puts stored values in this machine's byte order.
    pub fn make_native(self, bytes: &mut [u8]) {
        match (self.swapped, self.dtype.size()) {
            (true, 2) => reverse_each::<2>(bytes),
            (true, 4) => reverse_each::<4>(bytes),
            (true, 8) => reverse_each::<8>(bytes),
            _ => {}
        }
    }
}

fn reverse_each<const SIZE: usize>(bytes: &mut [u8]) {
    bytes.as_chunks_mut::<SIZE>().0.iter_mut().for_each(|value| value.reverse());
}
