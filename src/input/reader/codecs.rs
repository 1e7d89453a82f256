//! Decompressors for chunked arrays. Each decoder writes to the start of `out` and returns the number of bytes
//! written, or `None` if its input is malformed or the output would not fit.

pub fn zlib(input: &[u8], out: &mut [u8]) -> Option<usize> {
    let mut stream = flate2::Decompress::new(true);
    let status = stream.decompress(input, out, flate2::FlushDecompress::Finish).ok()?;
    (status == flate2::Status::StreamEnd).then(|| stream.total_out() as usize)
}

pub fn zstd(input: &[u8], out: &mut [u8]) -> Option<usize> {
    zstd::bulk::decompress_to_buffer(input, out).ok()
}

pub fn lz4(input: &[u8], out: &mut [u8]) -> Option<usize> {
    lz4_flex::block::decompress_into(input, out).ok()
}

fn snappy(input: &[u8], out: &mut [u8]) -> Option<usize> {
    snap::raw::Decoder::new().decompress(input, out).ok()
}

pub fn copy(input: &[u8], out: &mut [u8]) -> Option<usize> {
    out.get_mut(..input.len())?.copy_from_slice(input);
    Some(input.len())
}

pub type Decoder = fn(&[u8], &mut [u8]) -> Option<usize>;

pub fn lzf(input: &[u8], out: &mut [u8]) -> Option<usize> {
    lempel_ziv::<false>(input, out)
}

/// Decompresses LZF or, if `BLOSC` is true, BloscLZ. BloscLZ is LZF with longer and more distant matches.
fn lempel_ziv<const BLOSC: bool>(mut input: &[u8], out: &mut [u8]) -> Option<usize> {
    let next = |input: &mut &[u8]| input.split_off_first().map(|&byte| usize::from(byte));
    let mut at = 0;
    let mut mask = if BLOSC { 31 } else { 255 };
    while let Some(control) = next(&mut input).map(|control| control & std::mem::replace(&mut mask, 255)) {
        if control < 32 {
            at += copy(input.split_off(..=control)?, &mut out[at..])?;
            continue;
        }
        let mut length = (control >> 5) + 2;
        let mut goes_on = control >> 5 == 7;
        while goes_on {
            let more = next(&mut input)?;
            length += more;
            goes_on = BLOSC && more == 255;
        }
        let mut distance = ((control & 31) << 8) + next(&mut input)?;
        if BLOSC && distance == 8191 {
            distance += (next(&mut input)? << 8) + next(&mut input)?;
        }
        let from = at.checked_sub(distance + 1)?;
        let end = Some(at + length).filter(|&end| end <= out.len())?;
        // A match may overlap its own output, so each copy takes only the bytes that are already written.
        while at < end {
            let run = (at - from).min(end - at);
            out.copy_within(from..from + run, at);
            at += run;
        }
    }
    Some(at)
}

/// Undoes the byte shuffle, which stores the first bytes of all elements, then their second bytes, and so on. An
/// element has `size` bytes.
pub fn unshuffle(input: &[u8], out: &mut [u8], size: usize) -> Option<usize> {
    fn interleave<const SIZE: usize>(input: &[u8], out: &mut [u8]) {
        let elements = out.as_chunks_mut::<SIZE>().0;
        let count = elements.len();
        let planes: [&[u8]; SIZE] = std::array::from_fn(|byte| &input[byte * count..][..count]);
        (0..count).for_each(|at| elements[at] = std::array::from_fn(|byte| planes[byte][at]));
    }
    let out = out.get_mut(..input.len())?;
    let count = input.len().checked_div(size)?;
    match size {
        2 => interleave::<2>(input, out),
        4 => interleave::<4>(input, out),
        8 => interleave::<8>(input, out),
        _ => (0..count * size).for_each(|at| out[at] = input[at % size * count + at / size]),
    }
    out[count * size..].copy_from_slice(&input[count * size..]);
    Some(input.len())
}

/// Undoes the bit shuffle, which stores the first bits of all elements, then their second bits, and so on. An element
/// has `size` bytes. Elements are shuffled in groups of eight, and any left over are stored unchanged at the end.
pub fn unshuffle_bits(input: &[u8], out: &mut [u8], size: usize) -> Option<usize> {
    let out = out.get_mut(..input.len())?;
    let eights = input.len().checked_div(size)? / 8;
    for (eight, elements) in out.chunks_exact_mut(8 * size).enumerate() {
        for byte in 0..size {
            let mut bits =
                u64::from_le_bytes(std::array::from_fn(|bit| input[(8 * byte + bit) * eights + eight]));
            for (shift, mask) in [(7, 0x00aa_00aa_00aa_00aa), (14, 0x0000_cccc_0000_cccc), (28, 0xf0f0_f0f0)]
            {
                let swapped = (bits ^ (bits >> shift)) & mask;
                bits ^= swapped ^ (swapped << shift);
            }
            bits.to_le_bytes()
                .into_iter()
                .enumerate()
                .for_each(|(element, value)| elements[element * size + byte] = value);
        }
    }
    out[8 * eights * size..].copy_from_slice(&input[8 * eights * size..]);
    Some(input.len())
}

/// Decompresses a chunk in the format of Blosc 1, which has a header, the offsets of its blocks, and then the blocks.
pub fn blosc(input: &[u8], out: &mut [u8]) -> Option<usize> {
    let word = |at: usize| Some(u32::from_le_bytes(*input.get(at..)?.first_chunk()?) as usize);
    let &[version, _, flags, size] = input.first_chunk()?;
    let length = word(4)?;
    let block = word(8)?;
    let out = out.get_mut(..length)?;
    let size = usize::from(size);
    if flags & 2 != 0 {
        return copy(input.get(16..16 + length)?, out);
    }
    let decoders: [Decoder; 5] = [lempel_ziv::<true>, lz4, snappy, zlib, zstd];
    let decode = decoders.get(usize::from(flags >> 5))?;
    if version > 2 || size == 0 || block == 0 {
        return None;
    }
    let mut shuffled = vec![0; block.min(length)];
    for (index, out) in out.chunks_mut(block).enumerate() {
        let is_split = flags & 16 == 0 && out.len() == block && size <= 16 && block / size >= 128;
        let shuffled = &mut shuffled[..out.len()];
        let mut at = word(16 + 4 * index)?;
        for split in shuffled.chunks_mut(if is_split { block / size } else { block }) {
            let stored = input.get(at + 4..at + 4 + word(at)?)?;
            fill(if stored.len() == split.len() { copy } else { *decode }, stored, split)?;
            at += 4 + stored.len();
        }
        match flags {
            _ if flags & 1 != 0 && size > 1 => unshuffle(shuffled, out, size),
            _ if flags & 4 != 0 && (out.len() / size).is_multiple_of(8) => {
                unshuffle_bits(shuffled, out, size)
            }
            _ => copy(shuffled, out),
        }?;
    }
    Some(length)
}

/// Decodes `input` into `out`. Returns `None` if decoding fails, or if the decoded length differs from that of `out`.
pub fn fill(decode: Decoder, input: &[u8], out: &mut [u8]) -> Option<()> {
    (decode(input, out)? == out.len()).then_some(())
}
