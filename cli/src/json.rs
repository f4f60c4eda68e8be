//! JSON, written straight into the output buffer, since a lookup takes less time than a serializer.

use std::{io::Write, os::unix::ffi::OsStrExt};

use base64::{Engine, prelude::BASE64_STANDARD};
use farwalk_client::{Attr, FileType, Node};

/// An object that is being written. Keys are plain ASCII.
pub(crate) struct Object<'a> {
    buffer: &'a mut Vec<u8>,
    is_empty: bool,
}

impl Object<'_> {
    #[inline]
    pub(crate) fn write(buffer: &mut Vec<u8>, fill: impl FnOnce(&mut Object<'_>)) {
        buffer.push(b'{');
        fill(&mut Object { buffer, is_empty: true });
        buffer.push(b'}');
    }

    #[inline(always)]
    fn key(&mut self, key: &str) -> &mut Vec<u8> {
        if !std::mem::take(&mut self.is_empty) {
            self.buffer.push(b',');
        }
        self.buffer.push(b'"');
        self.buffer.extend_from_slice(key.as_bytes());
        self.buffer.extend_from_slice(b"\":");
        self.buffer
    }

    #[inline]
    pub(crate) fn number(&mut self, key: &str, number: impl itoa::Integer) -> &mut Self {
        self.key(key).extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        self
    }

    #[inline]
    pub(crate) fn flag(&mut self, key: &str, flag: bool) -> &mut Self {
        self.key(key).extend_from_slice(if flag { b"true" } else { b"false" });
        self
    }

    #[inline]
    pub(crate) fn text(&mut self, key: &str, text: &str) -> &mut Self {
        write_string(self.key(key), text);
        self
    }

    /// Bytes that are not UTF-8 are given twice: readably under `key`, and exactly under `key_base64`.
    #[inline]
    pub(crate) fn bytes(&mut self, key: &str, bytes: &[u8]) -> &mut Self {
        match str::from_utf8(bytes) {
            Ok(text) => self.text(key, text),
            Err(_) => self
                .text(key, &String::from_utf8_lossy(bytes))
                .text(&format!("{key}_base64"), &BASE64_STANDARD.encode(bytes)),
        }
    }

    pub(crate) fn object(&mut self, key: &str, fill: impl FnOnce(&mut Object<'_>)) -> &mut Self {
        Object::write(self.key(key), fill);
        self
    }

    pub(crate) fn objects<T>(&mut self, key: &str, items: &[T], fill: impl Fn(&mut Object<'_>, &T)) -> &mut Self {
        self.array(key, items, |buffer, item| Object::write(buffer, |object| fill(object, item)))
    }

    pub(crate) fn texts(&mut self, key: &str, texts: &[String]) -> &mut Self {
        self.array(key, texts, |buffer, text| write_string(buffer, text))
    }

    fn array<T>(&mut self, key: &str, items: &[T], write: impl Fn(&mut Vec<u8>, &T)) -> &mut Self {
        let buffer = self.key(key);
        buffer.push(b'[');
        for (index, item) in items.iter().enumerate() {
            buffer.extend((index > 0).then_some(b','));
            write(buffer, item);
        }
        buffer.push(b']');
        self
    }

    /// What every description of a file has.
    #[inline]
    pub(crate) fn summary(&mut self, file: &Attr) -> &mut Self {
        self.text("type", file.kind.name()).number("ino", file.ino.0).number("size", file.size);
        self.number("mode", file.mode.bits()).number("uid", file.uid).number("gid", file.gid);
        self.number("nlink", file.nlink).number("mtime_ns", file.mtime.as_nanos())
    }

    /// All that is known of a file.
    pub(crate) fn details(&mut self, file: &Node) -> &mut Self {
        self.summary(file).number("atime_ns", file.atime.as_nanos()).number("ctime_ns", file.ctime.as_nanos());
        self.number("allocated", file.allocated);
        if matches!(file.kind, FileType::CharDevice | FileType::BlockDevice) {
            self.number("major", rustix::fs::major(file.rdev)).number("minor", rustix::fs::minor(file.rdev));
        }
        file.link_target().inspect(|target| _ = self.bytes("target", target.as_os_str().as_bytes()));
        self
    }

    /// `at` is empty if no one component is to blame.
    pub(crate) fn failure(&mut self, path: &[u8], errno: &str, component: Option<&[u8]>) -> &mut Self {
        self.bytes("path", path).text("error", errno).bytes("at", component.unwrap_or_default())
    }
}

/// Escapes what JSON must, and what else a terminal would act on.
#[inline]
fn write_string(buffer: &mut Vec<u8>, text: &str) {
    let is_plain = |byte: u8| (b' '..=b'~').contains(&byte) & (byte != b'"') & (byte != b'\\');
    buffer.push(b'"');
    // With no early exit, this is compiled to vector instructions.
    if text.bytes().fold(true, |plain, byte| plain & is_plain(byte)) {
        buffer.extend_from_slice(text.as_bytes());
    } else {
        for c in text.chars() {
            let _ = match c {
                '"' | '\\' => write!(buffer, "\\{c}"),
                '\n' => write!(buffer, "\\n"),
                _ if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') => {
                    write!(buffer, "\\u{:04x}", u32::from(c))
                }
                _ => buffer.write_all(c.encode_utf8(&mut [0; 4]).as_bytes()),
            };
        }
    }
    buffer.push(b'"');
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_comes_back_through_a_parser() {
        let text: String = ('\0'..'\u{2100}').chain(['😀']).collect();
        let mut buffer = Vec::new();
        Object::write(&mut buffer, |object| _ = object.bytes("a", text.as_bytes()).bytes("b", b"R\xe9sa"));
        assert!(!str::from_utf8(&buffer).unwrap().contains(char::is_control));
        let parsed: serde_json::Value = serde_json::from_slice(&buffer).unwrap();
        assert_eq!(parsed, serde_json::json!({"a": text, "b": "R\u{fffd}sa", "b_base64": "UulzYQ=="}));
    }
}
