//! Finds the words of a document, exactly as scikit-learn's `CountVectorizer()` does. The text is put in lower case,
//! and a word is a run of at least two letters, digits or underscores.

use unicode_normalization::char::is_combining_mark;

/// The bytes of padding at the end of a text buffer, so that the first eight bytes of any [`Term`] in it can be loaded
/// as one integer.
const PADDING: usize = 8;
/// The number of bytes of text that are searched at once for the starts and ends of words: one for each bit of a u64.
const STRIDE: usize = 64;

/// A word, or several words joined by single spaces.
#[derive(Clone, Copy)]
pub struct Term<'t> {
    pub bytes: &'t [u8],
    /// The first eight bytes as a big-endian integer, padded with zeros if the term is shorter. Two terms with
    /// different prefixes sort as their prefixes do.
    pub prefix: u64,
}

impl<'t> Term<'t> {
    pub fn new(bytes: &'t [u8]) -> Self {
        let mut start = [0; PADDING];
        start.iter_mut().zip(bytes).for_each(|(own, byte)| *own = *byte);
        Self { bytes, prefix: u64::from_be_bytes(start) }
    }

    /// The term in the first `len` bytes of `padded`, which has at least [`PADDING`] bytes. `len` is not 0.
    #[inline]
    fn at_start(padded: &'t [u8], len: usize) -> Self {
        let start = u64::from_be_bytes(*padded.first_chunk().expect("the buffer is padded"));
        Self { bytes: &padded[..len], prefix: start & (u64::MAX << (8 * PADDING.saturating_sub(len))) }
    }
}

/// Whether Python's `\w` matches the character: it is a letter or a number by its Unicode category, or an underscore.
fn is_in_words(character: char) -> bool {
    // Unlike Python, Rust's `is_alphanumeric` accepts many combining marks, and letters in a circle or a square.
    let is_enclosed = matches!(character, '\u{24b6}'..='\u{24e9}' | '\u{1f130}'..='\u{1f189}');
    character == '_' || (character.is_alphanumeric() && !is_combining_mark(character) && !is_enclosed)
}

/// The lower-case form of an ASCII byte, or 0 if it is not a letter, a digit or an underscore.
#[inline]
fn folded(byte: u8) -> u8 {
    let is_letter = (byte | 0x20).wrapping_sub(b'a') < 26;
    let is_other = (byte.wrapping_sub(b'0') < 10) | (byte == b'_');
    ((byte | 0x20) * u8::from(is_letter)) | (byte * u8::from(is_other))
}

/// The buffers in which one thread finds words.
#[derive(Default)]
pub struct Tokeniser {
    /// The document in lower case, with a zero in place of each character that cannot be in a word.
    letters: Vec<u8>,
    /// The document's words other than stop words, each with a space after it. Terms of several words are slices of it.
    joined: Vec<u8>,
    /// The offset in `joined` of each word.
    starts: Vec<u32>,
}

impl Tokeniser {
    /// Calls `count` with each word of `text`, and then with each sequence of 2 to `ngrams` consecutive words. `count`
    /// must return false for a stop word, which is then left out before the sequences are formed.
    #[inline]
    pub fn for_each_term(&mut self, text: &str, ngrams: usize, mut count: impl FnMut(Term<'_>) -> bool) {
        self.fold(text);
        let Self { letters, joined, starts } = self;
        joined.clear();
        starts.clear();
        for_each_word(letters, |word| {
            if count(word) && ngrams > 1 {
                starts.push(joined.len() as u32);
                joined.extend_from_slice(word.bytes);
                joined.push(b' ');
            }
        });
        starts.push(joined.len() as u32);
        joined.extend([0; PADDING]);
        for words in 2..=ngrams {
            for run in starts.windows(words + 1) {
                count(Term::at_start(&joined[run[0] as usize..], (run[words] - run[0]) as usize - 1));
            }
        }
    }

    fn fold(&mut self, text: &str) {
        self.letters.clear();
        // A capital sigma is the only letter whose lower-case form depends on its neighbours. So a text that has one is
        // converted whole, and not letter by letter.
        let lowered = (!text.is_ascii() && text.contains('Σ')).then(|| text.to_lowercase());
        let mut rest = lowered.as_deref().unwrap_or(text);
        while !rest.is_empty() {
            let ascii =
                if rest.is_ascii() { rest.len() } else { rest.bytes().take_while(u8::is_ascii).count() };
            self.letters.extend(rest.as_bytes()[..ascii].iter().map(|&byte| folded(byte)));
            rest = &rest[ascii..];
            let other = rest.bytes().take_while(|byte| !byte.is_ascii()).count();
            for small in rest[..other].chars().flat_map(char::to_lowercase) {
                let kept = if is_in_words(small) { small } else { '\0' };
                self.letters.extend_from_slice(kept.encode_utf8(&mut [0; 4]).as_bytes());
            }
            rest = &rest[other..];
        }
        self.letters.resize((self.letters.len() + PADDING).next_multiple_of(STRIDE), 0);
    }
}

/// Calls `see` with each word of `letters`: each run of nonzero bytes that has more than one character. The starts and
/// ends of the runs are found in a mask with a bit for each byte, since a branch for each byte would be mispredicted at
/// every start and end.
#[inline]
fn for_each_word(letters: &[u8], mut see: impl FnMut(Term<'_>)) {
    let mut open: Option<usize> = None;
    for (index, stride) in letters.as_chunks::<STRIDE>().0.iter().enumerate() {
        let mask = stride.as_chunks::<8>().0.iter().rfold(0, |mask, &eight| mask << 8 | nonzero_bits(eight));
        let mut edges = mask ^ (mask << 1 | u64::from(open.is_some()));
        while edges != 0 {
            let edge = index * STRIDE + edges.trailing_zeros() as usize;
            edges &= edges - 1;
            let Some(start) = open.take() else {
                open = Some(edge);
                continue;
            };
            let first_character_bytes = letters[start].leading_ones().max(1) as usize;
            if edge - start > first_character_bytes {
                see(Term::at_start(&letters[start..], edge - start));
            }
        }
    }
}

/// A bit for each byte that is not zero, with the first byte's bit lowest.
#[inline]
fn nonzero_bits(bytes: [u8; 8]) -> u64 {
    const LOW: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    let word = u64::from_le_bytes(bytes);
    let high_bits = (((word & LOW) + LOW) | word) & !LOW;
    // The product moves bit 7 of byte i to bit 56 + i.
    high_bits.wrapping_mul(0x0002_0408_1020_4081) >> 56
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn terms(text: &str, ngrams: usize) -> Vec<String> {
        let mut found = Vec::new();
        Tokeniser::default().for_each_term(text, ngrams, |term| {
            assert_eq!(term.prefix, Term::new(term.bytes).prefix);
            found.push(String::from_utf8(term.bytes.into()).unwrap());
            term.bytes != b"the"
        });
        found
    }

    #[test]
    fn words_are_those_of_scikit_learn() {
        assert_eq!(terms("Don't e-mail é R2_D2 ÉTÉ", 1), ["don", "mail", "r2_d2", "été"]);
        assert_eq!(terms("ΟΔΟΣ İzmir ½² ⓐⓑ 漢字。", 1), ["οδος", "zmir", "½²", "漢字"]);
        assert_eq!(terms("over the moon", 2), ["over", "the", "moon", "over moon"]);
    }

    proptest! {
        #[test]
        fn the_quick_scan_equals_a_plain_split(text in "([a-zA-Z0-9_ ]{0,70}|[ -~]|Σ|\\PC){0,40}") {
            let small = text.to_lowercase();
            let plain: Vec<_> = small.split(|c| !is_in_words(c)).filter(|word| word.chars().count() > 1).collect();
            prop_assert_eq!(terms(&text, 1), plain);
        }
    }
}
