//! The source keeps the shape that `docs/architecture.md` describes.

use std::collections::{BTreeMap, BTreeSet};

use crate::program::in_repository;

/// Each may use only those after it.
const LAYERS: &str = "main python lib cli job output engine solver input dataset prepare kernel store \
                      runtime config catalogue random error secrets";

/// The text of each module but the tests, by its path, such as `engine::pass`.
fn modules() -> BTreeMap<String, String> {
    let root = in_repository("src");
    let files = glob::glob(&format!("{}/**/*.rs", root.display())).unwrap().map(Result::unwrap);
    let modules = files.map(|file| {
        let name = file.strip_prefix(&root).unwrap().with_extension("").to_string_lossy().replace('/', "::");
        let text = std::fs::read_to_string(&file).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
        let code = code.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join(" ");
        // In a macro, `super::$file` names a file beside this one, and not the parent.
        (name.trim_end_matches("::mod").to_owned(), code.replace("super::$", "$"))
    });
    modules.filter(|(name, _)| !name.contains("tests")).collect()
}

/// Every path in some code, with `a::{b, c}` as `a::b` and `a::c`.
fn paths_in(code: &str) -> Vec<String> {
    let words = |text: &str| -> Vec<String> {
        text.split(|letter: char| !letter.is_alphanumeric() && !"_:".contains(letter))
            .map(Into::into)
            .collect()
    };
    let mut paths = words(code);
    for (at, _) in code.match_indices("::{") {
        let prefix = words(&code[at.saturating_sub(80)..at]).pop().unwrap();
        let listed = words(code[at + 3..].split('}').next().unwrap());
        paths.retain(|path| *path != format!("{prefix}::"));
        paths.extend(listed.iter().filter(|item| !item.is_empty()).map(|item| format!("{prefix}::{item}")));
    }
    paths
}

/// The modules that each one names.
fn imports() -> BTreeMap<String, BTreeSet<String>> {
    let modules = modules();
    let target = |module: &str, path: &str| {
        let mut path = match path.split_once("::")? {
            ("crate", rest) => rest.to_owned(),
            ("super", rest) => {
                module.rsplit_once("::").map_or(rest.into(), |(up, _)| format!("{up}::{rest}"))
            }
            ("self", rest) => format!("{module}::{rest}"),
            _ => format!("{module}::{path}"),
        };
        while !modules.contains_key(&path) {
            path = path.rsplit_once("::").map_or("lib", |(parent, _)| parent).to_owned();
        }
        (path != module).then_some(path)
    };
    let named = |module, code| paths_in(code).iter().filter_map(|path| target(module, path)).collect();
    modules.iter().map(|(module, code)| (module.clone(), named(module, code))).collect()
}

#[test]
fn imports_point_down_the_layers() {
    let depth = |module: &str| {
        let layer = LAYERS.split(' ').position(|layer| module.split("::").next() == Some(layer));
        layer.unwrap_or_else(|| panic!("{module} is in no layer"))
    };
    let imports = imports();
    assert!(imports["job::fit"].contains("engine::needs"));
    for (module, named) in &imports {
        let above: Vec<_> = named.iter().filter(|other| depth(other) < depth(module)).collect();
        assert!(above.is_empty(), "{module} uses {above:?}");
    }
}

#[test]
fn no_files_import_one_another_in_a_circle() {
    let mut left = imports();
    // What uses nothing that is left, or is used by nothing that is left, is in no circle.
    while let Some(free) = left.iter().find_map(|(module, named)| {
        let is_used = left.values().any(|named| named.contains(module));
        (!is_used || !named.iter().any(|other| left.contains_key(other))).then(|| module.clone())
    }) {
        left.remove(&free);
    }
    assert!(left.is_empty(), "{:?}", left.keys());
}
