//! One part of an input, open for reading.

use std::path::Path;

use super::bytes::ByteSource;
use super::tenx;
use crate::config::InputSettings;
use crate::error::Result;

/// All that a reader may know of a file.
pub struct Part {
    pub bytes: ByteSource,
    /// The features and the barcodes that lie beside a 10x matrix, or why there are none.
    pub lists: Result<[ByteSource; 2]>,
    /// The `key=value` folders above it. A value may be null.
    pub partitions: Vec<(String, Option<String>)>,
}

impl Part {
    /// `path` is a file, or a 10x folder.
    pub fn open(path: &Path, settings: &InputSettings) -> Result<Self> {
        let file = if path.is_dir() { tenx::only_matrix(path)? } else { path.to_owned() };
        let list = |names| ByteSource::open(&tenx::companion(&file, names)?);
        let lists =
            list(&["features.tsv", "genes.tsv"]).and_then(|genes| Ok([genes, list(&["barcodes.tsv"])?]));
        Ok(Self { bytes: ByteSource::open(&file)?, lists, partitions: partitions(path, settings) })
    }

    /// For messages.
    pub fn name(&self) -> &Path {
        self.bytes.name()
    }
}

/// The `key=value` folders between the input that the user named and this part of it.
fn partitions(path: &Path, settings: &InputSettings) -> Vec<(String, Option<String>)> {
    let shared = |root: &Path| root.components().zip(path.components()).take_while(|(a, b)| a == b).count();
    let named = settings.path.iter().map(|root| shared(root)).max().unwrap_or(usize::MAX);
    let folders = path.parent().into_iter().flat_map(Path::components).skip(named);
    let pairs = folders.filter_map(|folder| folder.as_os_str().to_str()?.split_once('='));
    pairs
        .map(|(key, value)| (unescape(key), (value != "__HIVE_DEFAULT_PARTITION__").then(|| unescape(value))))
        .collect()
}

/// Writers put `%2F` for a slash, and so on.
fn unescape(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        match piece.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].iter().chain(&piece.as_bytes()[2..])),
            None => bytes.extend(b"%".iter().chain(piece.as_bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
