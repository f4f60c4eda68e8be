//! Permission bits as `chmod` reads them and `ls` prints them.

use std::{str::FromStr, sync::LazyLock};

use farwalk_client::{Attr, FileType, Mode};

const SET_ID: u32 = 0o6000;

/// This process's umask. It can only be read by setting it, so it is read before any file is made.
pub(crate) fn umask() -> u32 {
    static UMASK: LazyLock<u32> = LazyLock::new(|| {
        let mask = rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
        rustix::process::umask(mask);
        mask.bits()
    });
    *UMASK
}

/// `bits`, less the umask.
pub(crate) fn masked(bits: u32) -> Mode {
    Mode::new(bits & !umask())
}

/// Such as `drwxr-xr-x`.
pub(crate) fn letters(file: &Attr) -> String {
    let mut letters = String::from(type_letter(file.kind));
    for (shift, special, marks) in [(6, 0o4000, ['s', 'S']), (3, 0o2000, ['s', 'S']), (0, 0o1000, ['t', 'T'])] {
        let has = |bit: u32| file.mode.bits() >> shift & bit != 0;
        let letter = |bit, letter| if has(bit) { letter } else { '-' };
        let last = if file.mode.bits() & special == 0 { letter(1, 'x') } else { marks[usize::from(!has(1))] };
        letters.extend([letter(4, 'r'), letter(2, 'w'), last]);
    }
    letters
}

pub(crate) fn type_letter(kind: FileType) -> char {
    match kind {
        FileType::File => '-',
        FileType::Dir => 'd',
        FileType::Symlink => 'l',
        FileType::Fifo => 'p',
        FileType::Socket => 's',
        FileType::CharDevice => 'c',
        FileType::BlockDevice => 'b',
        FileType::Whiteout => 'w',
        _ => '?',
    }
}

/// An octal mode, or a symbolic one such as `u=rwX,go-w`.
#[derive(Clone, Debug)]
pub(crate) struct ModeChange(Vec<Action>);

#[derive(Clone, Debug)]
struct Action {
    /// The bits of the classes named. With none named, the umask chooses.
    classes: Option<u32>,
    operator: u8,
    operand: Operand,
}

#[derive(Clone, Copy, Debug)]
enum Operand {
    /// `x_if_any` is `X`. A directory keeps its set-id bits unless they are in `explicit`.
    Bits { bits: u32, x_if_any: bool, explicit: u32 },
    /// The bits of the class that lies this far up.
    Class { shift: u32 },
}

impl ModeChange {
    pub(crate) fn apply(&self, mode: Mode, kind: FileType) -> Mode {
        Mode::new(self.0.iter().fold(mode.bits(), |mode, action| action.apply(mode, kind, umask())))
    }
}

impl Action {
    fn apply(&self, mode: u32, kind: FileType, umask: u32) -> u32 {
        let is_dir = kind == FileType::Dir;
        let (bits, explicit) = match self.operand {
            Operand::Bits { bits, x_if_any: true, explicit } if is_dir || mode & 0o111 != 0 => (bits | 0o111, explicit),
            Operand::Bits { bits, explicit, .. } => (bits, explicit),
            Operand::Class { shift } => ((mode >> shift & 7) * 0o111, 0),
        };
        let kept = if is_dir { SET_ID & !explicit } else { 0 };
        let bits = bits & self.classes.unwrap_or(!umask);
        match self.operator {
            b'+' => mode | bits,
            b'-' => mode & !bits,
            _ => mode & (!self.classes.unwrap_or(0o7777) | kept) | bits,
        }
    }
}

impl FromStr for ModeChange {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let clauses: Option<Vec<_>> = match octal(text) {
            Some(action) => Some(vec![vec![action]]),
            None => text.split(',').map(clause).collect(),
        };
        clauses.map(|clauses| Self(clauses.concat())).ok_or("expected a mode such as 644, u+x or go=rX")
    }
}

fn octal(text: &str) -> Option<Action> {
    let digits = text.strip_prefix(['+', '-', '=']).unwrap_or(text);
    let bits = u32::from_str_radix(digits, 8).ok().filter(|bits| *bits <= 0o7777 && !digits.starts_with('+'))?;
    let is_bare = digits.len() == text.len();
    let explicit = if is_bare && digits.len() < 5 { bits } else { SET_ID };
    let operator = if is_bare { b'=' } else { text.bytes().next()? };
    Some(Action { classes: Some(0o7777), operator, operand: Operand::Bits { bits, x_if_any: false, explicit } })
}

fn clause(text: &str) -> Option<Vec<Action>> {
    const OPERATORS: [char; 3] = ['+', '-', '='];
    let (classes, actions) = text.split_at(text.find(OPERATORS)?);
    let classes = union(classes, &[('u', 0o4700), ('g', 0o2070), ('o', 0o1007), ('a', 0o7777)])?;
    let action = |(operator, letters): (&str, &str)| {
        let operand = match letters {
            "u" => Operand::Class { shift: 6 },
            "g" => Operand::Class { shift: 3 },
            "o" => Operand::Class { shift: 0 },
            _ => {
                let meanings = [('r', 0o444), ('w', 0o222), ('x', 0o111), ('X', 0), ('s', SET_ID), ('t', 0o1000)];
                let bits = union(letters, &meanings)?;
                Operand::Bits { bits, x_if_any: letters.contains('X'), explicit: bits }
            }
        };
        Some(Action { classes: Some(classes).filter(|bits| *bits != 0), operator: operator.bytes().next()?, operand })
    };
    actions.matches(OPERATORS).zip(actions.split(OPERATORS).skip(1)).map(action).collect()
}

fn union(letters: &str, meanings: &[(char, u32)]) -> Option<u32> {
    letters.chars().try_fold(0, |bits, letter| Some(bits | meanings.iter().find(|(each, _)| *each == letter)?.1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn malformed_modes_are_refused() {
        for bad in ["", "u", "8", "17777", "u+q", "z+r", "u+r,", "u=gw", "++7", "é+x"] {
            assert!(bad.parse::<ModeChange>().is_err(), "{bad}");
        }
    }
}
