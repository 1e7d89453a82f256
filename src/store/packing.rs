//! A sparse sample as a short record, which can be unpacked alone. `docs/formats.md` has the layout.
//!
//! Features become the gaps between them, and values become places in the sample's own dictionary. Counts have
//! few different values in a sample, and still do once they are normalised. Whole bytes unpack fastest.

use bytemuck::Pod;

/// In a record's first byte.
const WIDE_GAPS: u8 = 1;
const HAS_DICTIONARY: u8 = 2;
/// A gap that is too long: its place among the entries and what it lacks, as two u32.
const PATCH: usize = 8;

/// A value's bits.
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

/// Finds a sample's different values, by open addressing.
pub struct Packer<W> {
    /// One more than a place in the dictionary, or 0.
    slots: [u16; 1024],
    dictionary: Vec<W>,
    codes: Vec<u8>,
}

impl<W: Word> Packer<W> {
    pub fn new() -> Self {
        Self { slots: [0; _], dictionary: Vec::new(), codes: Vec::new() }
    }

    fn slot_of(&self, value: W) -> usize {
        let mut slot = (value.into().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 54) as usize;
        while self.slots[slot] != 0 && self.dictionary[usize::from(self.slots[slot] - 1)] != value {
            slot = (slot + 1) % self.slots.len();
        }
        slot
    }

    /// Whether a dictionary is shorter than the values themselves.
    fn encode(&mut self, values: &[W]) -> bool {
        let most = (values.len() * (size_of::<W>() - 1) / size_of::<W>()).saturating_sub(1).min(256);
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

    /// Adds the record of a sample, which is empty if the sample is.
    pub fn pack(&mut self, features: &[u32], values: &[W], out: &mut Vec<u8>) {
        let Some(&first) = features.first() else { return };
        let later = || features[1..].iter().zip(features).map(|(next, last)| next.wrapping_sub(*last));
        let gaps = || [first].into_iter().chain(later());
        let long = gaps().filter(|&gap| gap > 0xff).count();
        let (is_wide, has_dictionary) = (long * PATCH > features.len(), self.encode(values));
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

/// Fills `features` and `values`, which are as long as the sample. `None` if the record is of no such sample.
pub fn unpack<W: Word>(
    mut record: &[u8],
    features: &mut [u32],
    values: &mut [W],
    dictionary: &mut [W; 256],
) -> Option<()> {
    if features.is_empty() {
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
    let gaps = record.split_off(..features.len() * width)?;
    let (patches, []) = record.as_chunks::<PATCH>() else { return None };
    let patches = patches.iter().map(|&patch| bytemuck::cast::<_, [u32; 2]>(patch).map(u32::from_le));
    let (mut done, mut feature) = (0, 0);
    for (at, rest) in patches.map(|[at, rest]| (at as usize, rest)).chain([(features.len(), 0)]) {
        let (out, gaps) = (features.get_mut(done..at)?, &gaps[done * width..at * width]);
        feature = match width {
            1 => add_up(out, gaps, feature),
            _ => gaps.as_chunks().0.iter().zip(out).fold(feature, |feature, (&gap, out)| {
                *out = feature.wrapping_add(u16::from_le_bytes(gap).into());
                *out
            }),
        };
        (done, feature) = (at, feature.wrapping_add(rest));
    }
    Some(())
}

fn look_up<W: Word>(values: &mut [W], codes: &[u8], dictionary: &[W; 256]) {
    let ((groups, rest), (codes, last)) = (values.as_chunks_mut::<8>(), codes.as_chunks::<8>());
    groups
        .iter_mut()
        .zip(codes)
        .for_each(|(group, codes)| *group = codes.map(|code| dictionary[usize::from(code)]));
    rest.iter_mut().zip(last).for_each(|(value, &code)| *value = dictionary[usize::from(code)]);
}

/// The running sums of `gaps` from `feature`, and the last of them.
fn add_up(out: &mut [u32], gaps: &[u8], mut feature: u32) -> u32 {
    let ((groups, rest), (gaps, last)) = (out.as_chunks_mut::<8>(), gaps.as_chunks::<8>());
    let mut step = |gap: u8| {
        feature = feature.wrapping_add(gap.into());
        feature
    };
    groups.iter_mut().zip(gaps).for_each(|(group, gaps)| *group = gaps.map(&mut step));
    rest.iter_mut().zip(last).for_each(|(out, &gap)| *out = step(gap));
    feature
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::bits;

    #[test]
    fn every_kind_of_sample_comes_back_and_no_damage_panics() {
        let (mut packer, mut kinds) = (Packer::new(), [0; 4]);
        for seed in 0..600 {
            let draw = |stream: u64, at: usize, below: u64| bits(seed, stream, at as u64) % below;
            let (len, longest, different) =
                (draw(0, 0, 700) as usize, 1 << draw(0, 1, 21), 1 << draw(0, 2, 11));
            let gap =
                |at: usize| 1 + draw(1, at, if draw(2, at, 1 + seed % 20) == 0 { longest } else { 9 }) as u32;
            let features: Vec<u32> =
                (0..len).scan(0, |last, at| Some(std::mem::replace(last, *last + gap(at)))).collect();
            let values: Vec<u32> =
                (0..len).map(|at| (draw(3, at, different) as f32).ln_1p().to_bits()).collect();
            let mut record = Vec::new();
            packer.pack(&features, &values, &mut record);
            let mut back = (vec![0; len], vec![0; len]);
            assert!(unpack(&record, &mut back.0, &mut back.1, &mut [0; 256]).is_some());
            assert_eq!(back, (features, values));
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
