//! Handles different genes that have the same gene symbol, which is a short name such as `TBCE`. To make the
//! names unique, repeats are numbered in a file's own order, as in `TBCE` and `TBCE-1`. So two files may give
//! one name to different genes, and only the genes' IDs tell them apart.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::config::NamesById;
use crate::error::Result;
use crate::runtime::Context;
use crate::store::{Names, NamesWriter};

/// A limit on both the number of repeated gene symbols that are tracked, and the number of features with such a symbol.
/// A human genome has about 2,000 features whose symbol is repeated.
const MOST: usize = 1 << 12;

/// Strips the number that marks a repeated symbol: `TBCE-1` gives `TBCE`.
pub fn symbol_of(name: &str) -> &str {
    match name.rsplit_once('-') {
        Some((symbol, number)) if number.parse::<u32>().is_ok() => symbol,
        _ => name,
    }
}

/// Returns `name` if it is in `symbols`, or else the symbol in `symbols` that `name` is a numbered repeat of.
pub fn symbol_among<'n>(name: &'n str, symbols: &BTreeSet<String>) -> Option<&'n str> {
    [name, symbol_of(name)].into_iter().find(|symbol| symbols.contains(*symbol))
}

/// The first name `symbol-N` that is not taken, with N above `last_number`. `last_number` is set to that N.
fn next_repeat(symbol: &str, last_number: &mut usize, is_taken: impl Fn(&str) -> bool) -> String {
    loop {
        *last_number += 1;
        let name = format!("{symbol}-{last_number}");
        if !is_taken(&name) {
            return name;
        }
    }
}

/// Makes symbols unique by numbering the repeats, as scanpy does. A number is skipped if another feature already
/// has that name.
pub fn numbered(symbols: &Names, context: &Context) -> Result<Names> {
    let repeats = symbols.repeats(context)?;
    let mut numbers = HashMap::<String, usize>::new();
    symbols.for_each(|at, symbol| numbers.extend(repeats.has(at).then(|| (symbol.into(), 0))))?;
    let mut taken = HashSet::new();
    symbols
        .for_each(|_, name| taken.extend(numbers.contains_key(symbol_of(name)).then(|| name.to_owned())))?;
    let mut names = NamesWriter::new(context);
    symbols.try_for_each(&mut |at, symbol| match numbers.get_mut(symbol) {
        Some(number) if repeats.has(at) => {
            names.push(&next_repeat(symbol, number, |name| taken.contains(name)))
        }
        _ => names.push(symbol),
    })?;
    names.finish()
}

/// The gene symbols that belong to more than one feature. `names` may list such a symbol twice, or may
/// already have numbered it, as in `TBCE` and `TBCE-1`.
pub fn shared(names: &Names, context: &Context) -> Result<BTreeSet<String>> {
    let mut before_a_one = HashSet::new();
    names.for_each(|_, name| {
        if before_a_one.len() < 4 * MOST {
            before_a_one.extend(name.strip_suffix("-1").map(str::to_owned));
        }
    })?;
    let repeats = names.repeats(context)?;
    let mut shared = BTreeSet::new();
    names.for_each(|at, name| {
        if shared.len() < MOST && (repeats.has(at) || before_a_one.contains(name)) {
            shared.insert(name.to_owned());
        }
    })?;
    Ok(shared)
}

/// Calls `see` with each name and the entry at the same index in `others`.
pub fn for_each_pair(
    names: &Names,
    others: &Names,
    see: &mut dyn FnMut(&str, &str) -> Result<()>,
) -> Result<()> {
    for rows in Names::batch_ranges(&[names, others], 0..names.count().min(others.count())) {
        let rows = rows?;
        for (name, other) in names.slice(rows.clone())?.iter().zip(&others.slice(rows)?) {
            see(name.unwrap_or_default(), other.unwrap_or_default())?;
        }
    }
    Ok(())
}

/// Strips the version from an Ensembl ID, since the ID means the same gene in every version. Other IDs are
/// unchanged.
pub fn without_version(id: &str) -> &str {
    match id.rsplit_once('.') {
        Some((gene, version)) if id.starts_with("ENS") && version.parse::<u32>().is_ok() => gene,
        _ => id,
    }
}

/// Maps gene ID to feature name, for the genes that have the same gene symbol as another, such as `TBCE` and `TBCE-1`.
/// The genes of one symbol are all left out if one has no ID, or if two have the same name or the same ID, since the
/// map could not tell them apart.
pub fn names_by_id(names: &Names, ids: &Names, context: &Context) -> Result<NamesById> {
    let symbols = shared(names, context)?;
    let mut groups = BTreeMap::<String, Vec<(String, String)>>::new();
    let mut held = 0;
    for_each_pair(names, ids, &mut |name, id| {
        if let Some(symbol) = symbol_among(name, &symbols)
            && held < MOST
        {
            held += 1;
            groups.entry(symbol.into()).or_default().push((without_version(id).into(), name.into()));
        }
        Ok(())
    })?;
    groups.retain(|_, group| {
        let ids: HashSet<_> = group.iter().map(|(id, _)| id).filter(|id| !id.is_empty()).collect();
        let names: HashSet<_> = group.iter().map(|(_, name)| name).collect();
        ids.len() == group.len() && names.len() == group.len()
    });
    Ok(groups.into_values().flatten().collect())
}

/// Adds the entries of `more` whose gene IDs `all` lacks. If another ID already has an entry's name, such as
/// `TBCE`, the entry gets the next free numbered name, such as `TBCE-1`.
pub fn merge(all: &mut NamesById, more: &NamesById) {
    let mut taken: HashSet<String> = all.values().cloned().collect();
    for (id, name) in more {
        if all.contains_key(id) || all.len() >= MOST {
            continue;
        }
        let mut name = name.clone();
        if taken.contains(&name) {
            let is_taken = |name: &str| taken.contains(name) || more.values().any(|other| other == name);
            name = next_repeat(symbol_of(&name), &mut 0, is_taken);
        }
        taken.insert(name.clone());
        all.insert(id.clone(), name);
    }
}

/// Makes numbered gene names, such as `TBCE` and `TBCE-1`, agree with those of another file. A feature whose ID is in
/// `known` gets the name that `known` gives it, if both names are of the same gene symbol. If another feature had that
/// name, it gets a new number.
pub fn renumbered(names: &Names, ids: &Names, known: &NamesById, context: &Context) -> Result<Names> {
    let known_name = |name: &str, id: &str| {
        let own = known.get(without_version(id))?;
        [name, symbol_of(name)].iter().any(|symbol| [own, symbol_of(own)].contains(symbol)).then_some(own)
    };
    let symbols: HashSet<&str> = known.values().map(|name| symbol_of(name)).collect();
    let mut taken: HashSet<String> = known.values().cloned().collect();
    let mut claimed = HashSet::<&str>::new();
    for_each_pair(names, ids, &mut |name, id| {
        claimed.extend(known_name(name, id).map(String::as_str));
        taken.extend(symbols.contains(symbol_of(name)).then(|| name.to_owned()));
        Ok(())
    })?;
    let mut renamed = NamesWriter::new(context);
    for_each_pair(names, ids, &mut |name, id| match known_name(name, id) {
        Some(own) => renamed.push(own),
        None if claimed.contains(name) => {
            let free = next_repeat(symbol_of(name), &mut 0, |name| taken.contains(name));
            taken.insert(free.clone());
            renamed.push(&free)
        }
        None => renamed.push(name),
    })?;
    renamed.finish()
}

/// Counts the features that were matched by name between parts of an input, by whether their IDs agree too.
#[derive(Default)]
pub struct IdConflicts {
    agreeing: usize,
    differing: usize,
    first: Option<String>,
}

impl IdConflicts {
    pub fn add(&mut self, name: &str, ids_agree: bool) {
        if ids_agree {
            self.agreeing += 1;
        } else {
            self.differing += 1;
            self.first.get_or_insert_with(|| name.into());
        }
    }

    /// Warns of features that were matched by name although their IDs differ. If most IDs differ there is no
    /// warning, since the parts then use different kinds of ID.
    pub fn warn(&self, context: &Context) {
        if let Some(name) = &self.first
            && self.differing <= self.agreeing
        {
            context.warn(format!(
                "features that have one name and different IDs in the parts, such as {name:?}, are taken for one feature. To match features by ID, set `feature_column` to the column of IDs."
            ));
        }
    }
}
