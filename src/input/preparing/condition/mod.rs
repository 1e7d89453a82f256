//! `where`: a condition on labels. As in SQL, a missing label passes no comparison.
//!
//! `parser` reads the condition, `typed` and `times` interpret its values and the labels, and `check` tests one
//! comparison.

mod check;
mod parser;
mod times;
mod typed;

use std::collections::{BTreeMap, BTreeSet};

use arrow::array::{Array, ArrayRef, RecordBatch};

use self::check::{Check, shortened};
use self::parser::{Node, pointing};
use crate::config::nearest;
use crate::dataset::text::label_text;
use crate::error::{Error, Result};
use crate::runtime::Context;

/// The most distinct values of a label that are kept, so that a message can suggest one.
const REMEMBERED: usize = 500;
/// The most rows that are searched for example values of a label, which a message can suggest.
const ROWS_SEARCHED: usize = 1 << 18;
/// The most values that a message lists.
const LISTED: usize = 6;

/// The name of an internal boolean label that says which samples pass `where`. A long table gets this label when the
/// condition is applied to its entries. It is never written to H.
pub const PASSED: &str = "\0passed";

pub struct Condition {
    text: String,
    checks: Vec<Check>,
    root: Node,
    /// Example values of each label that the condition names, for suggestions in messages.
    examples: BTreeMap<String, Examples>,
}

#[derive(Default)]
struct Examples {
    values: BTreeSet<String>,
    rows_searched: usize,
}

impl Examples {
    fn add(&mut self, column: &ArrayRef) {
        let text_of = label_text(column);
        for row in (0..column.len()).filter(|&row| column.is_valid(row)) {
            if self.values.len() == REMEMBERED || self.rows_searched == ROWS_SEARCHED {
                return;
            }
            self.values.insert(shortened(&text_of(row)));
            self.rows_searched += 1;
        }
    }
}

impl Node {
    fn test(&self, rows: usize, check: &mut dyn FnMut(usize) -> Result<Vec<bool>>) -> Result<Vec<bool>> {
        let (needs_all, parts) = match self {
            Self::Test(comparison) => return check(*comparison),
            Self::Joined(needs_all, parts) => (*needs_all, parts),
        };
        let mut passed = vec![needs_all; rows];
        for part in parts {
            for (so_far, own) in passed.iter_mut().zip(part.test(rows, check)?) {
                *so_far = if needs_all { *so_far && own } else { *so_far || own };
            }
        }
        Ok(passed)
    }
}

impl Condition {
    pub fn parse(text: &str) -> Result<Self> {
        let (root, comparisons) = parser::parse(text)?;
        let examples = comparisons.iter().map(|comparison| (comparison.label.clone(), Examples::default()));
        Ok(Self {
            text: text.into(),
            examples: examples.collect(),
            checks: comparisons.into_iter().map(Check::new).collect(),
            root,
        })
    }

    /// The names of the labels that the condition uses, without repeats.
    pub fn labels(&self) -> Vec<String> {
        self.examples.keys().cloned().collect()
    }

    /// Fails if the condition names a label that is not among `known`. `remedy` makes the error's advice from that
    /// name.
    pub fn require_labels(&self, known: &[String], remedy: impl Fn(&str) -> String) -> Result<()> {
        let mut comparisons = self.checks.iter().map(|check| &check.written);
        let Some(unknown) = comparisons.find(|comparison| !known.contains(&comparison.label)) else {
            return Ok(());
        };
        let finding = format!("names `{}`, which is no label", unknown.label);
        Err(pointing(&self.text, &unknown.place, &finding, &remedy(&unknown.label)))
    }

    /// Whether each row of `labels` passes the condition. The columns must not be dictionary-encoded.
    pub fn test(&mut self, labels: &RecordBatch) -> Result<Vec<bool>> {
        self.examples.iter_mut().for_each(|(label, examples)| examples.add(&labels[label]));
        self.root.test(labels.num_rows(), &mut |comparison| {
            let check = &mut self.checks[comparison];
            let column = &labels[&check.written.label];
            check.test(column, &self.text)
        })
    }

    /// Reports on the condition once all the labels have been tested, and warns of its values that matched no label.
    /// `has_passed` says whether any sample in any process passed. It fails if none did, or if a text label held only
    /// dates or only times and was compared with a value of another kind.
    pub fn conclude(&self, has_passed: bool, context: &Context) -> Result<()> {
        let mut findings: Vec<u64> = self.checks.iter().flat_map(Check::findings).map(u64::from).collect();
        context.cluster.union(&mut findings)?;
        let mut findings = findings.into_iter().map(|flag| flag != 0);
        let mut unmet = Vec::new();
        for check in &self.checks {
            let values = check.unmet(&mut findings, &self.text)?;
            unmet.extend(values.into_iter().map(|value| (&check.written, shortened(&value.text))));
        }
        for doubt in self.checks.iter().filter_map(Check::doubt_of_zone).take(1) {
            context.warn(format!("in `where`: {doubt}"));
        }
        let Some(((comparison, value), others)) = unmet.split_first() else {
            return if has_passed { Ok(()) } else { Err(self.none_passed(context)?) };
        };
        let own_nearest = nearest(value, self.examples[&comparison.label].values.iter().map(String::as_str));
        let candidates = context.cluster.gather(own_nearest.to_owned())?;
        let mut doubt = format!(
            "No `{}` is {value:?}. The nearest is {:?}.",
            comparison.label,
            nearest(value, candidates.iter().map(String::as_str))
        );
        if !others.is_empty() {
            let listed: Vec<_> = others.iter().take(LISTED).map(|(_, value)| format!("{value:?}")).collect();
            let more = if others.len() > LISTED { " and others" } else { "" };
            doubt += &format!(" {} values match nothing: also {}{more}.", unmet.len(), listed.join(", "));
        }
        if !has_passed {
            return Err(Error::data(pointing(&self.text, &comparison.place, "leaves no sample", &doubt)));
        }
        context.warn(format!("in `where`: {doubt}"));
        Ok(())
    }

    fn none_passed(&self, context: &Context) -> Result<Error> {
        let first = &self.checks[0].written;
        let own: Vec<String> = self.examples[&first.label].values.iter().take(LISTED).cloned().collect();
        let all: BTreeSet<String> = context.cluster.gather(own)?.into_iter().flatten().collect();
        let listed: Vec<_> = all.into_iter().take(LISTED).collect();
        let remedy = format!("`{}` has values such as {listed:?}.", first.label);
        Ok(Error::data(pointing(&self.text, &first.place, "leaves no sample", &remedy)))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::*;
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

    /// Applies a condition to a single label named `t`, and returns the rows that pass and the warnings.
    fn chosen(column: impl Array + 'static, text: &str) -> Result<(Vec<usize>, Vec<String>)> {
        let context = Context::unbounded();
        let mut condition = Condition::parse(text)?;
        let passed =
            condition.test(&RecordBatch::try_from_iter([("t", Arc::new(column) as ArrayRef)]).unwrap())?;
        condition.conclude(passed.contains(&true), &context)?;
        Ok(((0..passed.len()).filter(|&row| passed[row]).collect(), context.warnings()))
    }

    #[track_caller]
    fn assert_keeps(column: impl Array + Clone + 'static, cases: &[(&str, &[usize])]) {
        for (text, rows) in cases {
            assert_eq!(chosen(column.clone(), text).unwrap(), (rows.to_vec(), Vec::new()), "{text}");
        }
    }

    /// The date 2024-03-01, in days since 1970.
    const MARCH: i32 = 19_783;
    /// The start of 2024-03-01, in seconds since 1970.
    const MIDNIGHT: i64 = 86_400 * MARCH as i64;

    fn hours(hours: [i64; 3]) -> TimestampMillisecondArray {
        hours.iter().map(|hour| Some(1000 * (MIDNIGHT + 3600 * hour))).collect()
    }

    #[test]
    fn a_date_is_its_midnight_however_either_is_written() {
        let cases: [(_, &[usize]); 6] = [
            ("t >= '2024-03-01 00:00'", &[1, 2]),
            ("t < '2024-3-1'", &[0]),
            ("t <= '2024-03-01T00:00:01'", &[0, 1]),
            ("t >= '2024-03'", &[1, 2]),
            ("t in ('2024-2-29', '2024-03-02 00:00:00')", &[0, 2]),
            ("t != '2024/03/01'", &[0, 2]),
        ];
        let days = [Some(MARCH - 1), Some(MARCH), Some(MARCH + 1), None];
        assert_keeps(Date32Array::from(days.to_vec()), &cases);
        assert_keeps(Date64Array::from_iter(days.map(|day| Some(i64::from(day?) * 86_400_000))), &cases);
        assert_keeps(hours([-24, 0, 24]), &cases);
        assert_keeps(
            StringArray::from(vec!["2024-02-29", "2024-3-1", "2024-03-02 00:00:00.000000", "NA"]),
            &cases,
        );
        assert_keeps(Date32Array::from(vec![0, MARCH, MARCH + 1]).slice(1, 2), &[("t > '2024-03-01'", &[1])]);
    }

    #[test]
    fn a_time_without_a_zone_is_at_the_offset_of_the_label() {
        let cases: [(_, &[usize]); 5] = [
            ("t <= '2024-03-01 14:00'", &[0, 1]),
            ("t == '2024-03-01 14:00'", &[1]),
            ("t > '2024-03-01 12:00Z'", &[2]),
            ("t in ('2024-03-01 06:00-05:00', '2024-03-01 15:00')", &[0, 2]),
            ("t >= '2024-03-01 21:00 Asia/Tokyo'", &[1, 2]),
        ];
        assert_keeps(hours([11, 12, 13]).with_timezone("+02:00"), &cases);
        let written = (13..16).map(|hour| format!("2024-03-01 {hour}:00:00+02:00"));
        assert_keeps(StringArray::from_iter_values(written), &cases);
    }

    #[test]
    fn a_named_zone_is_compared_in_utc_with_a_warning_unless_the_value_has_a_zone() {
        let paris = hours([11, 12, 13]).with_timezone("Europe/Paris");
        assert_keeps(
            paris.clone(),
            &[("t <= '2024-03-01 13:00 Europe/Paris'", &[0, 1]), ("t < '2024-03-01 12:00 UTC'", &[0])],
        );
        let (rows, warnings) = chosen(paris, "t <= '2024-03-01 12:00'").unwrap();
        assert_eq!(rows, [0, 1]);
        assert!(warnings[0].contains("'2024-03-01 12:00 Europe/Paris'"), "{warnings:?}");
        assert_keeps(hours([11, 12, 13]).with_timezone("UTC"), &[("t <= '2024-03-01 12:00'", &[0, 1])]);
    }

    #[test]
    fn times_of_day_and_durations_are_not_in_the_order_of_their_text() {
        let cases: [(_, &[usize]); 2] = [("t <= '9:30'", &[0, 1]), ("t == '10:00'", &[2])];
        let seconds = [1800, 34_200, 36_000];
        assert_keeps(Time32SecondArray::from(seconds.to_vec()), &cases);
        assert_keeps(
            Time64MicrosecondArray::from_iter_values(seconds.map(|time| i64::from(time) * 1_000_000)),
            &cases,
        );
        assert_keeps(StringArray::from(vec!["0:30", "09:30:00", "10:00:00.0"]), &cases);
        let durations = DurationSecondArray::from(vec![9, 600, 172_800]);
        assert_keeps(durations, &[("t < '10m'", &[0]), ("t in ('2 days', 'PT9S')", &[0, 2])]);
    }

    #[test]
    fn text_that_only_resembles_a_date_or_a_number_stays_text() {
        let names = StringArray::from(vec!["2024-03-01_b", "2024-02", "2024-03-01-01"]);
        assert_keeps(names, &[("t >= '2024-03-01'", &[0, 2]), ("t == '2024-02'", &[1])]);
        assert_keeps(
            StringArray::from(vec!["007", "7", "NA"]),
            &[("t == '7'", &[1]), ("t in (7, 'NA')", &[0, 1, 2])],
        );
    }

    #[test]
    fn a_value_that_the_labels_cannot_be_compared_with_is_refused() {
        let dates = || StringArray::from(vec!["2024-03-01", "2024-03-02"]);
        for (outcome, words) in [
            (chosen(hours([1, 2, 3]), "t < 'yesterday'"), "holds dates"),
            (chosen(hours([1, 2, 3]), "t != 2024"), "in quotes"),
            (chosen(hours([1, 2, 3]), "t > '2024-03-01 01:00 Mars'"), "Name the zone"),
            (chosen(Date32Array::from(vec![MARCH]), "t not in ('2024-03-02', '2024-02-30')"), "2024-02-30"),
            (chosen(Date32Array::from(vec![MARCH]), "t == '2024-03'"), "leaves no sample"),
            (chosen(dates(), "t > '01/03/2024'"), "holds dates"),
            (chosen(dates(), "t != '2024-13-01'"), "holds dates"),
            (chosen(StringArray::from(vec!["3/1/2024"]), "t > '2024-03-01'"), "3/1/2024"),
            (chosen(Time32SecondArray::from(vec![0]), "t < '25:00'"), "times of day"),
            (chosen(BooleanArray::from(vec![true]), "t != 'yes'"), "true or false"),
            (chosen(Int64Array::from(vec![1]), "t in (1, 'one')"), "holds numbers"),
        ] {
            let message = outcome.unwrap_err().to_string();
            assert!(message.contains(words), "{message}");
        }
    }

    #[test]
    fn the_values_that_match_nothing_share_one_warning() {
        let names = StringArray::from_iter_values((0..100).map(|number| format!("c{number}")));
        let listed: Vec<_> = (90..600).map(|number| format!("'c{number}'")).collect();
        let (rows, warnings) = chosen(names, &format!("t in ({}) or t == 'x'", listed.join(","))).unwrap();
        assert_eq!(rows, Vec::from_iter(90..100));
        let [warning] = &warnings[..] else { panic!("{warnings:?}") };
        assert!(
            warning.contains("No `t` is \"c100\"") && warning.contains("501 values") && warning.len() < 200
        );
    }

    #[test]
    fn brackets_nest_64_deep() {
        let nested = |depth| format!("{}age > 10{}", "(".repeat(depth), ")".repeat(depth));
        assert_eq!(passing(&nested(64)).unwrap(), [1, 2]);
        assert!(passing(&nested(65)).unwrap_err().to_string().contains("nested more than 64 deep"));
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
