//! The `mounts` of the configuration file.

use std::{ops::Range, path::PathBuf};

use farwalk_fsstore::Store;
use farwalk_namei::Name;
use farwalk_proto::document::{Document, Mistake, Spanned};
use serde::Deserialize;

use super::{MountConfig, Source};

const MAX_MOUNTS: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mount, such as { at = \"/\", volume = \"team\" }")]
pub(super) struct Mount {
    at: Spanned<String>,
    volume: Option<Spanned<String>>,
    host: Option<Spanned<PathBuf>>,
    over: Option<Spanned<Base>>,
    #[serde(default)]
    read_only: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "{ host = \"FOLDER\" } or { volume = \"NAME\" }")]
struct Base {
    volume: Option<Spanned<String>>,
    host: Option<Spanned<PathBuf>>,
}

/// The name of a volume or an export.
pub(super) fn name(document: &Document, value: &Spanned<String>) -> Result<String, Mistake> {
    let name = value.get_ref();
    if Store::is_valid_name(name) {
        return Ok(name.clone());
    }
    let words = name.split(|c: char| !Store::is_valid_name(c.encode_utf8(&mut [0; 4]))).filter(|word| !word.is_empty());
    let mended = Some(words.collect::<Vec<_>>().join("-")).filter(|mended| Store::is_valid_name(mended));
    let advice = mended.map(|mended| format!("; try \"{mended}\"")).unwrap_or_default();
    Err(document.mistake(value.span(), format_args!("a name has 1 to 64 of A-Z, a-z, 0-9, `.`, `_` and `-`{advice}")))
}

/// A path within an export, with single slashes and none at its end.
pub(super) fn inner_path(document: &Document, value: &Spanned<String>) -> Result<String, Mistake> {
    let names: Vec<_> = value.get_ref().split('/').filter(|name| !name.is_empty()).collect();
    let path = format!("/{}", names.join("/"));
    let problem = if names.iter().any(|name| matches!(*name, "." | "..") || Name::new(name.as_bytes()).is_err()) {
        "a path in an export has no `.`, `..` or NUL, and no name longer than 255 bytes".into()
    } else if !value.get_ref().starts_with('/') {
        format!("a path in an export starts with a slash; write \"{path}\"")
    } else {
        return Ok(path);
    };
    Err(document.mistake(value.span(), problem))
}

impl Mount {
    fn check(&self, document: &Document, span: Range<usize>) -> Result<MountConfig, Mistake> {
        let plain = |volume: &Option<_>, host: &Option<_>, span| match (volume, host) {
            (Some(volume), None) => name(document, volume).map(Source::Volume),
            (None, Some(host)) => document.folder(host).map(Source::Host),
            _ => Err(document.mistake(span, "give either `volume = \"NAME\"` or `host = \"FOLDER\"`")),
        };
        let source = match (plain(&self.volume, &self.host, span)?, &self.over) {
            (source, None) => source,
            (Source::Volume(volume), Some(over)) => {
                let Base { volume: base, host } = over.get_ref();
                Source::Union { volume, over: plain(base, host, over.span())?.into() }
            }
            (_, Some(over)) => {
                let message = "a union keeps its changes in a volume; use `volume` in place of the mount's `host`";
                return Err(document.mistake(over.span(), message));
            }
        };
        Ok(MountConfig { at: inner_path(document, &self.at)?, source, read_only: self.read_only })
    }
}

/// The mounts of one export, in the order written.
pub(super) fn check_table(
    document: &Document,
    table: &Spanned<Vec<Spanned<Mount>>>,
) -> Result<Vec<MountConfig>, Mistake> {
    let mut mounts: Vec<MountConfig> = Vec::new();
    for written in table.get_ref() {
        let mount = written.get_ref().check(document, written.span())?;
        let line = |index: usize| document.line_of(&table.get_ref()[index].span());
        let problem = if let Some(earlier) = mounts.iter().position(|earlier| earlier.at == mount.at) {
            format!("line {} already mounts something at {}; remove one, or change its `at`", line(earlier), mount.at)
        } else if let Some(earlier) = mounts.iter().position(|earlier| is_same(&earlier.source, &mount.source)) {
            let (line, at) = (line(earlier), &mounts[earlier].at);
            format!("line {line} already mounts this at {at}, and an export has it once; use a symbolic link instead")
        } else if mounts.len() == MAX_MOUNTS {
            format!("an export has at most {MAX_MOUNTS} mounts; move some to another export")
        } else {
            mounts.push(mount);
            continue;
        };
        return Err(document.mistake(written.span(), problem));
    }
    if mounts.iter().all(|mount| mount.at != "/") {
        let message = "nothing is mounted at /; add a mount such as { at = \"/\", volume = \"root\" }";
        return Err(document.mistake(table.span(), message));
    }
    Ok(mounts)
}

fn is_same(one: &Source, other: &Source) -> bool {
    match (one, other) {
        (Source::Host(one), Source::Host(other)) => one.canonicalize().ok() == other.canonicalize().ok(),
        _ => top(one) == top(other),
    }
}

/// The volume that a mount's changes go to.
fn top(source: &Source) -> Option<&str> {
    if let Source::Volume(volume) | Source::Union { volume, .. } = source { Some(volume) } else { None }
}

/// The volume that a union lies over.
fn base(source: &Source) -> Option<&str> {
    if let Source::Union { over, .. } = source { top(over) } else { None }
}

/// Checks the mounts of all exports against each other, since they share volumes. A union's volume
/// makes sense only over its base, and a base volume must hold still.
pub(super) fn check_together(document: &Document, mounts: &[(Range<usize>, &MountConfig)]) -> Result<(), Mistake> {
    for (span, mount) in mounts {
        if let Some(cycle) = cycle_through(&mount.source, mounts) {
            let message = format!("mount cycle: {}; put one of these over something else", cycle.join(" is over "));
            return Err(document.mistake(span.clone(), message));
        }
    }
    for (span, union) in mounts {
        let Source::Union { volume, over } = &union.source else { continue };
        let union_at = || format!("the union on line {}", document.line_of(span));
        for (there, MountConfig { source, read_only, .. }) in mounts {
            let problem = if *source != union.source && [top(source), base(source)].contains(&Some(volume)) {
                format!("volume {volume} holds the changes of {}, so use another volume here", union_at())
            } else if matches!(source, Source::Volume(_)) && source == &**over && !read_only {
                format!("this volume is the base of {}, so it needs `read_only = true`", union_at())
            } else {
                continue;
            };
            return Err(document.mistake(there.clone(), problem));
        }
    }
    Ok(())
}

/// The volumes on a chain of bases that leads from `start` back to it.
fn cycle_through<'a>(start: &'a Source, mounts: &[(Range<usize>, &'a MountConfig)]) -> Option<Vec<&'a str>> {
    let mut chain = vec![top(start)?, base(start)?];
    while chain.first() != chain.last() {
        let mut above = mounts.iter().filter(|(_, mount)| top(&mount.source) == chain.last().copied());
        let next = above.find_map(|(_, mount)| base(&mount.source)).filter(|next| !chain[1..].contains(next))?;
        chain.push(next);
    }
    Some(chain)
}
