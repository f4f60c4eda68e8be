//! `farwalk stat`.

use std::{
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    str::FromStr,
};

use farwalk_client::{Client, FileType, Node, Target};
use futures::StreamExt;
use rustix::fs::{major, minor};

use crate::{accounts::Accounts, console::Console, failure::Outcome, modes, operands::pipelined, times};

const DIRECTIVES: &str = "aAbBfFgGhinNstTuUxXyYzZ%";
const DEFAULT_FORMAT: &str = "  File: %N
  Size: %-15s Blocks: %-10b %F
 Inode: %-15i Links: %h
Access: (%04a/%A)  Uid: (%5u/%8U)   Gid: (%5g/%8G)
Access: %x
Modify: %y
Change: %z";

const EXAMPLES: &str = "\
Formats:
  %n name   %N name and link target   %F type   %i inode   %h links   %s size   %b blocks of %B bytes
  %a %A %f mode in octal, letters, hex   %u %U owner   %g %G group   %t %T device numbers in hex
  %x %y %z times of access, modification, change   %X %Y %Z the same in seconds

Examples:
  farwalk stat /include/stdio.h
  farwalk stat -c '%a %U %n' /etc /home";

/// Describe files
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Stat {
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,

    /// Follow a last symbolic link
    #[arg(short = 'L', long)]
    dereference: bool,

    /// Print this for each file
    #[arg(short = 'c', long, default_value = DEFAULT_FORMAT, hide_default_value = true)]
    format: Format,
}

#[derive(Clone)]
struct Format(Vec<Piece>);

#[derive(Clone)]
enum Piece {
    Text(String),
    /// `pad` is `-`, `0` or a space.
    Directive {
        letter: char,
        pad: char,
        width: usize,
    },
}

impl FromStr for Format {
    type Err = String;

    fn from_str(mut text: &str) -> Result<Self, String> {
        let mut pieces = Vec::new();
        while let Some((before, after)) = text.split_once('%') {
            let rest = after.strip_prefix('-').unwrap_or(after).trim_start_matches(|c: char| c.is_ascii_digit());
            let flags = &after[..after.len() - rest.len()];
            let letter = rest.chars().next().filter(|letter| DIRECTIVES.contains(*letter) && flags.len() < 5);
            let letter =
                letter.ok_or_else(|| format!("a % is followed by a width, if any, and one of {DIRECTIVES}"))?;
            let pad = flags.chars().next().filter(|c| matches!(c, '-' | '0')).unwrap_or(' ');
            let width = flags.trim_start_matches('-').parse().unwrap_or(0);
            pieces.extend([Piece::Text(before.into()), Piece::Directive { letter, pad, width }]);
            text = &rest[1..];
        }
        pieces.push(Piece::Text(text.into()));
        Ok(Self(pieces))
    }
}

impl Stat {
    pub(crate) async fn run(self, client: &Client, console: &mut Console) -> Outcome {
        let target = |path| if self.dereference { Target::from(path) } else { Target::from(path).no_follow() };
        let (mut nodes, mut accounts) =
            (pipelined(self.paths.iter().map(|path| client.metadata(target(path)))), Accounts::default());
        for path in &self.paths {
            let Some(node) = console.settle(nodes.next().await.transpose())?.flatten() else { continue };
            if console.json {
                console.record(|record| _ = record.bytes("path", path.as_os_str().as_bytes()).details(&node))?;
            } else {
                self.format.0.iter().for_each(|piece| piece.print(path, &node, &mut accounts, console));
                console.end_line()?;
            }
        }
        Ok(())
    }
}

impl Piece {
    fn print(&self, path: &Path, node: &Node, accounts: &mut Accounts, console: &mut Console) {
        let &Self::Directive { letter, pad, width } = self else {
            if let Self::Text(text) = self {
                console.text(text);
            }
            return;
        };
        let value = value(letter, node, accounts);
        let padding = width.saturating_sub(value.as_ref().map_or(path.as_os_str().len(), String::len));
        console.text(if pad == '-' { String::new() } else { pad.to_string().repeat(padding) });
        match value {
            Some(value) => console.text(value),
            None => console.name(path),
        };
        node.link_target().filter(|_| letter == 'N').inspect(|target| _ = console.text(" -> ").name(target));
        console.text(" ".repeat(if pad == '-' { padding } else { 0 }));
    }
}

/// `None` stands for the file's name.
fn value(letter: char, node: &Node, accounts: &mut Accounts) -> Option<String> {
    Some(match letter {
        'a' => format!("{:o}", node.mode.bits()),
        'A' => modes::letters(node),
        'b' => node.allocated.div_ceil(512).to_string(),
        'B' => "512".into(),
        'f' => format!("{:x}", (node.kind as u32) << 12 | node.mode.bits()),
        'F' => type_name(node).into(),
        'g' => node.gid.to_string(),
        'G' => accounts.group(node.gid),
        'h' => node.nlink.to_string(),
        'i' => node.ino.to_string(),
        's' => node.size.to_string(),
        't' => format!("{:x}", major(node.rdev)),
        'T' => format!("{:x}", minor(node.rdev)),
        'u' => node.uid.to_string(),
        'U' => accounts.user(node.uid),
        'x' => times::full(node.atime),
        'X' => node.atime.seconds().to_string(),
        'y' => times::full(node.mtime),
        'Y' => node.mtime.seconds().to_string(),
        'z' => times::full(node.ctime),
        'Z' => node.ctime.seconds().to_string(),
        '%' => "%".into(),
        _ => return None,
    })
}

fn type_name(node: &Node) -> &'static str {
    match node.kind {
        FileType::File if node.size == 0 => "regular empty file",
        FileType::File => "regular file",
        FileType::Dir => "directory",
        FileType::Symlink => "symbolic link",
        FileType::CharDevice => "character special file",
        FileType::BlockDevice => "block special file",
        other => other.name(),
    }
}
