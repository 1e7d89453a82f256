//! Recognises the names of mutation types, above all the 96 single-base substitutions, in the spellings of the
//! usual tools.

pub const TYPES: usize = 96;
pub const SUBSTITUTIONS: [&str; 6] = ["C>A", "C>G", "C>T", "T>A", "T>C", "T>G"];
const BASES: &[u8; 4] = b"ACGT";

/// The position of a mutation type in the usual order of the 96: by substitution, then by the base before, then by
/// the base after. The name may be spelled `A[C>T]G`, `ACG>ATG`, `ACG>T`, or as `C>T` with `ACG` before or after
/// it.
pub fn place(name: &str) -> Option<usize> {
    let words = || name.split(|letter| !"ACGT>[]".contains(letter)).map(str::as_bytes);
    let whole = words().find_map(|word| match *word {
        [before, b'[', from, b'>', to, b']', after] | [before, from, after, b'>', to] => {
            Some([before, from, to, after])
        }
        [before, from, after, b'>', left, to, right] if (left, right) == (before, after) => {
            Some([before, from, to, after])
        }
        _ => None,
    });
    let [before, from, to, after] = whole.or_else(|| {
        let change = words().find(|word| matches!(word, [_, b'>', _]))?;
        let context = words().find(|word| word.len() == 3 && word[1] == change[0])?;
        Some([context[0], change[0], change[2], context[2]])
    })?;
    let base = |letter: u8| BASES.iter().position(|&base| base == letter);
    let substitution = SUBSTITUTIONS.iter().position(|known| known.as_bytes() == [from, b'>', to])?;
    Some(16 * substitution + 4 * base(before)? + base(after)?)
}

/// The position of each name in the usual order, or `None` unless the names are the 96 types, each once.
pub fn places<'n>(names: impl Iterator<Item = &'n str>) -> Option<Vec<usize>> {
    let places: Vec<usize> = names.take(TYPES + 1).map(place).collect::<Option<_>>()?;
    (places.len() == TYPES && (0..TYPES).all(|at| places.contains(&at))).then_some(places)
}

/// The trinucleotide of the type at position `place`, before the substitution, such as `ACG`.
pub fn context(place: usize) -> String {
    [BASES[place / 4 % 4], SUBSTITUTIONS[place / 16].as_bytes()[0], BASES[place % 4]]
        .map(char::from)
        .iter()
        .collect()
}

/// Whether a name is a type in one of the usual classifications: substitutions of one base or two, with any context
/// and strand; small insertions and deletions; copy numbers; or rearrangements.
pub fn is_type(name: &str) -> bool {
    let words: Vec<&str> =
        name.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    place(name).is_some() || is_substitution(name, &words) || is_larger_change(&words)
}

/// Whether a table's rows, or its columns, count as mutation types, given that `types` of their `names` names are
/// types. At least six must be, and at least 90%. That allows a few others, such as a line of totals.
pub fn are_enough(types: usize, names: usize) -> bool {
    types >= SUBSTITUTIONS.len() && 10 * types >= 9 * names
}

fn is_substitution(name: &str, words: &[&str]) -> bool {
    let are_bases = |word: &&str| word.bytes().all(|letter| BASES.contains(&letter));
    let is_strand = |word: &&str| ["U", "B", "N", "Q", "transcribed", "untranscribed"].contains(word);
    if name.contains('>') {
        return words.len() >= 2 && words.iter().all(|word| are_bases(word) || is_strand(word));
    }
    // R turns `A[C>T]G` into `A.C.T.G`, and MutationalPatterns writes `AC>CA` as `AC_CA`.
    let lengths: Vec<usize> = words.iter().map(|word| word.len()).collect();
    words.iter().all(are_bases) && matches!(lengths[..], [_, 1, 1, _] | [1, 1, 3] | [2, 2])
}

fn is_larger_change(words: &[&str]) -> bool {
    let has = |wanted: &[&str]| {
        words.iter().any(|word| wanted.iter().any(|wanted| word.eq_ignore_ascii_case(wanted)))
    };
    let is_short = words.iter().all(|word| word.len() < 5 || word.parse::<u64>().is_err());
    // Small insertions and deletions have names like `1:Del:C:0`, `DEL_repeats_2_1` and
    // `2bp_deletion_with_microhomology_1`.
    let is_indel = has(&["del", "ins", "deletion", "insertion"])
        && has(&["C", "T", "R", "M", "MH", "repeats", "1bp", "2bp", "3bp", "4bp", "5bp", "bp"]);
    // Changes of copy number have names like `2:LOH:0-100kb`.
    let is_copy_number = has(&["homdel", "LOH", "het"]) && has(&["100kb", "1Mb", "10Mb", "40Mb"]);
    // Rearrangements have names like `non-clustered_del_1-10Kb`.
    let is_rearrangement = has(&["clustered"]) && has(&["del", "tds", "inv", "trans"]);
    is_short && (is_indel || is_copy_number || is_rearrangement)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_has_one_place() {
        for name in ["A[C>T]G", "C>T:ACG", "ACG C>T", "ACG>ATG", "ACG>T", "C>T · ACG · A[C>T]G"] {
            assert_eq!(place(name), Some(34), "{name}");
        }
        assert_eq!((context(34).as_str(), place("T[T>G]T")), ("ACG", Some(95)));
        for name in ["ACTB", "C>T", "A[G>T]G", "C>T:ATG", "ACG>TTG", "AA[C>T]GG", ""] {
            assert_eq!(place(name), None, "{name}");
        }
    }

    #[test]
    fn types_of_every_classification_are_told_from_names_of_samples() {
        let substitutions = "A[C>T]G C>T T:A[C>T]G AA[C>T]GG AC>CA A.C.T.G AC_CA C>T:ACG";
        let larger =
            "1:Del:C:0 DEL_MH_5+_1 5+bp_insertion_2 9+:het:>40Mb non-clustered_tds_1-10Kb clustered_trans";
        for name in substitutions.split(' ').chain(larger.split(' ')) {
            assert!(is_type(name), "{name}");
        }
        for name in ["PD4199a", "TCGA-A1-A0SB", "AAACATAC-1", "ACGT", "chr1:1234:A>G", "chr2:91234_del_T", ""]
        {
            assert!(!is_type(name), "{name}");
        }
    }
}
