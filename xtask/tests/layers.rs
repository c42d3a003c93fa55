//! Holds the imports of a crate's top-level modules to one direction.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use mesh_lab::workspace;

/// The modules that each module uses.
type Uses = BTreeMap<String, BTreeSet<String>>;

/// The code of a module, without comments and tests.
fn code(path: &Path) -> String {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().map(|entry| code(&entry.unwrap().path())).collect();
    } else if path.file_stem().is_some_and(|stem| stem == "tests" || stem == "released") {
        return String::new();
    }
    let text = fs::read_to_string(path).unwrap();
    let product = text.split("mod tests {").next().unwrap_or_default();
    product.lines().filter(|line| !line.trim_start().starts_with("//")).collect()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// The first name of each path that follows `crate::`.
fn roots(code: &str) -> impl Iterator<Item = &str> {
    code.split("crate::").skip(1).flat_map(|rest| {
        let group = rest.strip_prefix('{').and_then(|group| group.split('}').next());
        let paths: Vec<_> = group.map_or(vec![rest], |group| group.split(',').collect());
        paths.into_iter().filter_map(|path| words(path).next())
    })
}

fn uses(name: &str, root_file: &str) -> Uses {
    let src = workspace().join(name).join("src");
    let paths = fs::read_dir(&src).unwrap().map(|entry| entry.unwrap().path());
    let modules: BTreeMap<_, _> = paths
        .map(|path| (path.file_stem().unwrap().to_string_lossy().into_owned(), code(&path)))
        .filter(|(module, _)| !["lib", "main", "bin"].contains(&module.as_str()))
        .collect();
    let root = code(&src.join(root_file));
    let mut homes: BTreeMap<&str, &str> = modules.keys().map(|it| (&**it, &**it)).collect();
    for export in root.split("pub use ").skip(1).filter_map(|rest| rest.split(';').next()) {
        if let Some(home) = words(export).next().filter(|home| modules.contains_key(*home)) {
            homes.extend(words(export).skip(1).map(|name| (name, home)));
        }
    }
    let used = |module: &str, code| {
        let homes = roots(code).filter_map(|name| homes.get(name));
        homes.filter(|home| **home != module).map(|home| (*home).to_owned()).collect()
    };
    modules.iter().map(|(module, code)| (module.clone(), used(module, code))).collect()
}

/// The modules that are in a circle, or that use one.
fn tangle(mut uses: Uses) -> Uses {
    while let Some((bottom, _)) = uses.iter().find(|(_, used)| used.is_empty()) {
        let bottom = bottom.clone();
        uses.remove(&bottom);
        uses.values_mut().for_each(|used| used.retain(|module| *module != bottom));
    }
    uses
}

#[test]
fn no_modules_import_each_other() {
    for (name, root) in [("mesh-ctl", "lib.rs"), ("mesh-ebpf", "main.rs")] {
        let uses = uses(name, root);
        assert!(uses.values().any(|used| !used.is_empty()), "no imports were found in {name}");
        assert_eq!(tangle(uses), Uses::new(), "in {name}");
    }
}

#[test]
fn a_layer_of_the_protocol_uses_only_those_listed_before_it() {
    let root = code(&workspace().join("mesh-proto/src/lib.rs"));
    let order: Vec<_> = root.split("mod ").skip(1).filter_map(|rest| words(rest).next()).collect();
    let place = |module: &str| order.iter().position(|listed| *listed == module).unwrap();
    let uses = uses("mesh-proto", "lib.rs");
    assert!(uses["node"].contains("gateway") && uses["link"].contains("units"));
    for (module, used) in &uses {
        let above: Vec<_> = used.iter().filter(|used| place(used) > place(module)).collect();
        assert!(above.is_empty(), "{module} uses {above:?}");
    }
}
