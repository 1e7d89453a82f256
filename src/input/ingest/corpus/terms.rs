//! Chooses the terms that become features, and gives each the same matrix column in every MPI process.

use std::collections::{BTreeMap, HashSet, VecDeque};

use super::runs::{DROPPED, Merge, Merged, Numbering};
use crate::config::StopWords;
use crate::error::{Error, Result};
use crate::prepare::learned::Dropped;
use crate::prepare::stop_words;
use crate::runtime::Context;
use crate::store::{Names, NamesWriter, too_many_features};

/// The processes agree on the terms by exchanging them in rounds. This is about the bytes that all of them together
/// send in one round.
const OFFERED_BYTES: usize = 1 << 18;
/// Roughly the bytes that a term takes, apart from its text, when it is sent to the other processes.
const OFFER_BYTES: usize = 32;

/// The terms that are features, in the order of their text.
pub struct Terms {
    pub names: Names,
    pub numbering: Numbering,
    /// The number of nonzero entries in this process's rows of the matrix of counts.
    pub entries: u64,
    pub dropped: Vec<Dropped>,
}

/// Decides which terms become features, and numbers them. It must be given the terms in sorted order.
struct Sieve<'c> {
    stop_words: HashSet<&'static [u8], foldhash::fast::RandomState>,
    least_documents: u64,
    names: NamesWriter<'c>,
    stopped: usize,
    rare: usize,
    most_documents: u64,
    entries: u64,
}

impl Sieve<'_> {
    /// Returns a term's matrix column, or [`DROPPED`] if it is a stop word or too rare. `documents` is the number of
    /// documents that have the term, summed over all processes. `own` is the number in this process.
    fn feature(&mut self, term: &[u8], documents: u64, own: u64) -> Result<u32> {
        if self.stop_words.contains(term) {
            self.stopped += usize::from(documents > 0);
            return Ok(DROPPED);
        }
        self.most_documents = self.most_documents.max(documents);
        if documents < self.least_documents {
            self.rare += 1;
            return Ok(DROPPED);
        }
        self.entries += own;
        let feature = self.names.count();
        self.names.push(str::from_utf8(term).map_err(Error::system)?)?;
        u32::try_from(feature)
            .ok()
            .filter(|&feature| feature != DROPPED)
            .ok_or_else(|| too_many_features(feature))
    }
}

/// Keeps the terms that are not stop words and that occur in at least `least_documents` documents, and fails if there
/// are none. Most terms are rare, so dropping them here saves work in every later step.
pub fn choose(mut merge: Merge, list: StopWords, least_documents: usize, context: &Context) -> Result<Terms> {
    let mut sieve = Sieve {
        stop_words: stop_words::listed(list).map(str::as_bytes).collect(),
        least_documents: least_documents as u64,
        names: NamesWriter::new(context),
        stopped: 0,
        rare: 0,
        most_documents: 0,
        entries: 0,
    };
    if context.cluster.share.count == 1 {
        sift_alone(&mut merge, &mut sieve, context)?;
    } else {
        sift_together(&mut merge, &mut sieve, context)?;
    }
    let Sieve { names, stopped, rare, most_documents, entries, .. } = sieve;
    if names.count() == 0 {
        return Err(Error::data(match (rare, stopped) {
            (0, 0) => "the documents have no words, which are runs of two or more letters or digits.\nCheck `text_column`.".into(),
            (0, _) => "the documents have only stop words.\nSet `stop_words = \"none\"`.".into(),
            _ => format!(
                "`min_samples` leaves none of the {rare} features that reach it.\nThe commonest is in {most_documents} of the documents, so lower it to that or less."
            ),
        }));
    }
    let steps = [("stop_words", stopped), ("min_samples", rare)].into_iter().filter(|step| step.1 > 0);
    let dropped = steps.map(|(step, features)| Dropped { step: step.into(), samples: 0, features }).collect();
    Ok(Terms { names: names.finish()?, numbering: merge.finish()?, entries, dropped })
}

fn report(merge: &Merge, context: &Context) -> Result<()> {
    let (done, total) = merge.progress();
    context.advance("merging", done, total)
}

fn sift_alone(merge: &mut Merge, sieve: &mut Sieve<'_>, context: &Context) -> Result<()> {
    let mut merged = Merged::default();
    let mut count = 0usize;
    while merge.next(&mut merged)? {
        merge.decide(&merged.runs, sieve.feature(&merged.term, merged.documents, merged.documents)?)?;
        count += 1;
        if count.is_multiple_of(1 << 16) {
            report(merge, context)?;
        }
    }
    Ok(())
}

/// Chooses the terms when there are several processes. In each round, every process sends its next sorted terms to all.
/// Among the processes that have more to send, the smallest last term is a bound. The terms up to that bound are
/// decided, since no process can send any of them later.
fn sift_together(merge: &mut Merge, sieve: &mut Sieve<'_>, context: &Context) -> Result<()> {
    let room = OFFERED_BYTES / context.cluster.share.count;
    let size = |merged: &Merged| merged.term.len() + OFFER_BYTES + 4 * merged.runs.len();
    let mut waiting = VecDeque::<Merged>::new();
    let mut has_more = true;
    loop {
        let mut bytes: usize = waiting.iter().map(size).sum();
        while has_more && bytes <= room {
            let mut merged = Merged::default();
            has_more = merge.next(&mut merged)?;
            bytes += size(&merged);
            waiting.extend(has_more.then_some(merged));
        }
        let offer =
            waiting.iter().map(|own| (String::from_utf8_lossy(&own.term).into_owned(), own.documents));
        let offers = context.cluster.gather((offer.collect::<Vec<_>>(), has_more))?;
        let bound = offers.iter().filter(|offer| offer.1).filter_map(|offer| Some(&offer.0.last()?.0)).min();
        let mut settled = BTreeMap::<&[u8], u64>::new();
        for (term, documents) in offers.iter().flat_map(|offer| &offer.0) {
            if bound.is_none_or(|bound| term <= bound) {
                *settled.entry(term.as_bytes()).or_default() += documents;
            }
        }
        for (term, documents) in settled {
            let own = waiting.pop_front_if(|own| own.term == term).unwrap_or_default();
            merge.decide(&own.runs, sieve.feature(term, documents, own.documents)?)?;
        }
        if bound.is_none() {
            return Ok(());
        }
        report(merge, context)?;
    }
}
