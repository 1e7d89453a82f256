//! Packs a sparse row into a short record that can be unpacked on its own. `docs/formats.md` has the layout.
//!
//! Column indices become the gaps between them, and values become indices into the row's own dictionary. A row of
//! counts has few distinct values, even after it is normalised. Everything takes whole bytes, which unpack fastest.

use bytemuck::Pod;

/// The flag, in a record's first byte, that says that each gap takes two bytes and not one.
const WIDE_GAPS: u8 = 1;
/// The flag, in a record's first byte, that says that the values are indices into a dictionary.
const HAS_DICTIONARY: u8 = 2;
/// The size of a patch, which corrects a gap that is too long for its bytes. A patch is two u32: the entry's index,
/// and the amount to add to its gap.
const PATCH: usize = 8;

/// An unsigned integer that holds the bits of a stored value.
pub trait Word: Pod + Eq + Into<u64> {}
impl<W: Pod + Eq + Into<u64>> Word for W {}

/// Runs `$body` with `$word` naming the unsigned integer of `$size` bytes.
macro_rules! with_word {
    ($size:expr, $word:ident => $body:expr) => {
        $crate::store::packing::with_word!(@each $size, $word, $body, 1 u8, 2 u16, 4 u32, _ u64)
    };
    (@each $size:expr, $word:ident, $body:expr, $($bytes:tt $native:ty),+) => {
        match $size { $($bytes => { type $word = $native; $body })+ }
    };
}
pub(crate) use with_word;

/// Finds the distinct values of a row, with a hash table that uses open addressing. It is reused from row to row.
pub struct Dictionary<W> {
    /// The hash table. A slot holds an index into `dictionary` plus one, or 0 if it is empty.
    slots: [u16; 1024],
    dictionary: Vec<W>,
    codes: Vec<u8>,
}

impl<W: Word> Dictionary<W> {
    pub fn new() -> Self {
        Self { slots: [0; _], dictionary: Vec::new(), codes: Vec::new() }
    }

    /// The distinct values of the row that was encoded last.
    pub fn words(&self) -> &[W] {
        &self.dictionary
    }

    /// For each value of the row that was encoded last, its index among that row's distinct values, [`Self::words`].
    pub fn codes(&self) -> &[u8] {
        &self.codes
    }

    fn slot_of(&self, value: W) -> usize {
        let mut slot = (value.into().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 54) as usize;
        while self.slots[slot] != 0 && self.dictionary[usize::from(self.slots[slot] - 1)] != value {
            slot = (slot + 1) % self.slots.len();
        }
        slot
    }

    /// Finds the distinct `values`, and each value's index among them. Returns false if there are more than `most`
    /// distinct values.
    pub fn encode(&mut self, values: &[W], most: usize) -> bool {
        while let Some(&last) = self.dictionary.last() {
            self.slots[self.slot_of(last)] = 0;
            self.dictionary.pop();
        }
        self.codes.resize(values.len(), 0);
        for (at, &value) in values.iter().enumerate() {
            let slot = self.slot_of(value);
            if self.slots[slot] == 0 {
                if self.dictionary.len() == most {
                    return false;
                }
                self.dictionary.push(value);
                self.slots[slot] = self.dictionary.len() as u16;
            }
            self.codes[at] = (self.slots[slot] - 1) as u8;
        }
        true
    }

    /// Appends the record of one row to `out`. An empty row has an empty record.
    pub fn pack(&mut self, columns: &[u32], values: &[W], out: &mut Vec<u8>) {
        let Some(&first) = columns.first() else { return };
        let later = || columns[1..].iter().zip(columns).map(|(next, last)| next.wrapping_sub(*last));
        let gaps = || [first].into_iter().chain(later());
        let long = gaps().filter(|&gap| gap > 0xff).count();
        let is_wide = long * PATCH > columns.len();
        // With more distinct values than this, a dictionary would save no bytes, or an index into it would not fit in a
        // byte.
        let most = (values.len() * (size_of::<W>() - 1) / size_of::<W>()).saturating_sub(1).min(256);
        let has_dictionary = self.encode(values, most);
        out.push(if is_wide { WIDE_GAPS } else { 0 } | if has_dictionary { HAS_DICTIONARY } else { 0 });
        if has_dictionary {
            out.push((self.dictionary.len() - 1) as u8);
            out.extend_from_slice(bytemuck::cast_slice(&self.dictionary));
        }
        out.extend_from_slice(if has_dictionary { &self.codes } else { bytemuck::cast_slice(values) });
        if is_wide {
            out.extend(gaps().flat_map(|gap| (gap as u16).to_le_bytes()));
        } else {
            out.extend(gaps().map(|gap| gap as u8));
        }
        if long > 0 {
            let rests = gaps().map(|gap| gap & if is_wide { !0xffff } else { !0xff }).zip(0u32..);
            out.extend(
                rests
                    .filter(|(rest, _)| *rest > 0)
                    .flat_map(|(rest, at)| [at, rest])
                    .flat_map(u32::to_le_bytes),
            );
        }
    }
}

/// Unpacks a record into `columns` and `values`, whose length is the row's number of entries. Returns `None` if the
/// record does not fit that length.
pub fn unpack<W: Word>(
    mut record: &[u8],
    columns: &mut [u32],
    values: &mut [W],
    dictionary: &mut [W; 256],
) -> Option<()> {
    if columns.is_empty() {
        return record.is_empty().then_some(());
    }
    let flags = *record.split_off_first()?;
    if flags & HAS_DICTIONARY == 0 {
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(values);
        bytes.copy_from_slice(record.split_off(..bytes.len())?);
    } else {
        let len = usize::from(*record.split_off_first()?) + 1;
        bytemuck::cast_slice_mut(&mut dictionary[..len])
            .copy_from_slice(record.split_off(..len * size_of::<W>())?);
        look_up(values, record.split_off(..values.len())?, dictionary);
    }
    let width = 1 + usize::from(flags & WIDE_GAPS);
    let gaps = record.split_off(..columns.len() * width)?;
    let (patches, []) = record.as_chunks::<PATCH>() else { return None };
    let patches = patches.iter().map(|&patch| bytemuck::cast::<_, [u32; 2]>(patch).map(u32::from_le));
    let mut done = 0;
    let mut column = 0;
    for (at, rest) in patches.map(|[at, rest]| (at as usize, rest)).chain([(columns.len(), 0)]) {
        let out = columns.get_mut(done..at)?;
        let gaps = &gaps[done * width..at * width];
        column = match width {
            1 => add_up(out, gaps, column),
            _ => gaps.as_chunks().0.iter().zip(out).fold(column, |column, (&gap, out)| {
                *out = column.wrapping_add(u16::from_le_bytes(gap).into());
                *out
            }),
        };
        done = at;
        column = column.wrapping_add(rest);
    }
    Some(())
}

fn look_up<W: Word>(values: &mut [W], codes: &[u8], dictionary: &[W; 256]) {
    let (groups, rest) = values.as_chunks_mut::<8>();
    let (codes, last) = codes.as_chunks::<8>();
    groups
        .iter_mut()
        .zip(codes)
        .for_each(|(group, codes)| *group = codes.map(|code| dictionary[usize::from(code)]));
    rest.iter_mut().zip(last).for_each(|(value, &code)| *value = dictionary[usize::from(code)]);
}

/// Writes the running sums of `gaps`, starting from `column`, to `out`, and returns the last sum.
fn add_up(out: &mut [u32], gaps: &[u8], mut column: u32) -> u32 {
    let (groups, rest) = out.as_chunks_mut::<8>();
    let (gaps, last) = gaps.as_chunks::<8>();
    let mut step = |gap: u8| {
        column = column.wrapping_add(gap.into());
        column
    };
    groups.iter_mut().zip(gaps).for_each(|(group, gaps)| *group = gaps.map(&mut step));
    rest.iter_mut().zip(last).for_each(|(out, &gap)| *out = step(gap));
    column
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::bits;

    #[test]
    fn every_kind_of_sample_comes_back_and_no_damage_panics() {
        let mut packer = Dictionary::new();
        let mut kinds = [0; 4];
        for seed in 0..600 {
            let draw = |stream: u64, at: usize, below: u64| bits(seed, stream, at as u64) % below;
            let len = draw(0, 0, 700) as usize;
            let longest = 1 << draw(0, 1, 21);
            let different = 1 << draw(0, 2, 11);
            let gap =
                |at: usize| 1 + draw(1, at, if draw(2, at, 1 + seed % 20) == 0 { longest } else { 9 }) as u32;
            let columns: Vec<u32> =
                (0..len).scan(0, |last, at| Some(std::mem::replace(last, *last + gap(at)))).collect();
            let values: Vec<u32> =
                (0..len).map(|at| (draw(3, at, different) as f32).ln_1p().to_bits()).collect();
            let mut record = Vec::new();
            packer.pack(&columns, &values, &mut record);
            let mut back = (vec![0; len], vec![0; len]);
            assert!(unpack(&record, &mut back.0, &mut back.1, &mut [0; 256]).is_some());
            assert_eq!(back, (columns, values));
            if let Some(&flags) = record.first() {
                kinds[usize::from(flags)] += 1;
                assert!(
                    unpack(&record[..record.len() - 1], &mut back.0, &mut back.1, &mut [0; 256]).is_none()
                );
                for at in [0, 1, record.len().saturating_sub(7)] {
                    record[at] = draw(4, at, 256) as u8;
                    unpack(&record, &mut back.0, &mut back.1, &mut [0; 256]);
                }
            }
        }
        assert!(kinds.iter().all(|&count| count > 5), "{kinds:?}");
    }
}
