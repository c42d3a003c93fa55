//! From a file to a checked config.

use std::collections::BTreeMap;
use std::path::Path;

use mesh_input::{Document, Error, Fault, Node, Value};

use super::keys::Key;
use super::{Config, checks};

/// The largest config file.
pub const MAX_BYTES: usize = 256 * 1024;

/// The values that were given, by key. All other keys have their defaults.
pub type Given = BTreeMap<&'static str, Node>;

/// A config file that passed every check.
pub struct Loaded {
    pub config: Config,
    /// Things that are allowed, but probably not meant.
    pub warnings: Vec<String>,
    pub(super) given: Given,
}

impl Loaded {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let document = Document::read(path, MAX_BYTES)?;
        let mut given = Given::new();
        let config = collect(document.root(), "", &mut given)
            .and_then(|()| build(&given, path))
            .map_err(|fault| document.explain(fault))?;
        checks::run(&config).map_err(|flaw| document.error_at(&flaw.path, flaw.to_string()))?;
        let warnings = checks::warnings(&config);
        let warnings = warnings.iter().map(|flaw| document.error_at(&flaw.path, flaw.to_string()));
        Ok(Self { warnings: warnings.map(|warning| warning.to_string()).collect(), config, given })
    }
}

/// Gathers the keys of a section. `car: {k: 3}` and `car.k: 3` are the same.
fn collect(section: &Node, prefix: &str, given: &mut Given) -> Result<(), Fault> {
    for (written, value) in section.entries()? {
        let name = format!("{prefix}{}", written.text()?);
        if let Some(first) = Key::under(&name).next() {
            if value.entries().is_err() {
                let example = first.name();
                return Err(written.fault(format!("`{name}` holds keys, such as `{example}`")));
            }
            collect(value, &format!("{name}."), given)?;
            continue;
        }
        let key = Key::find(&name).map_err(|cause| match value.entries() {
            // A misspelt section is best matched together with its first key.
            Ok([(inner, _), ..]) => {
                let inner = Key::find(&format!("{name}.{}", inner.text().unwrap_or_default()));
                written.fault(inner.err().unwrap_or(cause))
            }
            _ => written.fault(cause),
        })?;
        if given.insert(key.name(), value.clone()).is_some() {
            return Err(written.fault(format!("the key `{}` is given twice", key.name())));
        }
    }
    Ok(())
}

/// The config with these values, not yet checked. Relative paths start at the directory of `file`.
pub fn build(given: &Given, file: &Path) -> Result<Config, Fault> {
    let mut config = Config::default();
    for key in Key::all() {
        if let Some(node) = given.get(key.name()) {
            key.set(&mut config, node)?;
        }
    }
    let file = std::path::absolute(file).unwrap_or_else(|_| file.to_owned());
    let directory = file.parent().unwrap_or(&file);
    let optional = config.key_file.iter_mut().chain(&mut config.battery_file);
    let required = [&mut config.control_socket, &mut config.state_dir, &mut config.pin_dir];
    for path in optional.chain(required).filter(|path| !path.as_os_str().is_empty()) {
        *path = directory.join(&path);
    }
    Ok(config)
}

/// A value typed on the command line. It is YAML if it opens a list or a section, else plain text.
pub fn typed(value: &str) -> Result<Node, Error> {
    if value.len() > MAX_BYTES {
        return Err(Error::new("value", None, format!("it is over {} KiB", MAX_BYTES / 1024)));
    }
    match value.trim() {
        "" | "null" => Ok(Node::detached(Value::Empty)),
        text if text.starts_with(['[', '{']) => Ok(Document::parse("value", text)?.root().clone()),
        text => Ok(Node::detached(Value::Text(text.to_owned()))),
    }
}
