//! The grammar of `where`: comparisons, joined by `and` and `or`.

use std::ops::Range;

use crate::error::{Error, Result};

/// The most brackets that may be open at once. This limit bounds the depth of the parser's recursion.
const DEEPEST: usize = 64;

#[derive(Clone, Debug, PartialEq)]
enum Token {
    /// A label's name or a keyword. The flag is true if the word was in backticks, and so cannot be a keyword.
    Word(String, bool),
    Value(Value),
    Sign(&'static str),
    End,
}

/// A value in a comparison, as the user wrote it.
#[derive(Clone, Debug, PartialEq)]
pub struct Value {
    pub text: String,
    /// Whether the value is a number written without quotes.
    pub is_number: bool,
    pub place: Range<usize>,
}

pub struct Comparison {
    pub label: String,
    /// The bytes of the condition's text that hold the label's name.
    pub place: Range<usize>,
    /// Three flags, for whether a label passes if it is less than the value, equal to it, or greater than it.
    pub passes: [bool; 3],
    /// The values that the label is compared with. Only `in` and `not in` have more than one.
    pub values: Vec<Value>,
}

pub enum Node {
    /// Conditions joined by `and` if the flag is true, and by `or` if it is false.
    Joined(bool, Vec<Node>),
    /// One comparison, given as its index in the list that [`parse`] returns.
    Test(usize),
}

pub fn parse(text: &str) -> Result<(Node, Vec<Comparison>)> {
    let mut parser = Parser { text, tokens: tokens(text)?, at: 0, comparisons: Vec::new() };
    let root = parser.joined(false, 0)?;
    if parser.tokens[parser.at].0 != Token::End {
        return Err(parser.expected("`and` or `or`", "Each comparison has one label and one value."));
    }
    Ok((root, parser.comparisons))
}

/// An error that quotes the condition `text` and marks `place` with carets. A long condition is cut to the part near
/// `place`.
pub fn pointing(text: &str, place: &Range<usize>, finding: &str, remedy: &str) -> Error {
    const NEAR: usize = 100;
    let [before, marked] = [&text[..place.start], &text[place.clone()]].map(|part| part.chars().count());
    let skipped = before.saturating_sub(NEAR);
    let line: String = text.chars().skip(skipped).take(before - skipped + NEAR).collect();
    Error::settings(format!(
        "`where` {finding}:\n    {}\n    {}{}\n{remedy}",
        line.replace(['\n', '\t'], " "),
        " ".repeat(before - skipped),
        "^".repeat(marked.clamp(1, NEAR))
    ))
}

fn tokens(text: &str) -> Result<Vec<(Token, Range<usize>)>> {
    let mut tokens = Vec::new();
    let mut at = 0;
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
                    Token::Value(Value { text: inside, is_number: false, place: at..at + length })
                },
                length,
            )
        } else if is_inside(first) {
            let word = rest.split(|letter| !is_inside(letter)).next().unwrap_or(rest);
            let is_number = !first.is_alphabetic() && word.parse::<f64>().is_ok_and(f64::is_finite);
            (
                if is_number {
                    Token::Value(Value { text: word.into(), is_number, place: at..at + word.len() })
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

/// Reads the quoted string at the start of `text`. Returns its content, and its length in bytes including the quotes.
fn quoted(text: &str, quote: char) -> Option<(String, usize)> {
    let mut inside = String::new();
    let mut at = 1;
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
    /// Consumes the next token and returns true, if that token is one of the `wanted` keywords or signs.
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

    /// Parses a list of conditions joined by `and` if `all` is true, and otherwise by `or`. `and` binds more
    /// tightly than `or`.
    fn joined(&mut self, all: bool, depth: usize) -> Result<Node> {
        let mut parts = Vec::new();
        while parts.is_empty() || self.takes(&[if all { "and" } else { "or" }]) {
            parts.push(if all { self.part(depth)? } else { self.joined(true, depth)? });
        }
        Ok(Node::Joined(all, parts))
    }

    fn part(&mut self, depth: usize) -> Result<Node> {
        if self.takes(&["("]) {
            if depth == DEEPEST {
                return Err(pointing(
                    self.text,
                    &self.tokens[self.at - 1].1,
                    &format!("has brackets nested more than {DEEPEST} deep"),
                    "Leave some out: a run of `and`, or of `or`, needs none.",
                ));
            }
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
        let yes = true;
        let no = false;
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
        self.comparisons.push(Comparison { label, place, passes, values });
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
                Value { text: word.to_lowercase(), is_number: false, place: self.tokens[self.at].1.clone() }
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
