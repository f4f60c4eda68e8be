//! Reading a TOML file that a person wrote, and saying where it is wrong.

use std::{
    fmt::Display,
    fs::{self, File},
    io::{self, Read},
    ops::{Range, RangeInclusive},
    path::{Component, Path, PathBuf},
};

use farwalk_namei::Escaped;
use serde::de::DeserializeOwned;
pub use toml::Spanned;

const MAX_BYTES: u64 = 16 << 20;
/// How much of a long line is shown on each side of a mistake.
const CONTEXT: usize = 70;

/// A message that names the file and the line, shows the line, and says what to do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Mistake(String);

/// The text of a configuration file.
pub struct Document {
    path: PathBuf,
    text: String,
}

impl Document {
    /// Reads a file in UTF-8 or UTF-16, with any kind of line ending.
    pub fn read(path: &Path) -> Result<Self, Mistake> {
        let name = shown(path);
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
        match read {
            Err(error) => return Err(Mistake(format!("cannot read {name}: {}", why_unusable(path, &error)))),
            Ok(length) if length as u64 > MAX_BYTES => {
                return Err(Mistake(format!("{name} is too large to be a configuration file")));
            }
            Ok(_) => {}
        }
        match decode(&bytes) {
            Ok(text) => Ok(Self { path: path.into(), text: text.replace("\r\n", "\n").replace('\r', "\n") }),
            Err(line) => Err(Mistake(format!("{name}, line {line}: this is not UTF-8 text; save the file as UTF-8"))),
        }
    }

    /// Parses the text. `T` and its parts should deny unknown fields.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Mistake> {
        toml::from_str(&self.text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            let line = self.text.get(self.line_around(span.start)).unwrap_or_default();
            let message = match unknown_key(error.message()) {
                Some((key, known)) => format!("unknown key `{key}`; {}", advice_on_key::<T>(key, &known)),
                None => format!("{}{}", in_plain_words(error.message()), advice_on_syntax(line)),
            };
            self.mistake(span, message)
        })
    }

    /// A mistake at these bytes of the text.
    pub fn mistake(&self, span: Range<usize>, message: impl Display) -> Mistake {
        let (line, mut text) = (self.line_around(span.start), self.text.clone());
        for secret in secrets(self.text.get(line.clone()).unwrap_or_default()) {
            text.replace_range(line.start + secret.start..line.start + secret.end, &"*".repeat(secret.len()));
        }
        let part = |range: Range<usize>| text.get(range).unwrap_or_default().replace('\t', " ");
        let (before, rest) = (part(line.start..span.start), part(span.start..line.end));
        let before: String = before.chars().skip(before.chars().count().saturating_sub(CONTEXT)).collect();
        let rest: String = rest.chars().take(CONTEXT).collect();
        let before = Escaped::prose(&before).to_string();
        let width = part(span.start..span.end.min(line.end)).chars().count().clamp(1, CONTEXT);
        Mistake(format!(
            "{}, line {}: {}\n    {before}{}\n    {}{}",
            shown(&self.path),
            self.line_of(&span),
            Escaped::prose(&message.to_string()),
            Escaped::prose(&rest),
            " ".repeat(before.chars().count()),
            "^".repeat(width),
        ))
    }

    /// The number of the line that `span` starts on.
    pub fn line_of(&self, span: &Range<usize>) -> usize {
        1 + self.text.bytes().take(span.start).filter(|byte| *byte == b'\n').count()
    }

    fn line_around(&self, offset: usize) -> Range<usize> {
        let (before, after) = self.text.split_at(self.text.floor_char_boundary(offset));
        before.rfind('\n').map_or(0, |end| end + 1)..before.len() + after.find('\n').unwrap_or(after.len())
    }

    /// A number that must lie in `range`, or `None` if its key is absent.
    pub fn number(&self, value: &Option<Spanned<i64>>, range: RangeInclusive<u32>) -> Result<Option<u32>, Mistake> {
        let check = |value: &Spanned<i64>| {
            u32::try_from(*value.get_ref()).ok().filter(|number| range.contains(number)).ok_or_else(|| {
                let (least, most) = (range.start(), range.end());
                let message = format!("{} is out of range; use a number from {least} to {most}", value.get_ref());
                self.mistake(value.span(), message)
            })
        };
        value.as_ref().map(check).transpose()
    }

    /// A path, taken as relative to the file.
    pub fn path(&self, value: &Spanned<PathBuf>) -> Result<PathBuf, Mistake> {
        let problem = match value.get_ref().components().next() {
            None => "the path is empty; write \".\" for the folder of this file",
            Some(Component::Normal(first)) if first == "~" => "`~` is not expanded here; write the whole path",
            Some(_) => return Ok(self.path.parent().unwrap_or(Path::new("")).join(value.get_ref())),
        };
        Err(self.mistake(value.span(), problem))
    }

    /// The path of a folder that exists.
    pub fn folder(&self, value: &Spanned<PathBuf>) -> Result<PathBuf, Mistake> {
        self.existing(value, "folder", fs::Metadata::is_dir)
    }

    /// The path of a file that exists.
    pub fn file(&self, value: &Spanned<PathBuf>) -> Result<PathBuf, Mistake> {
        self.existing(value, "file", |found| !found.is_dir())
    }

    fn existing(
        &self,
        value: &Spanned<PathBuf>,
        kind: &str,
        is_of_kind: fn(&fs::Metadata) -> bool,
    ) -> Result<PathBuf, Mistake> {
        let path = self.path(value)?;
        let problem = match path.metadata() {
            Ok(found) if is_of_kind(&found) => return Ok(path),
            Ok(_) => format!("{} is not a {kind}", shown(&path)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let advice = similar_path(&path).map_or_else(
                    || "make it, or correct the path, which is relative to this file".into(),
                    |similar| format!("did you mean {}?", shown(&similar)),
                );
                format!("the {kind} {} does not exist; {advice}", shown(&path))
            }
            Err(error) => format!("cannot use the {kind} {}: {error}", shown(&path)),
        };
        Err(self.mistake(value.span(), problem))
    }
}

/// Where the URLs in a line may have passwords and keys, which a message must not quote.
fn secrets(line: &str) -> impl Iterator<Item = Range<usize>> {
    let user = line.find("://").zip(line.rfind('@')).map(|(scheme, at)| scheme + 3..at);
    let parameter = line.find("password=").map(|name| name + "password=".len()..line.len());
    user.into_iter().chain(parameter).filter(|secret| !secret.is_empty())
}

/// A path as it appears in a message.
pub fn shown(path: &Path) -> Escaped<'_> {
    Escaped(path.as_os_str().as_encoded_bytes())
}

fn why_unusable(path: &Path, error: &io::Error) -> String {
    match similar_path(path) {
        Some(similar) => format!("it does not exist; did you mean {}?", shown(&similar)),
        None if error.kind() == io::ErrorKind::NotFound => "it does not exist".into(),
        None => error.to_string(),
    }
}

/// The text, or the number of the first line that is not valid. TOML has no NUL, so one in the
/// first two bytes marks UTF-16 as surely as a byte-order mark does.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, usize> {
    let unit: Option<fn([u8; 2]) -> u16> = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => Some(u16::from_be_bytes),
        _ => None,
    };
    let (text, is_whole) = match unit {
        Some(unit) => {
            let units = bytes.as_chunks().0.iter().copied().map(unit);
            let text: String = char::decode_utf16(units).map_while(Result::ok).collect();
            let is_whole = text.encode_utf16().count() * 2 == bytes.len();
            (text, is_whole)
        }
        None => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (valid.into(), valid.len() == bytes.len())
        }
    };
    let end = text.find('\0').or((!is_whole).then_some(text.len()));
    end.map_or_else(|| Ok(text.trim_start_matches('\u{feff}').into()), |end| Err(text[..end].split('\n').count()))
}

fn in_plain_words(complaint: &str) -> String {
    complaint.replace("field `", "key `").replace("expected i64", "expected a whole number, without quotes")
}

/// The key and the known ones in serde's complaint.
fn unknown_key(message: &str) -> Option<(&str, Vec<&str>)> {
    let rest = message.strip_prefix("unknown field `").or_else(|| message.strip_prefix("unknown variant `"))?;
    let (key, known) = rest.rsplit_once("`, expected ")?;
    Some((key, known.split('`').skip(1).step_by(2).collect()))
}

fn advice_on_key<T: DeserializeOwned>(key: &str, known: &[&str]) -> String {
    let at_the_top = toml::from_str::<T>(&format!("{key:?} = 0")).err();
    match closest(key, known.iter().copied()) {
        _ if at_the_top.is_none_or(|error| unknown_key(error.message()).is_none()) => {
            "it belongs at the top of the file, before the first [table]".into()
        }
        Some(similar) => format!("did you mean `{similar}`?"),
        None => format!("the keys here are `{}`", known.join("`, `")),
    }
}

/// What word processors and Windows paths bring into a file.
fn advice_on_syntax(line: &str) -> &'static str {
    if line.contains(['“', '”', '‘', '’']) {
        "; use straight quotes"
    } else if line.contains(|c: char| (c.is_whitespace() && !c.is_ascii()) || matches!(c, '\u{200b}' | '\u{feff}')) {
        "; the line has a non-breaking or invisible space, so type it again"
    } else if line.contains('\\') {
        "; write paths with forward slashes"
    } else {
        ""
    }
}

/// The candidate that `word` is probably a slip for.
fn closest<S: AsRef<str>>(word: &str, candidates: impl Iterator<Item = S>) -> Option<S> {
    let word = word.to_lowercase();
    let likeness = |candidate: &S| strsim::jaro_winkler(&word, &candidate.as_ref().to_lowercase());
    let scored = candidates.map(|candidate| (likeness(&candidate), candidate));
    scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, candidate)| candidate)
}

/// An existing path that differs from a missing one by a slip in one component.
fn similar_path(path: &Path) -> Option<PathBuf> {
    let missing = path.ancestors().take_while(|each| !each.as_os_str().is_empty() && !each.exists()).last()?;
    let folder = missing.parent()?;
    let siblings = fs::read_dir(folder.join(".")).ok()?.take(10_000);
    let names = siblings.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    let word = missing.file_name()?.to_str()?;
    // `server.key` is no slip for `server.pem`.
    let names = names.filter(|name| strsim::damerau_levenshtein(&name.to_lowercase(), &word.to_lowercase()) < 2);
    let mut similar = folder.join(closest(word, names)?);
    similar.extend(path.strip_prefix(missing).ok()?);
    similar.exists().then_some(similar)
}
