//! What the layers of a union may be used for elsewhere.

use std::collections::BTreeMap;

use super::{ExportConfig, MountConfig, Source};
use crate::Error;

/// A union's volume makes sense only over its base, and a base volume must hold still.
pub(super) fn check(exports: &BTreeMap<String, ExportConfig>) -> Result<(), Error> {
    let mounts = || exports.iter().flat_map(|(name, export)| export.mounts.iter().map(move |mount| (name, mount)));
    for (export, union) in mounts() {
        let Source::Union { volume, over } = &union.source else { continue };
        let here = format!("the union at {} in export {export}", union.at);
        for (export, MountConfig { at, source, read_only }) in mounts() {
            let there = format!("at {at} in export {export}");
            if uses(source, volume) && (*source != union.source || uses(over, volume)) {
                return Err(Error::config(format_args!(
                    "volume {volume} holds the changes of {here}, so it cannot serve another purpose {there}"
                )));
            }
            if let Source::Volume(base) = source
                && source == &**over
                && !read_only
            {
                return Err(Error::config(format_args!(
                    "volume {base} is the base of {here}, so its mount {there} needs `read_only = true`"
                )));
            }
        }
    }
    Ok(())
}

fn uses(source: &Source, name: &str) -> bool {
    match source {
        Source::Volume(volume) => volume == name,
        Source::Host(_) => false,
        Source::Union { volume, over } => volume == name || uses(over, name),
    }
}
