//! The source keeps to the layout that `docs/architecture.md` describes.
#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// A module may import from earlier rows only.
const LAYERS: [&[&str]; 14] = [
    &["causal"],
    &["bank"],
    &["wire", "encoding"],
    &["scenario"],
    &["history"],
    &["check"],
    &["grade"],
    &["sim"],
    &["report"],
    &["store"],
    &["grpc"],
    &["bench"],
    &["api"],
    &["cli"],
];

/// A path from the crate's root, such as `grpc::server::node`.
type Name = Vec<String>;
/// Each file's module, and the paths that it names outside its tests.
type Modules = BTreeMap<Name, Vec<Name>>;

fn read_modules(directory: &Path, parent: &Name, modules: &mut Modules) {
    for entry in directory.read_dir().unwrap() {
        let path = entry.unwrap().path();
        let stem = path.file_stem().unwrap().to_str().unwrap();
        let mut module = parent.clone();
        module.extend((stem != "mod").then(|| stem.to_owned()));
        if ["tests", "bin", "lib"].contains(&stem) {
            continue;
        } else if path.is_dir() {
            read_modules(&path, &module, modules);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let paths = paths_in(&fs::read_to_string(&path).unwrap(), &module);
            modules.insert(module, paths);
        }
    }
}

/// The paths that begin with `crate` or `super`, or that are re-exported, with braces spelt out.
fn paths_in(source: &str, module: &Name) -> Vec<Name> {
    let code = source.split("mod tests {").next().unwrap().lines();
    let code: Vec<_> = code.filter(|line| !line.trim_start().starts_with("//")).collect();
    let code = ["::", "{", "}", ",", ";", "(", ")", "<", ">", "&", "[", "]", "|"]
        .iter()
        .fold(code.join(" "), |code, sign| code.replace(sign, &format!(" {sign} ")));
    let words: Vec<_> = code.split_whitespace().collect();
    let mut paths = Vec::new();
    for (at, pair) in words.windows(3).enumerate() {
        match pair {
            [")" | "pub", "use", _] => expand(&words[at + 2..], module.clone(), &mut paths),
            [before, "crate" | "super", "::"] if *before != "::" => {
                expand(&words[at + 1..], module.clone(), &mut paths)
            }
            _ => 0,
        };
    }
    paths
}

/// Reads one path or `use` tree from the start of `words`, and returns how many words that took.
fn expand(words: &[&str], mut path: Name, paths: &mut Vec<Name>) -> usize {
    match words[0] {
        "{" => {
            let mut at = 1;
            while words[at] != "}" {
                at += if words[at] == "," { 1 } else { expand(&words[at..], path.clone(), paths) };
            }
            return at + 1;
        }
        "crate" => path.clear(),
        "super" => drop(path.pop()),
        "self" => {}
        name => path.push(name.into()),
    }
    if words[1] == "::" {
        return 2 + expand(&words[2..], path, paths);
    }
    paths.push(path);
    1
}

/// Where an item is defined, if its path goes through a module that re-exports it.
fn resolve(path: &Name, modules: &Modules) -> Name {
    let length = (1..=path.len()).rfind(|length| modules.contains_key(&path[..*length]));
    let (module, rest) = path.split_at(length.unwrap_or(0));
    let exports = modules.get(module).into_iter().flatten();
    let mut exports = exports.filter(|export| export.starts_with(module) && *export != path);
    match exports.find(|export| export.len() > module.len() + 1 && export.last() == rest.first()) {
        Some(export) => resolve(export, modules),
        None => path.clone(),
    }
}

fn imports_against_the_layers(modules: &Modules) -> Vec<String> {
    let row = |name: &Name| {
        let row = LAYERS.iter().position(|row| row.contains(&name[0].as_str()));
        row.unwrap_or_else(|| panic!("{} is in no layer", name.join("::")))
    };
    let imports = modules.iter().flat_map(|(from, paths)| paths.iter().map(move |to| (from, to)));
    imports
        .filter(|(from, to)| from[0] != to[0] && row(to) >= row(from))
        .map(|(from, to)| format!("{} imports {}", from.join("::"), to.join("::")))
        .collect()
}

/// The files and directories that lead back to themselves by importing their siblings.
fn modules_in_circles(modules: &Modules) -> Vec<String> {
    let mut edges = BTreeSet::new();
    for (from, paths) in modules {
        for to in paths.iter().map(|path| resolve(path, modules)) {
            let fork = from.iter().zip(&to).position(|(ours, theirs)| ours != theirs);
            if let Some(fork) = fork.filter(|fork| modules.contains_key(&to[..=*fork])) {
                edges.insert((from[..=fork].join("::"), to[..=fork].join("::")));
            }
        }
    }
    // An edge is on a circle, or between two, only if others lead into it and out of it.
    loop {
        let before = edges.clone();
        edges.retain(|(from, to)| {
            before.iter().any(|(_, end)| end == from) && before.iter().any(|(start, _)| start == to)
        });
        if edges == before {
            return edges.iter().map(|(from, to)| format!("{from} imports {to}")).collect();
        }
    }
}

fn source() -> Modules {
    let mut modules = Modules::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &Name::new(), &mut modules);
    modules
}

#[test]
fn imports_point_up_the_layout_table() {
    assert_eq!(imports_against_the_layers(&source()), [""; 0]);
}

#[test]
fn no_siblings_import_each_other_in_a_circle() {
    assert_eq!(modules_in_circles(&source()), [""; 0]);
}

#[test]
fn a_wrong_import_and_a_circle_through_a_re_export_are_found() {
    let files = [
        ("sim", "pub(crate) use world::{Stored, World};"),
        ("sim::world", "use std::fmt; fn run() { super::judge::audit(crate::cli::now()) }"),
        ("sim::judge", "use crate::{bank::Time, sim::{self, World}};"),
        ("sim::shrink", "use super::judge::Case;"),
    ];
    let parse = |(module, source): (&str, &str)| {
        let module: Name = module.split("::").map(String::from).collect();
        (module.clone(), paths_in(source, &module))
    };
    let modules = files.map(parse).into();
    assert_eq!(imports_against_the_layers(&modules), ["sim::world imports cli::now"]);
    assert_eq!(
        modules_in_circles(&modules),
        ["sim::judge imports sim::world", "sim::world imports sim::judge"]
    );
}
