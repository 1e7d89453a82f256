//! Parses an array's JSON metadata, in Zarr 2 or 3. A feature that is not supported is refused by name.

use serde_json::Value;

use super::codec::Codec;
use crate::input::reader::{Encoding, Values};
use crate::store::Dtype;

#[derive(Clone, Copy)]
pub enum Element {
    Number(Encoding),
    /// Text of a fixed width: `bytes` bytes for each element, padded with zeros. A character takes `letter` bytes,
    /// which is 1, or 4 for UTF-32.
    Padded {
        bytes: usize,
        letter: usize,
        swapped: bool,
    },
    /// UTF-8 text of any length.
    Text,
}

/// The layout of a Zarr shard, which is one file that holds several chunks and an index of their positions.
pub struct Sharding {
    /// The number of chunks in a Zarr shard along each axis.
    pub chunks: Vec<usize>,
    pub index_at_end: bool,
    pub index_codecs: Vec<Codec>,
    pub index_swapped: bool,
}

impl Sharding {
    /// The number of chunks in one Zarr shard.
    pub fn chunk_count(&self) -> usize {
        self.chunks.iter().product()
    }
}

pub struct Metadata {
    pub shape: Vec<usize>,
    /// The shape of one chunk. If the array groups its chunks into Zarr shards, this is the shape of a chunk
    /// inside a shard.
    pub chunk: Vec<usize>,
    pub sharding: Option<Sharding>,
    pub element: Element,
    /// The axes of a stored chunk, from the one that varies slowest to the one that varies fastest.
    pub axis_order: Vec<usize>,
    /// The codecs of each chunk's bytes, in the order in which the writer applied them.
    pub codecs: Vec<Codec>,
    /// The value of every element of a chunk that was never written.
    pub fill: Value,
    /// The prefix of a chunk's file name, and the separator between the chunk's indices in that name.
    pub key: (&'static str, String),
}

/// What is wrong with an array, worded to continue a sentence that begins with the array's name.
type Finding = String;

fn unread(what: &str, name: impl std::fmt::Display) -> Finding {
    format!(
        "uses the {what} {name}, which is not read.\nSave it with zarr-python's defaults, or with Blosc, gzip, zstd or no compression."
    )
}

fn malformed(key: &str) -> Finding {
    format!("is damaged: its `{key}` cannot be read.")
}

pub fn lengths(value: &Value) -> Option<Vec<usize>> {
    value.as_array()?.iter().map(|length| usize::try_from(length.as_u64()?).ok()).collect()
}

/// Parses the shape of an array or of a chunk, which must have `axes` lengths. `key` is the metadata's name for it.
fn sides(value: &Value, axes: usize, key: &str) -> Result<Vec<usize>, Finding> {
    let sides = lengths(value).ok_or_else(|| malformed(key))?;
    let elements = sides.iter().try_fold(1usize, |count, &side| count.checked_mul(side.max(1)));
    let is_empty_chunk = key != "shape" && sides.contains(&0);
    if sides.len() != axes || is_empty_chunk || elements.is_none_or(|elements| elements >= 1 << 56) {
        return Err(malformed(key));
    }
    Ok(sides)
}

/// The name of a Zarr 3 extension, such as a codec. An extension is either an object with a `name`, or just that name.
fn name_of(extension: &Value) -> &str {
    extension.as_str().or(extension["name"].as_str()).unwrap_or_default()
}

impl Element {
    /// The bytes in one element, or 0 for text of any length.
    pub fn size(self) -> usize {
        match self {
            Self::Number(encoding) => encoding.dtype.size(),
            Self::Padded { bytes, .. } => bytes,
            Self::Text => 0,
        }
    }

    fn of_numpy(descr: &str) -> Option<Self> {
        let padded = |letter: usize| {
            let bytes = descr[2..].parse::<u32>().ok().filter(|&length| length > 0)? as usize * letter;
            Some(Self::Padded { bytes, letter, swapped: descr.starts_with('>') })
        };
        match descr.get(1..2)? {
            "S" => padded(1),
            "U" => padded(4),
            _ => Encoding::from_setting(descr).map(Self::Number),
        }
    }

    fn of_version_3(kind: &Value, swapped: bool) -> Option<Self> {
        let name = name_of(kind);
        let bytes =
            kind["configuration"]["length_bytes"].as_u64().filter(|bytes| (1..1 << 32).contains(bytes));
        let short = name.replace("uint", "u").replace("int", "i").replace("float", "f");
        match name {
            "string" => Some(Self::Text),
            "null_terminated_bytes" => Some(Self::Padded { bytes: bytes? as usize, letter: 1, swapped }),
            "fixed_length_utf32" => Some(Self::Padded { bytes: bytes? as usize, letter: 4, swapped }),
            _ => Encoding::from_setting(&short)
                .map(|own| Self::Number(Encoding { swapped: swapped && own.dtype.size() > 1, ..own })),
        }
    }
}

impl Metadata {
    pub fn of(json: &Value, axes: usize) -> Result<Self, Finding> {
        match lengths(&json["shape"]) {
            Some(shape) if shape.len() != axes => Err(format!(
                "has the shape {shape:?}, where {axes} dimensions belong.\nReshape it to samples × features."
            )),
            _ if json["zarr_format"] == 2 => Self::version_2(json, axes),
            _ if json["zarr_format"] == 3 => Self::version_3(json, axes),
            _ => Err(unread("version", &json["zarr_format"])),
        }
    }

    fn version_2(json: &Value, axes: usize) -> Result<Self, Finding> {
        let mut steps = json["filters"]
            .as_array()
            .into_iter()
            .flatten()
            .chain(Some(&json["compressor"]).filter(|codec| !codec.is_null()))
            .peekable();
        let is_text = json["dtype"] == "|O" && steps.next_if(|step| step["id"] == "vlen-utf8").is_some();
        let element = is_text.then_some(Element::Text).or_else(|| Element::of_numpy(json["dtype"].as_str()?));
        let codec = |step: &Value| {
            Codec::named(step["id"].as_str().unwrap_or_default(), step)
                .ok_or_else(|| unread("codec", &step["id"]))
        };
        Ok(Self {
            shape: sides(&json["shape"], axes, "shape")?,
            chunk: sides(&json["chunks"], axes, "chunks")?,
            sharding: None,
            element: element.ok_or_else(|| unread("type", &json["dtype"]))?,
            axis_order: if json["order"] == "F" { (0..axes).rev().collect() } else { (0..axes).collect() },
            codecs: steps.map(codec).collect::<Result<_, _>>()?,
            fill: json["fill_value"].clone(),
            key: ("", json["dimension_separator"].as_str().unwrap_or(".").into()),
        })
    }

    fn version_3(json: &Value, axes: usize) -> Result<Self, Finding> {
        const KEYS: [&str; 11] = [
            "zarr_format",
            "node_type",
            "shape",
            "data_type",
            "chunk_grid",
            "chunk_key_encoding",
            "fill_value",
            "codecs",
            "attributes",
            "dimension_names",
            "storage_transformers",
        ];
        let mut fields = json.as_object().into_iter().flatten();
        if let Some((key, _)) =
            fields.find(|(key, value)| !KEYS.contains(&&***key) && value["must_understand"] != false)
        {
            return Err(unread("extension", key));
        }
        let grid = &json["chunk_grid"];
        let keys = &json["chunk_key_encoding"];
        if let Some(other) =
            json["storage_transformers"].get(0).or((name_of(grid) != "regular").then_some(grid))
        {
            return Err(unread("layout", name_of(other)));
        }
        let (prefix, separator) = match name_of(keys) {
            "default" => ("c", "/"),
            "v2" => ("", "."),
            other => return Err(unread("naming of chunks", other)),
        };
        let mut chunk = sides(&grid["configuration"]["chunk_shape"], axes, "chunk_shape")?;
        let mut codecs = &json["codecs"];
        let mut sharding = None;
        if let Some([only]) = codecs
            .as_array()
            .map(Vec::as_slice)
            .filter(|all| all.iter().all(|codec| name_of(codec) == "sharding_indexed"))
        {
            let own = &only["configuration"];
            let shard = chunk;
            chunk = sides(&own["chunk_shape"], axes, "chunk_shape")?;
            codecs = &own["codecs"];
            // The index of a Zarr shard has one more axis than the array. That axis holds each chunk's offset
            // and length.
            let index = Pipeline::of(&own["index_codecs"], axes + 1)?;
            if shard.iter().zip(&chunk).any(|(outer, inner)| outer % inner > 0)
                || !index.axis_order.is_sorted()
                || index.codecs.iter().any(|codec| *codec != Codec::Crc32c)
            {
                return Err(malformed("sharding_indexed"));
            }
            sharding = Some(Sharding {
                chunks: shard.iter().zip(&chunk).map(|(outer, inner)| outer / inner).collect(),
                index_at_end: own["index_location"] != "start",
                index_codecs: index.codecs,
                index_swapped: index.swapped,
            });
        }
        let Pipeline { axis_order, swapped, codecs } = Pipeline::of(codecs, axes)?;
        Ok(Self {
            shape: sides(&json["shape"], axes, "shape")?,
            chunk,
            sharding,
            element: Element::of_version_3(&json["data_type"], swapped)
                .ok_or_else(|| unread("type", name_of(&json["data_type"])))?,
            axis_order,
            codecs,
            fill: json["fill_value"].clone(),
            key: (prefix, keys["configuration"]["separator"].as_str().unwrap_or(separator).into()),
        })
    }

    /// The size of one decoded chunk. Text of any length is counted at one byte for each element.
    pub fn chunk_bytes(&self) -> u64 {
        (self.chunk.iter().product::<usize>() as u64).saturating_mul(self.element.size().max(1) as u64)
    }

    /// The fill value as one element in the store's byte order, or `None` if the value cannot be parsed.
    pub fn stored_fill(&self, encoding: Encoding) -> Option<Vec<u8>> {
        let mut fill = self.native_fill(encoding.dtype)?;
        if encoding.swapped {
            fill.reverse();
        }
        Some(fill)
    }

    /// The fill value as one element in this machine's byte order.
    fn native_fill(&self, dtype: Dtype) -> Option<Vec<u8>> {
        let is_float = matches!(dtype, Dtype::F16 | Dtype::F32 | Dtype::F64);
        let low_bytes = |bits: u64| bits.to_le_bytes()[..dtype.size()].to_vec();
        let number = match &self.fill {
            Value::Null => 0.0,
            &Value::Bool(truth) => truth.into(),
            Value::Number(whole) if !is_float && !whole.is_f64() => {
                return whole.as_u64().or(whole.as_i64().map(|whole| whole as u64)).map(low_bytes);
            }
            Value::String(text) if let Some(digits) = text.strip_prefix("0x") => {
                return u64::from_str_radix(digits, 16).ok().map(low_bytes);
            }
            Value::String(text) => text.parse().ok()?,
            other => other.as_f64()?,
        };
        let mut bytes = low_bytes(if dtype == Dtype::F16 {
            half::f16::from_f64(number).to_bits().into()
        } else {
            number as i64 as u64
        });
        if matches!(dtype, Dtype::F32 | Dtype::F64) {
            let mut word = [0u64];
            Values::from(&[number][..])
                .convert_into(dtype, &mut bytemuck::cast_slice_mut(&mut word)[..dtype.size()]);
            bytes = low_bytes(word[0]);
        }
        Some(bytes)
    }
}

/// A Zarr 3 list of codecs, split into the order of the axes, the byte order and the codecs that work on bytes.
struct Pipeline {
    axis_order: Vec<usize>,
    swapped: bool,
    codecs: Vec<Codec>,
}

impl Pipeline {
    fn of(codecs: &Value, axes: usize) -> Result<Self, Finding> {
        let mut pipeline = Self { axis_order: (0..axes).collect(), swapped: false, codecs: Vec::new() };
        for codec in codecs.as_array().ok_or_else(|| malformed("codecs"))? {
            let own = &codec["configuration"];
            match name_of(codec) {
                "transpose" => {
                    let order = permutation(&own["order"], axes).ok_or_else(|| malformed("transpose"))?;
                    pipeline.axis_order = order.iter().map(|&axis| pipeline.axis_order[axis]).collect();
                }
                "bytes" | "endian" => pipeline.swapped = own["endian"] == "big",
                "vlen-utf8" => {}
                name => pipeline.codecs.push(
                    Codec::named(name.trim_start_matches("numcodecs."), own)
                        .ok_or_else(|| unread("codec", name))?,
                ),
            }
        }
        Ok(pipeline)
    }
}

/// Parses the `order` of a transpose codec. It is a permutation of the axes, or "C" or "F" in early Zarr 3 stores.
fn permutation(order: &Value, axes: usize) -> Option<Vec<usize>> {
    match order.as_str() {
        Some("C") => Some((0..axes).collect()),
        Some("F") => Some((0..axes).rev().collect()),
        _ => {
            lengths(order).filter(|order| order.len() == axes && (0..axes).all(|axis| order.contains(&axis)))
        }
    }
}
