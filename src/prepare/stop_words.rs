//! The lists of stop words.

use crate::config::StopWords;

const ENGLISH: &str = include_str!("english.txt");

/// The words of a list, in lower case.
pub fn listed(list: StopWords) -> impl Iterator<Item = &'static str> {
    let text = match list {
        StopWords::None => "",
        StopWords::English => ENGLISH,
    };
    // The first line of a list says where it comes from.
    text.lines().skip(1).flat_map(str::split_whitespace)
}
