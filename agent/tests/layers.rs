//! The top-level modules of `src` import one way.

use std::fs;
use std::path::{Path, PathBuf};

/// A module may use the modules of earlier rows, and no others.
const LAYERS: [&[&str]; 8] = [
    &["model"],
    &["policy"],
    &["decide", "host"],
    &["kernel", "telemetry"],
    &["serve", "source"],
    &["controller", "explain"],
    &["daemon"],
    &["cli"],
];

fn row(module: &str) -> usize {
    let found = LAYERS.iter().position(|row| row.contains(&module));
    found.unwrap_or_else(|| panic!("`{module}` is in no layer"))
}

fn sources(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| sources(entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.extension().is_some_and(|own| own == "rs").then_some(path)),
    }
}

/// The top-level modules that a file names through `crate::` or through a chain of `super::`.
fn named_modules(text: &str) -> Vec<&str> {
    let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
    let after = |prefix| code.clone().flat_map(move |line| line.split(prefix).skip(1));
    let first_word = |rest| str::split(rest, |c: char| !c.is_alphanumeric() && c != '_').next();
    let is_module = |name: &&str| LAYERS.iter().any(|row| row.contains(name));
    after("crate::")
        .filter_map(first_word)
        .chain(after("super::").filter_map(first_word).filter(is_module))
        .collect()
}

/// Whether `super::NAME` in this file could mean a module that is nested in the file's own layer.
fn is_nested(file: &Path, src: &Path, name: &str) -> bool {
    let mut folders = file.ancestors().skip(1).take_while(|folder| *folder != src);
    folders.any(|folder| folder.join(name).exists() || folder.join(format!("{name}.rs")).exists())
}

#[test]
fn every_module_imports_only_from_the_layers_before_its_own() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut checked, mut wrong) = (0, Vec::new());
    for file in sources(src.clone()) {
        let top = file.strip_prefix(&src).unwrap().iter().next().unwrap().to_str().unwrap();
        let (own, text) = (top.trim_end_matches(".rs"), fs::read_to_string(&file).unwrap());
        if own == "lib" || own == "main" {
            continue;
        }
        for name in named_modules(&text) {
            assert!(
                !name.is_empty(),
                "{}: write one `use crate::` for each module",
                file.display()
            );
            let is_local =
                !text.contains(&format!("crate::{name}")) && is_nested(&file, &src, name);
            checked += 1;
            if name != own && !is_local && row(name) >= row(own) {
                wrong.push(format!("{} uses {name}", file.display()));
            }
        }
    }
    assert!(checked > 100, "only {checked} imports were found");
    assert!(wrong.is_empty(), "imports against the layers:\n{}", wrong.join("\n"));
}

#[test]
fn imports_are_found_in_every_form_and_not_in_comments() {
    let text =
        "use crate::serve::Node;\n// crate::cli\nlet x = crate::host::f(super::super::daemon::Y);";
    assert_eq!(named_modules(text), ["serve", "host", "daemon"]);
}
