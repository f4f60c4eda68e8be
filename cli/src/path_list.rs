//! A list of paths on standard input.

use std::{
    io::{self, BufRead, Read},
    thread,
};

use encoding_rs_io::DecodeReaderBytesBuilder;
use futures::Stream;
use tokio::sync::mpsc;

const BATCH_BYTES: usize = 64 << 10;
/// Input that goes on for this long without a separator is no list of paths.
const LONGEST_LINE: usize = 16 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Separator {
    /// Text, which may have been saved on Windows.
    Line = b'\n' as isize,
    /// Exact bytes.
    Nul = 0,
}

/// Whole paths, each with its separator.
pub(crate) struct Batch(Vec<u8>, Separator);

impl Batch {
    pub(crate) fn paths(&self) -> impl Iterator<Item = &[u8]> {
        let Self(text, separator) = self;
        text[..text.len() - 1].split(|byte| *byte == *separator as u8).map(|path| match separator {
            Separator::Line => path.strip_suffix(b"\r").unwrap_or(path),
            Separator::Nul => path,
        })
    }
}

/// Gives paths as soon as they arrive: many at a time from a file, and one by one from a person.
pub(crate) fn from_stdin(separator: Separator) -> impl Stream<Item = io::Result<Batch>> {
    let (sender, mut batches) = mpsc::channel(2);
    thread::spawn(move || {
        if let Err(error) = read(io::stdin().lock(), separator, |batch| sender.blocking_send(Ok(batch)).is_ok()) {
            let _ = sender.blocking_send(Err(error));
        }
    });
    futures::stream::poll_fn(move |context| batches.poll_recv(context))
}

/// Stops early when `take` returns false.
fn read<'a>(input: impl BufRead + 'a, separator: Separator, mut take: impl FnMut(Batch) -> bool) -> io::Result<()> {
    let mut input = if separator == Separator::Line { decoded(input)? } else { Box::new(input) };
    let (mut buffer, mut text) = (vec![0; BATCH_BYTES], Vec::new());
    loop {
        let piece = match input.read(&mut buffer) {
            Ok(0) => break,
            Ok(length) => &buffer[..length],
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(error) => return Err(error),
        };
        let (whole, rest) =
            piece.split_at(piece.iter().rposition(|byte| *byte == separator as u8).map_or(0, |at| at + 1));
        text.extend_from_slice(whole);
        if !whole.is_empty() && !take(Batch(std::mem::take(&mut text), separator)) {
            return Ok(());
        }
        text.extend_from_slice(rest);
        if text.len() > LONGEST_LINE {
            return Err(io::Error::other("this is no list of paths; they are separated by newlines or, with -0, NULs"));
        }
    }
    if !text.is_empty() {
        text.push(separator as u8);
        take(Batch(text, separator));
    }
    Ok(())
}

/// Turns UTF-16 into UTF-8, and drops a byte-order mark. All else passes as it is.
fn decoded<'a>(mut input: impl BufRead + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let missing_mark: &[u8] = match input.fill_buf()? {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(io::Error::other("UTF-32 is not read; use UTF-8"));
        }
        [0xef | 0xfe | 0xff, ..] => b"",
        [1..=0x7f, 0, 1..=0xff, 0, ..] => b"\xff\xfe",
        [0, 1..=0x7f, 0, 1..=0xff, ..] => b"\xfe\xff",
        // The decoder would wait for three bytes, and `/` and a newline are two.
        _ => return Ok(Box::new(input)),
    };
    Ok(Box::new(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(missing_mark.chain(input))))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn paths(input: &[u8], separator: Separator) -> Vec<Vec<u8>> {
        let mut paths = Vec::new();
        let take = |batch: Batch| {
            paths.extend(batch.paths().map(Vec::from));
            true
        };
        read(input, separator, take).unwrap();
        paths
    }

    #[test]
    fn a_list_saved_on_windows_reads_as_a_clean_one_does() {
        let clean = "/a\n/é 😀\n\n/b\n".repeat(10_000);
        let expected: Vec<_> = clean.lines().map(str::as_bytes).collect();
        for text in [clean.clone(), clean.replace('\n', "\r\n"), clean.trim_end().into()] {
            for text in [format!("\u{feff}{text}"), text] {
                let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
                for input in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), Vec::from(text.as_bytes())] {
                    assert!(paths(&input, Separator::Line) == expected, "{:?}", &input[..8]);
                }
            }
        }
    }

    #[test]
    fn bytes_that_are_not_text_are_kept() {
        assert_eq!(paths(b"\xef\xbb\xbfR\xe9sa\n", Separator::Line), [b"R\xe9sa"]);
        assert_eq!(paths(b"\xff\xfea\r\n\0\0b\r", Separator::Nul), [&b"\xff\xfea\r\n"[..], b"", b"b\r"]);
    }
}
