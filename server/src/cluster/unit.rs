//! The units of ownership: exports that must be on one server, since they share a file system.

use std::collections::HashSet;

use farwalk_fsstore::Store;

use crate::{Config, config::Source};

/// What one [`Group`](crate::export::Group) is opened from.
#[derive(Debug, PartialEq)]
pub(super) struct Unit {
    /// In order, and never empty.
    pub(super) exports: Vec<String>,
    /// All that must be claimed for them.
    pub(super) maps: Vec<String>,
}

impl Unit {
    /// The map that stands for the whole unit in a server's offers.
    pub(super) fn offer(&self) -> String {
        Store::map_of_export(&self.exports[0])
    }
}

/// The volumes and directories that a mount is made of.
fn layers(source: &Source) -> Vec<Source> {
    match source {
        Source::Union { volume, over } => [vec![Source::Volume(volume.clone())], layers(over)].concat(),
        plain => vec![plain.clone()],
    }
}

/// Servers that have the same exports get the same units, in the same order.
pub(super) fn units(config: &Config) -> Vec<Unit> {
    let mut sets: Vec<(Vec<String>, HashSet<Source>)> = Vec::new();
    for (name, export) in &config.exports {
        let own: HashSet<_> = export.mounts.iter().flat_map(|mount| layers(&mount.source)).collect();
        let (mut exports, mut sources) = (vec![name.clone()], own.clone());
        for (joined_exports, joined_sources) in sets.extract_if(.., |(_, others)| !others.is_disjoint(&own)) {
            exports.extend(joined_exports);
            sources.extend(joined_sources);
        }
        sets.push((exports, sources));
    }
    let unit = |(mut exports, sources): (Vec<String>, HashSet<Source>)| {
        let volume = |source| if let Source::Volume(name) = source { Some(Store::map_of_volume(&name)) } else { None };
        let states = exports.iter().map(|name| Store::map_of_export(name));
        let mut maps: Vec<_> = states.chain(sources.into_iter().filter_map(volume)).collect();
        exports.sort();
        maps.sort();
        Unit { exports, maps }
    };
    sets.into_iter().map(unit).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exports_that_share_a_volume_or_a_layer_are_one_unit() {
        let folder = tempfile::tempdir().unwrap();
        let text = r#"
            export.a.mounts = [{ at = "/", volume = "one" }]
            export.b.mounts = [{ at = "/", volume = "two", read_only = true }]
            export.c.mounts = [{ at = "/", volume = "alone" }]
            export.d.mounts = [{ at = "/", volume = "one" }, { at = "/top", volume = "top", over = { volume = "two" } }]
        "#;
        std::fs::write(folder.path().join("farwalk.toml"), text).unwrap();
        let units = units(&Config::from_file(folder.path().join("farwalk.toml")).unwrap());
        let maps: Vec<_> = units.iter().map(|unit| unit.maps.join(" ")).collect();
        assert_eq!(maps, ["export/c volume/alone", "export/a export/b export/d volume/one volume/top volume/two"]);
        assert_eq!(units[1].exports, ["a", "b", "d"]);
    }
}
