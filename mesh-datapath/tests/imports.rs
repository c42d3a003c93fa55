//! The modules of `mesh-ebpf` use each other one way.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

/// The first word of each path in a file's `use crate::` lines.
fn imports(source: &str) -> Vec<String> {
    let lists = source.split("use crate::").skip(1).filter_map(|rest| rest.split(';').next());
    let words = lists.flat_map(|list| match list.strip_prefix('{') {
        Some(list) => Vec::from_iter(list.split([',', '}'])),
        None => Vec::from_iter(list.split("::").next()),
    });
    words.map(|word| word.trim().to_owned()).filter(|word| !word.is_empty()).collect()
}

#[test]
fn the_programs_modules_form_no_circle() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../mesh-ebpf/src");
    let files = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut left: BTreeMap<_, _> = (files.filter(|file| file.is_file()))
        .map(|file| {
            let name = file.file_stem().unwrap().to_str().unwrap().to_owned();
            (name, imports(&fs::read_to_string(file).unwrap()))
        })
        .collect();
    assert!(left["encapsulate"].contains(&"kernel".to_owned()));
    // An item of `main.rs` is no module's name, so a module that uses one stays too.
    while let Some(name) = left.iter().find(|(_, uses)| uses.is_empty()).map(|it| it.0.clone()) {
        left.remove(&name);
        left.values_mut().for_each(|uses| uses.retain(|used| *used != name));
    }
    assert_eq!(left, BTreeMap::new());
}
