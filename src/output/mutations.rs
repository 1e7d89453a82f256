//! The 96 types of single-base substitution, in the spellings that the field's tools write.

pub const TYPES: usize = 96;
pub const SUBSTITUTIONS: [&str; 6] = ["C>A", "C>G", "C>T", "T>A", "T>C", "T>G"];
const BASES: &[u8; 4] = b"ACGT";

/// The place of a type in the usual order: by substitution, then by the base before, then by the one after.
/// It reads `A[C>T]G`, `ACG>ATG`, `ACG>T`, and `C>T` with `ACG` on either side of it.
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

/// The place of each name, if the names are the 96 types once each.
pub fn places<'n>(names: impl Iterator<Item = &'n str>) -> Option<Vec<usize>> {
    let places: Vec<usize> = names.take(TYPES + 1).map(place).collect::<Option<_>>()?;
    (places.len() == TYPES && (0..TYPES).all(|at| places.contains(&at))).then_some(places)
}

/// The three bases before the change, such as `ACG`.
pub fn context(place: usize) -> String {
    [BASES[place / 4 % 4], SUBSTITUTIONS[place / 16].as_bytes()[0], BASES[place % 4]]
        .map(char::from)
        .iter()
        .collect()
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
}
