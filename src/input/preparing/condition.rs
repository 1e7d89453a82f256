//! `where`: a condition on a sample's labels. As in SQL, a missing label passes no comparison.

use std::cmp::Ordering;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::datatypes::DataType;

use crate::config::nearest;
use crate::dataset::Dataset;
use crate::dataset::text::label_text;
use crate::error::{Error, Result};
use crate::runtime::Context;

const DEEPEST: usize = 64;
/// The different values of a label that are kept to suggest one.
const REMEMBERED: usize = 500;

#[derive(Clone, Debug, PartialEq)]
enum Token {
    /// A label's name or a word of the language, unless it had backticks.
    Word(String, bool),
    Value(Value),
    Sign(&'static str),
    End,
}

#[derive(Clone, Debug, PartialEq)]
struct Value {
    text: String,
    is_number: bool,
}

struct Comparison {
    label: String,
    place: Range<usize>,
    /// Whether a label that is less than, equal to or greater than a value passes.
    passes: [bool; 3],
    /// Each with whether some label has equalled it. Several are for `in` and `not in`.
    values: Vec<(Value, bool)>,
    seen: Vec<String>,
}

enum Node {
    /// All of these, or any.
    Joined(bool, Vec<Node>),
    Test(usize),
}

pub struct Condition {
    text: String,
    comparisons: Vec<Comparison>,
    root: Node,
}

/// An error that points at a place in the condition.
fn pointing(text: &str, place: &Range<usize>, finding: &str, remedy: &str) -> Error {
    let [before, marked] = [&text[..place.start], &text[place.clone()]].map(|part| part.chars().count());
    let line = text.replace(['\n', '\t'], " ");
    Error::settings(format!(
        "`where` {finding}:\n    {line}\n    {}{}\n{remedy}",
        " ".repeat(before),
        "^".repeat(marked.max(1))
    ))
}

fn tokens(text: &str) -> Result<Vec<(Token, Range<usize>)>> {
    let (mut tokens, mut at) = (Vec::new(), 0);
    loop {
        at = text.len() - text[at..].trim_start().len();
        let rest = &text[at..];
        let Some(first) = rest.chars().next() else {
            tokens.push((Token::End, at..at));
            return Ok(tokens);
        };
        let sign = ["==", "!=", "<>", "<=", ">=", "=", "<", ">", "(", ")", "[", "]", ","]
            .into_iter()
            .find(|sign| rest.starts_with(sign));
        let is_inside = |letter: char| letter.is_alphanumeric() || "_.-+".contains(letter);
        let (token, length) = if let Some(sign) = sign {
            (Token::Sign(sign), sign.len())
        } else if matches!(first, '\'' | '"' | '`') {
            let (inside, length) = quoted(rest, first).ok_or_else(|| {
                pointing(
                    text,
                    &(at..at + 1),
                    "has a quote that is not closed",
                    "Close it. A quote within text is doubled.",
                )
            })?;
            (
                if first == '`' {
                    Token::Word(inside, true)
                } else {
                    Token::Value(Value { text: inside, is_number: false })
                },
                length,
            )
        } else if is_inside(first) {
            let word = rest.split(|letter| !is_inside(letter)).next().unwrap_or(rest);
            let is_number = !first.is_alphabetic() && word.parse::<f64>().is_ok_and(f64::is_finite);
            (
                if is_number {
                    Token::Value(Value { text: word.into(), is_number })
                } else {
                    Token::Word(word.into(), false)
                },
                word.len(),
            )
        } else {
            let remedy = "Join comparisons with `and` and `or`, and put text in straight quotes, as in tissue == 'lung'.";
            return Err(pointing(
                text,
                &(at..at + first.len_utf8()),
                &format!("has no use for `{first}`"),
                remedy,
            ));
        };
        tokens.push((token, at..at + length));
        at += length;
    }
}

/// What is between the quotes that `text` starts with, and the length with them.
fn quoted(text: &str, quote: char) -> Option<(String, usize)> {
    let (mut inside, mut at) = (String::new(), 1);
    loop {
        let length = text[at..].find(quote)?;
        inside += &text[at..at + length];
        at += length + 1;
        if !text[at..].starts_with(quote) {
            return Some((inside, at));
        }
        inside.push(quote);
        at += 1;
    }
}

struct Parser<'t> {
    text: &'t str,
    tokens: Vec<(Token, Range<usize>)>,
    at: usize,
    comparisons: Vec<Comparison>,
}

impl Parser<'_> {
    /// Takes the next token if it is one of these words or signs.
    fn takes(&mut self, wanted: &[&str]) -> bool {
        let is_wanted = match &self.tokens[self.at].0 {
            Token::Word(word, false) => wanted.iter().any(|other| word.eq_ignore_ascii_case(other)),
            Token::Sign(sign) => wanted.contains(sign),
            _ => false,
        };
        self.at += usize::from(is_wanted);
        is_wanted
    }

    fn expected(&self, what: &str, remedy: &str) -> Error {
        pointing(self.text, &self.tokens[self.at].1, &format!("needs {what} here"), remedy)
    }

    /// `and` binds more tightly than `or`.
    fn joined(&mut self, all: bool, depth: usize) -> Result<Node> {
        let mut parts = Vec::new();
        while parts.is_empty() || self.takes(&[if all { "and" } else { "or" }]) {
            parts.push(if all { self.part(depth)? } else { self.joined(true, depth)? });
        }
        Ok(Node::Joined(all, parts))
    }

    fn part(&mut self, depth: usize) -> Result<Node> {
        if depth < DEEPEST && self.takes(&["("]) {
            let inner = self.joined(false, depth + 1)?;
            return if self.takes(&[")"]) {
                Ok(inner)
            } else {
                Err(self.expected("`and`, `or` or `)`", "Close the bracket."))
            };
        }
        let (Token::Word(label, _), place) = self.tokens[self.at].clone() else {
            return Err(self.expected(
                "a label's name",
                "A comparison starts with one, as in age >= 40. Put an awkward name in backticks.",
            ));
        };
        self.at += 1;
        let (yes, no) = (true, false);
        let signs: [(&[&str], _); 6] = [
            (&["==", "="], [no, yes, no]),
            (&["!=", "<>"], [yes, no, yes]),
            (&["<"], [yes, no, no]),
            (&["<="], [yes, yes, no]),
            (&[">"], [no, no, yes]),
            (&[">="], [no, yes, yes]),
        ];
        let (passes, values) = match signs.into_iter().find(|sign| self.takes(sign.0)) {
            Some((_, passes)) => (passes, vec![self.value()?]),
            None => {
                let is_negated = self.takes(&["not"]);
                if !self.takes(&["in"]) {
                    return Err(self.expected(
                        "one of ==, !=, <, <=, >, >=, `in` and `not in`",
                        "Put a name that has spaces in backticks.",
                    ));
                }
                ([is_negated, !is_negated, is_negated], self.list()?)
            }
        };
        let values = values.into_iter().map(|value| (value, false)).collect();
        self.comparisons.push(Comparison { label, place, passes, values, seen: Vec::new() });
        Ok(Node::Test(self.comparisons.len() - 1))
    }

    fn list(&mut self) -> Result<Vec<Value>> {
        const EXAMPLE: &str = "Write the list as in ('lung', 'blood').";
        if !self.takes(&["(", "["]) {
            return Err(self.expected("a list in brackets", EXAMPLE));
        }
        let mut values = vec![self.value()?];
        loop {
            let has_comma = self.takes(&[","]);
            if self.takes(&[")", "]"]) {
                return Ok(values);
            }
            values.push(if has_comma { self.value()? } else { Err(self.expected("`,` or `)`", EXAMPLE))? });
        }
    }

    fn value(&mut self) -> Result<Value> {
        let value = match &self.tokens[self.at].0 {
            Token::Value(value) => value.clone(),
            Token::Word(word, false) if ["true", "false"].contains(&&*word.to_lowercase()) => {
                Value { text: word.to_lowercase(), is_number: false }
            }
            Token::Word(word, _) => {
                return Err(self.expected("a value", &format!("Put text in quotes: '{word}'.")));
            }
            _ => return Err(self.expected("a value", "Give a number, or text in quotes.")),
        };
        self.at += 1;
        Ok(value)
    }
}

impl Value {
    /// How a label stands to this value. `None` where this is a number and the label is none.
    fn compare(&self, label: &str, kind: &DataType) -> Option<Ordering> {
        if self.is_number || kind.is_numeric() {
            let whole = label.parse::<i128>().ok().zip(self.text.parse::<i128>().ok());
            return whole
                .map(|(label, own)| label.cmp(&own))
                .or_else(|| label.parse::<f64>().ok()?.partial_cmp(&self.text.parse().ok()?));
        }
        if let DataType::Timestamp(..) = kind {
            let own = self.text.trim_end_matches('Z').replace(' ', "T");
            let own = own.clone() + "0000-01-01T00:00:00".get(own.len()..).unwrap_or_default();
            return Some(label.trim_end_matches('Z').cmp(&own));
        }
        let is_truth = ["true", "false"].contains(&&*self.text) && label.eq_ignore_ascii_case(&self.text);
        Some(if is_truth { Ordering::Equal } else { label.cmp(&self.text) })
    }
}

impl Comparison {
    fn test(&mut self, column: &ArrayRef, condition: &str) -> Result<Vec<bool>> {
        let (text, kind, nulls) = (label_text(column), column.data_type(), column.logical_nulls());
        let wants_number = kind.is_numeric() || self.values.iter().any(|(value, _)| value.is_number);
        let test = |row: usize| {
            let label = text(row);
            let is_missing = wants_number
                && ["", "na", "n/a", "nan", "null", "none"]
                    .iter()
                    .any(|word| label.eq_ignore_ascii_case(word));
            if is_missing || nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                return Ok(false);
            }
            let mut standing = None;
            for (value, was_equalled) in &mut self.values {
                // A word is unequal to a number, and neither less nor greater.
                let unequal =
                    (self.passes[0] == self.passes[2] && !kind.is_numeric()).then_some(Ordering::Less);
                let order = value.compare(&label, kind).or(unequal).ok_or_else(|| {
                    let finding = format!("compares {:?} with the label {label:?}", value.text);
                    pointing(
                        condition,
                        &self.place,
                        &finding,
                        "Compare numbers with numbers, and put text in quotes.",
                    )
                })?;
                *was_equalled |= order.is_eq();
                standing = standing.filter(|earlier: &Ordering| earlier.is_eq()).or(Some(order));
            }
            if self.seen.len() < REMEMBERED && !self.seen.contains(&label) {
                self.seen.push(label);
            }
            Ok(standing.is_some_and(|order| self.passes[(order as i8 + 1) as usize]))
        };
        (0..column.len()).map(test).collect()
    }
}

impl Node {
    fn holds(&self, results: &[Vec<bool>], row: usize) -> bool {
        match self {
            Self::Joined(true, parts) => parts.iter().all(|part| part.holds(results, row)),
            Self::Joined(false, parts) => parts.iter().any(|part| part.holds(results, row)),
            Self::Test(comparison) => results[*comparison][row],
        }
    }
}

impl Condition {
    pub fn parse(text: &str) -> Result<Self> {
        let mut parser = Parser { text, tokens: tokens(text)?, at: 0, comparisons: Vec::new() };
        let root = parser.joined(false, 0)?;
        if parser.tokens[parser.at].0 != Token::End {
            return Err(parser.expected("`and` or `or`", "Each comparison has one label and one value."));
        }
        Ok(Self { text: text.into(), comparisons: parser.comparisons, root })
    }

    pub fn labels(&self) -> Vec<String> {
        self.comparisons.iter().map(|comparison| comparison.label.clone()).collect()
    }

    pub fn require_labels(&self, dataset: &Dataset<'_>) -> Result<()> {
        let own = dataset.label_names();
        let Some(Comparison { label, place, .. }) =
            self.comparisons.iter().find(|comparison| !own.contains(&comparison.label))
        else {
            return Ok(());
        };
        Err(pointing(
            &self.text,
            place,
            &format!("names `{label}`, which is no label"),
            &dataset.in_place_of_label(label),
        ))
    }

    /// Whether each row passes.
    pub fn test(&mut self, labels: &RecordBatch) -> Result<Vec<bool>> {
        let each = self.comparisons.iter_mut().map(|comparison| {
            let column = labels[&comparison.label].clone();
            comparison.test(&column, &self.text)
        });
        let results = each.collect::<Result<Vec<_>>>()?;
        Ok((0..labels.num_rows()).map(|row| self.root.holds(&results, row)).collect())
    }

    /// Fails if none of the samples of all processes has passed, and warns of a value that no label had.
    pub fn conclude(&self, passed: usize, context: &Context) -> Result<()> {
        let mut doubts = Vec::new();
        for Comparison { label, place, passes, values, seen } in &self.comparisons {
            let all = context
                .cluster
                .gather((values.iter().map(|value| value.1).collect::<Vec<_>>(), seen.clone()))?;
            let seen: Vec<&str> = all.iter().flat_map(|own| &own.1).map(String::as_str).collect();
            let unmet =
                (0..values.len()).filter(|&at| passes[0] == passes[2] && all.iter().all(|own| !own.0[at]));
            doubts.extend(unmet.map(|at| {
                let value = &values[at].0.text;
                (
                    place,
                    format!(
                        "No `{label}` is {value:?}. The nearest is {:?}.",
                        nearest(value, seen.iter().copied())
                    ),
                )
            }));
        }
        if passed > 0 {
            doubts.into_iter().for_each(|(_, doubt)| context.warn(format!("in `where`: {doubt}")));
            return Ok(());
        }
        let first = &self.comparisons[0];
        let some =
            format!("`{}` has values such as {:?}.", first.label, &first.seen[..first.seen.len().min(6)]);
        let (place, remedy) = doubts.into_iter().next().unwrap_or((&first.place, some));
        Err(Error::data(pointing(&self.text, place, "leaves no sample", &remedy)))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{Int64Array, StringArray, TimestampSecondArray};
    use proptest::prelude::*;

    use super::*;

    fn passing(text: &str) -> Result<Vec<usize>> {
        let columns: [(_, ArrayRef); 4] = [
            ("tissue", Arc::new(StringArray::from(vec![Some("lung"), Some("o'k"), None, Some("blood")]))),
            ("age", Arc::new(StringArray::from(vec!["9", "40.0", "100", "NA"]))),
            ("big id", Arc::new(Int64Array::from(vec![1 << 60, (1 << 60) + 1, -3, 0]))),
            ("day", Arc::new(TimestampSecondArray::from(vec![0, 86400, 86401, 0]).with_timezone("UTC"))),
        ];
        let passed = Condition::parse(text)?.test(&RecordBatch::try_from_iter(columns).unwrap())?;
        Ok((0..4).filter(|&row| passed[row]).collect())
    }

    #[test]
    fn conditions_mean_what_they_would_in_sql() {
        let cases: [(_, &[usize]); 10] = [
            ("tissue = 'o''k'", &[1]),
            ("tissue != \"lung\"", &[1, 3]),
            ("tissue NOT IN ['lung', 'blood',]", &[1]),
            ("age>=40", &[1, 2]),
            ("age in (40, 9)", &[0, 1]),
            ("`big id` == 1152921504606846977 or `big id` < -2.5", &[1, 2]),
            ("age < 10 or age > 10 and tissue == 'x'", &[0]),
            ("(age < 10 or age > 10) and tissue > 'm'", &[1]),
            ("day == '1970-01-02'", &[1]),
            ("day > '1970-01-02 00:00'", &[2]),
        ];
        cases.iter().for_each(|(text, rows)| assert_eq!(passing(text).unwrap(), *rows, "{text}"));
    }

    #[test]
    fn a_fault_is_pointed_at() {
        for (text, marks, words) in [
            ("tissue == lung", "          ^^^^", "'lung'"),
            ("é > 1 && b", "      ^", "`and`"),
            ("age > 1 and", "           ^", "a label's name"),
            ("(age > 1", "        ^", "Close the bracket"),
            ("tissue = 'lu", "         ^", "not closed"),
            ("big id = 1", "    ^^", "backticks"),
            ("tissue < 3", "^^^^^^", "\"lung\""),
        ] {
            let message = passing(text).unwrap_err().to_string();
            assert!(message.contains(&format!("\n    {marks}\n")) && message.contains(words), "{message}");
        }
        assert!(Condition::parse(&"(".repeat(100_000)).is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(0), cases: 3000, ..ProptestConfig::default() })]
        #[test]
        fn any_text_is_parsed_or_refused(text in "(é|a| in | not | and |[()'`=<,\\[\\] 1-]){0,12}") {
            if let Err(error) = Condition::parse(&text) {
                prop_assert!(error.to_string().contains('^'));
            }
        }
    }
}
