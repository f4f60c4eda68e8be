//! `farwalk find`.

use std::{
    cmp::Ordering,
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use farwalk_client::{Client, FileType, Node, ScanOptions, Target, Timestamp};
use glob::{MatchOptions, Pattern};

use crate::{
    accounts,
    console::Console,
    failure::Outcome,
    modes,
    operands::{last_name, under},
};

const EXAMPLES: &str = "\
A file is printed if it passes every test. Tests may be written with one dash, as find has them.
For a number, +N means more and -N less.

Examples:
  farwalk find /src -name '*.rs' -mtime -7
  farwalk find / -type f -size +100M
  farwalk find /include -print0 | farwalk --json lookup -0";

/// Search trees
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Find {
    #[arg(value_name = "PATH", default_value = "/")]
    paths: Vec<PathBuf>,

    /// The last name matches this shell pattern
    #[arg(long, value_name = "PATTERN", value_parser = pattern, allow_hyphen_values = true)]
    name: Vec<Pattern>,
    /// Likewise, in either case
    #[arg(long, value_name = "PATTERN", value_parser = pattern, allow_hyphen_values = true)]
    iname: Vec<Pattern>,
    /// The whole path matches; * matches slashes too
    #[arg(long, value_name = "PATTERN", value_parser = pattern, allow_hyphen_values = true)]
    path: Vec<Pattern>,
    /// The type is one of these; w is a whiteout
    #[arg(long = "type", value_name = "TYPE", value_delimiter = ',', value_parser = ["f", "d", "l", "p", "s", "c", "b", "w"])]
    types: Vec<String>,
    /// The size, rounded up to blocks of 512 bytes, or to the unit c, k, M or G
    #[arg(long, value_name = "N", value_parser = size, allow_hyphen_values = true)]
    size: Vec<(Bound, u64)>,
    /// Whole days since it was modified
    #[arg(long, value_name = "N", value_parser = bound, allow_hyphen_values = true)]
    mtime: Vec<Bound>,
    /// Minutes since it was modified, rounded up
    #[arg(long, value_name = "N", value_parser = bound, allow_hyphen_values = true)]
    mmin: Vec<Bound>,
    /// The owner
    #[arg(long = "user", value_name = "USER", value_parser = accounts::uid)]
    uid: Option<u32>,
    /// The group
    #[arg(long = "group", value_name = "GROUP", value_parser = accounts::gid)]
    gid: Option<u32>,
    /// Go no deeper than this; each PATH has depth 0
    #[arg(long, value_name = "N")]
    maxdepth: Option<u32>,
    /// Print nothing above this depth
    #[arg(long, value_name = "N", default_value_t = 0)]
    mindepth: usize,
    /// End each path with a newline (the default)
    #[arg(long)]
    print: bool,
    /// End each path with a NUL
    #[arg(short = '0', long)]
    print0: bool,
}

/// Turns `-name` into `--name`, and so on, in the arguments that follow `find`.
pub(crate) fn respell(find: &clap::Command, arguments: &mut [OsString]) {
    let mut arguments = arguments.iter_mut().take_while(|argument| *argument != "--");
    while let Some(argument) = arguments.next() {
        let long = argument.to_str().and_then(|text| text.strip_prefix("--").or(text.strip_prefix('-')));
        if let Some(option) = find.get_arguments().find(|option| long.is_some() && option.get_long() == long) {
            *argument = format!("--{}", option.get_long().unwrap_or_default()).into();
            if option.get_action().takes_values() {
                arguments.next();
            }
        }
    }
}

/// `+N`, `-N` or `N`.
#[derive(Clone, Copy)]
struct Bound(Ordering, i128);

impl Bound {
    fn admits(self, value: i128) -> bool {
        value.cmp(&self.1) == self.0
    }
}

fn bound(text: &str) -> Result<Bound, &'static str> {
    let (ordering, digits) = match text.split_at_checked(1) {
        Some(("+", digits)) => (Ordering::Greater, digits),
        Some(("-", digits)) => (Ordering::Less, digits),
        _ => (Ordering::Equal, text),
    };
    digits.parse::<u64>().map(|number| Bound(ordering, number.into())).map_err(|_| "expected N, +N or -N")
}

fn size(text: &str) -> Result<(Bound, u64), &'static str> {
    let units = [('c', 1), ('b', 512), ('k', 1 << 10), ('M', 1 << 20), ('G', 1 << 30)];
    let (number, unit) =
        units.into_iter().find_map(|(letter, unit)| Some((text.strip_suffix(letter)?, unit))).unwrap_or((text, 512));
    Ok((bound(number).map_err(|_| "expected a size such as +100M or -4k")?, unit))
}

/// The `glob` crate has no backslash, no `[^` and no named classes, and its `**` is not the shell's.
fn pattern(text: &str) -> Result<Pattern, glob::PatternError> {
    const CLASSES: [(&str, &str); 8] = [
        ("[:alnum:]", "0-9A-Za-z"),
        ("[:alpha:]", "A-Za-z"),
        ("[:blank:]", " \t"),
        ("[:digit:]", "0-9"),
        ("[:lower:]", "a-z"),
        ("[:space:]", " \t-\r"),
        ("[:upper:]", "A-Z"),
        ("[:xdigit:]", "0-9A-Fa-f"),
    ];
    let text = CLASSES.iter().fold(text.to_owned(), |text, (name, members)| text.replace(name, members));
    if let Some(pos) = text.find("[[:") {
        return Err(glob::PatternError { pos, msg: "this character class is not supported" });
    }
    let (mut respelt, mut rest) = (String::new(), text.chars());
    while let Some(c) = rest.next() {
        match c {
            '\\' => respelt.push_str(&Pattern::escape(&rest.next().unwrap_or(c).to_string())),
            '^' if respelt.ends_with('[') => respelt.push('!'),
            '*' if respelt.ends_with('*') => {}
            _ => respelt.push(c),
        }
    }
    Pattern::new(&respelt)
}

impl Find {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let mut options = ScanOptions::new().max_depth(self.maxdepth.unwrap_or(u32::MAX));
        if self.types.iter().any(|letter| letter == "w") {
            options = options.whiteouts();
        }
        for top in &self.paths {
            let searched = self.search(client, top, &options, console).await;
            console.settle(searched)?;
        }
        Ok(())
    }

    async fn search(&self, client: &Client, top: &Path, options: &ScanOptions, console: &mut Console) -> Outcome {
        let (mut scan, now) = (client.scan(Target::from(top).no_follow(), options).await?, Timestamp::now());
        while let Some(entry) = scan.next_entry().await? {
            let (path, node) = (under(top, entry.path()), entry.node());
            if entry.depth() >= self.mindepth && self.admits_name(&path) && self.admits(node, now) {
                if console.json {
                    console.record(|record| _ = record.bytes("path", path.as_os_str().as_bytes()).details(node))?;
                } else {
                    console.name(path).end_with(if self.print0 { 0 } else { b'\n' })?;
                }
            }
            console.settle(entry.error().cloned().map_or(Ok(()), Err))?;
        }
        Ok(())
    }

    fn admits_name(&self, path: &Path) -> bool {
        let all_match = |patterns: &[Pattern], text: &OsStr, case_sensitive| {
            let options = MatchOptions { case_sensitive, ..MatchOptions::new() };
            patterns.iter().all(|pattern| pattern.matches_with(&text.to_string_lossy(), options))
        };
        all_match(&self.name, last_name(path), true)
            && all_match(&self.iname, last_name(path), false)
            && all_match(&self.path, path.as_os_str(), true)
    }

    fn admits(&self, node: &Node, now: Timestamp) -> bool {
        const MINUTE: i128 = 60_000_000_000;
        let letter = if node.kind == FileType::File { 'f' } else { modes::type_letter(node.kind) };
        let age = now.as_nanos() - node.mtime.as_nanos();
        (self.types.is_empty() || self.types.iter().any(|wanted| wanted.starts_with(letter)))
            && self.size.iter().all(|(bound, unit)| bound.admits(node.size.div_ceil(*unit).into()))
            && self.mtime.iter().all(|bound| bound.admits(age.div_euclid(24 * 60 * MINUTE)))
            // `-mmin -5` is the last five minutes and `+5` all before them, so only they round apart.
            && self.mmin.iter().all(|bound| bound.admits(age.div_euclid(MINUTE) + i128::from(bound.0.is_ge())))
            && self.uid.is_none_or(|uid| uid == node.uid)
            && self.gid.is_none_or(|gid| gid == node.gid)
    }
}
