//! The text of an ENVI header: lines of `key = value`, where a value in braces is a list and may span lines.

use std::collections::HashMap;
use std::str::FromStr;

use crate::input::reader::Encoding;

/// What is wrong with an ENVI header, worded to continue a sentence that begins with the header file's path.
pub type Finding = String;

pub struct Header {
    /// The scene's height, width and number of spectral bands. ENVI calls them `lines`, `samples` and `bands`.
    pub shape: [usize; 3],
    /// The order in which the file stores the axes, as indices into `shape`. The axis that varies slowest is first.
    pub stored_axes: [usize; 3],
    pub encoding: Encoding,
    /// The number of bytes before the first value in the data file.
    pub offset: usize,
    /// Whether the file is a spectral library. Each of its `shape[0]` rows is then one spectrum of `shape[1]` bands.
    pub is_library: bool,
    /// The wavelength of each band, or else its name. The list is empty if the header has neither.
    pub band_names: Vec<String>,
    /// The name of each spectrum of a library. The list may be empty.
    pub spectra_names: Vec<String>,
    /// For each spectral band, false if the header's bad band list (`bbl`) marks it as bad. The list is empty if the
    /// header has no `bbl`.
    pub good_bands: Vec<bool>,
    pub ignored_value: Option<f64>,
}

struct Fields(HashMap<String, String>);

impl Fields {
    fn parse(text: &str) -> Result<Self, Finding> {
        let mut fields = HashMap::new();
        let mut lines = text.split(['\n', '\r']).filter(|line| !line.trim_start().starts_with(';'));
        while let Some(line) = lines.next() {
            let Some((key, value)) = line.split_once('=') else { continue };
            let key = key.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase();
            let mut value = value.trim().to_owned();
            if value.is_empty()
                && lines
                    .clone()
                    .find(|next| !next.is_empty())
                    .is_some_and(|next| next.trim_start().starts_with('{'))
            {
                value = lines.find(|next| !next.is_empty()).unwrap_or_default().trim().into();
            }
            let mut is_open = value.starts_with('{') && !value.contains('}');
            while is_open {
                let next = lines.next().ok_or_else(|| format!("never closes the brace of `{key}`"))?;
                is_open = !next.contains('}');
                value.extend([" ", next]);
            }
            let inner = value.strip_prefix('{').and_then(|rest| rest.rsplit_once('}'));
            fields.insert(key, inner.map_or(&*value, |(inner, _)| inner).trim().to_owned());
        }
        Ok(Self(fields))
    }

    fn number<N: FromStr>(&self, key: &str) -> Result<Option<N>, Finding> {
        let parse = |text: &String| {
            text.parse().map_err(|_| format!("has {text:?} for `{key}`, where a number belongs"))
        };
        self.0.get(key).filter(|text| !text.is_empty()).map(parse).transpose()
    }

    fn required(&self, key: &str) -> Result<usize, Finding> {
        self.number(key)?.ok_or_else(|| format!("does not give `{key}`"))
    }

    /// The items of the list `key`, which must have `count` items or none.
    fn list(&self, key: &str, count: usize) -> Result<Vec<String>, Finding> {
        let text = self.0.get(key).map_or("", |text| text.trim_end_matches(','));
        let items: Vec<String> = text.split_terminator(',').map(|item| item.trim().into()).collect();
        if items.is_empty() || items.len() == count {
            return Ok(items);
        }
        Err(format!("has {} items in `{key}`, where {count} belong", items.len()))
    }

    fn word(&self, key: &str) -> String {
        self.0.get(key).map(|text| text.to_lowercase()).unwrap_or_default()
    }

    fn encoding(&self) -> Result<Encoding, Finding> {
        let kind = match self.required("data type")? {
            1 => "u1",
            2 => "i2",
            3 => "i4",
            4 => "f4",
            5 => "f8",
            12 => "u2",
            13 => "u4",
            14 => "i8",
            15 => "u8",
            6 | 9 => return Err("describes complex numbers, which are not read".into()),
            other => return Err(format!("has the `data type` {other}, which is unknown")),
        };
        let order = match self.number::<usize>("byte order")? {
            Some(0) => '<',
            None if kind == "u1" => '<',
            Some(1) => '>',
            _ => return Err("does not give `byte order` as 0 or 1".into()),
        };
        Encoding::from_descr(&format!("{order}{kind}")).ok_or_else(|| "has an unknown `data type`".into())
    }
}

impl Header {
    pub fn parse(text: &str) -> Result<Self, Finding> {
        let fields = Fields::parse(text)?;
        let shape = [fields.required("lines")?, fields.required("samples")?, fields.required("bands")?];
        for key in ["major frame offsets", "minor frame offsets", "file compression"] {
            if fields.word(key).contains(|letter: char| ('1'..='9').contains(&letter)) {
                return Err(format!("uses `{key}`, which is not read"));
            }
        }
        let stored_axes = match &*fields.word("interleave") {
            "bsq" => [2, 0, 1],
            "bil" => [0, 2, 1],
            "bip" => [0, 1, 2],
            _ if shape[2] == 1 => [0, 1, 2],
            _ => return Err("does not give `interleave` as bsq, bil or bip".into()),
        };
        let is_library = shape[2] == 1 && fields.word("file type").contains("spectral library");
        let bands = shape[if is_library { 1 } else { 2 }];
        let mut band_names = fields.list("wavelength", bands)?;
        if band_names.is_empty() {
            // A band's name may contain a comma, which splits it in two. So a list of the wrong length is ignored, and
            // is not an error.
            band_names = fields.list("band names", bands).unwrap_or_default();
        }
        let is_good = |mark: &String| match mark.parse::<f64>() {
            Ok(mark) => Ok(mark != 0.0),
            Err(_) => Err(format!("has {mark:?} in `bbl`, where 0 or 1 belongs")),
        };
        Ok(Self {
            shape,
            stored_axes,
            encoding: fields.encoding()?,
            offset: fields.number("header offset")?.unwrap_or(0),
            is_library,
            band_names,
            spectra_names: fields.list("spectra names", shape[0]).unwrap_or_default(),
            good_bands: fields.list("bbl", bands)?.iter().map(is_good).collect::<Result<_, _>>()?,
            ignored_value: fields.number("data ignore value")?,
        })
    }
}
