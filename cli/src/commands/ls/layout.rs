//! The lines and columns of a listing.

use std::{os::unix::ffi::OsStrExt, path::Path};

use farwalk_client::{Errno, Escaped, FileType, Node};
use unicode_width::UnicodeWidthStr;

use super::{Entry, Ls};
use crate::{
    accounts::Accounts,
    console::Console,
    failure::{Failure, Outcome},
    modes, sizes, times,
};

impl Ls {
    pub(super) fn print(
        &self,
        dir: &Path,
        mut entries: Vec<Entry>,
        accounts: &mut Accounts,
        console: &mut Console,
    ) -> Outcome {
        self.sort(&mut entries, |entry| entry);
        if (console.json || self.long) && entries.iter().any(|entry| entry.node.is_none()) {
            console.settle(Outcome::<()>::Err(Failure::remote(dir, Errno::EACCES.into())))?;
        }
        if console.json {
            return entries.iter().try_for_each(|entry| {
                console.record(|record| {
                    record
                        .bytes("path", dir.join(&entry.name).as_os_str().as_bytes())
                        .bytes("name", entry.name.as_bytes());
                    match &entry.node {
                        Some(node) => record.details(node),
                        None => record.text("type", entry.kind.name()).number("ino", entry.ino.0),
                    };
                })
            });
        }
        let rows: Vec<_> = entries.iter().map(|entry| self.fields(entry, accounts)).collect();
        let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len))
            .map(|field| rows.iter().map(|row| row[field].0.width()).max().unwrap_or(0))
            .collect();
        let print_entry = |index: usize, console: &mut Console| {
            for ((text, align), width) in rows[index].iter().zip(&widths) {
                match align {
                    Align::Left => console.text(format_args!("{text:width$} ")),
                    Align::Right => console.text(format_args!("{text:>width$} ")),
                };
            }
            self.print_name(&entries[index], console);
        };

        let is_grid = console.is_terminal() && !self.long && !self.one_a_line;
        let margin = widths.iter().map(|width| width + 1).sum::<usize>();
        let cell = |entry: &Entry| margin + Escaped(entry.name.as_bytes()).to_string().width() + self.mark(entry).len();
        let cells: Vec<_> = entries.iter().filter(|_| is_grid).map(cell).collect();
        let (height, columns) = if is_grid { grid(&cells, terminal_width()) } else { (entries.len(), Vec::new()) };
        for line in 0..height {
            for index in (line..entries.len()).step_by(height) {
                print_entry(index, console);
                if index + height < entries.len() {
                    console.text(" ".repeat(columns[index / height] - cells[index]));
                }
            }
            console.end_line()?;
        }
        Ok(())
    }

    /// What comes before the name.
    fn fields(&self, entry: &Entry, accounts: &mut Accounts) -> Vec<(String, Align)> {
        use Align::{Left, Right};
        let mut fields = Vec::from_iter(self.inode.then(|| (entry.ino.to_string(), Right)));
        if !self.long {
            return fields;
        }
        let Some(node) = &entry.node else {
            fields.push((format!("{}?????????", modes::type_letter(entry.kind)), Left));
            fields.extend([Right, Left, Left, Right, Right].map(|align| ("?".into(), align)));
            return fields;
        };
        let (user, group) = match self.numeric_uid_gid {
            true => ((node.uid.to_string(), Right), (node.gid.to_string(), Right)),
            false => ((accounts.user(node.uid), Left), (accounts.group(node.gid), Left)),
        };
        let size = match node.kind {
            FileType::CharDevice | FileType::BlockDevice => {
                format!("{}, {}", rustix::fs::major(node.rdev), rustix::fs::minor(node.rdev))
            }
            _ if self.human_readable => sizes::human(node.size),
            _ => node.size.to_string(),
        };
        let time = if self.full_time { times::full(node.mtime) } else { times::brief(node.mtime) };
        fields.extend([(modes::letters(node), Left), (node.nlink.to_string(), Right), user, group]);
        fields.extend([(size, Right), (time, Right)]);
        fields
    }

    fn print_name(&self, entry: &Entry, console: &mut Console) {
        match &entry.node {
            Some(node) => console.colored_name(&entry.name, node),
            None => console.name(&entry.name),
        };
        match entry.node.as_ref().and_then(Node::link_target).filter(|_| self.long) {
            Some(target) => console.text(" -> ").name(target),
            None => console.text(self.mark(entry)),
        };
    }

    fn mark(&self, entry: &Entry) -> &'static str {
        match entry.kind {
            _ if !self.classify => "",
            FileType::Dir => "/",
            FileType::Symlink => "@",
            FileType::Fifo => "|",
            FileType::Socket => "=",
            FileType::Whiteout => "%",
            FileType::File if entry.node.as_ref().is_some_and(|node| node.mode.bits() & 0o111 != 0) => "*",
            _ => "",
        }
    }
}

#[derive(Clone, Copy)]
enum Align {
    Left,
    Right,
}

fn terminal_width() -> usize {
    let width = terminal_size::terminal_size_of(std::io::stdout()).map(|(width, _)| width.0);
    width.unwrap_or(80).into()
}

/// The lowest grid, filled downwards, that fits: its height, and its columns' widths with their gaps.
fn grid(cells: &[usize], room: usize) -> (usize, Vec<usize>) {
    let layouts = (2..=cells.len().min(room / 3)).rev().map(|count| cells.len().div_ceil(count)).map(|height| {
        (height, Vec::from_iter(cells.chunks(height).map(|column| column.iter().max().unwrap_or(&0) + 2)))
    });
    let mut fitting = layouts.filter(|(_, columns)| columns.iter().sum::<usize>() <= room + 1);
    fitting.next().unwrap_or((cells.len(), Vec::new()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grid_has_as_many_columns_as_fit() {
        assert_eq!(grid(&[3, 3, 8, 3, 3], 80), (1, vec![5, 5, 10, 5, 5]));
        assert_eq!(grid(&[3, 3, 8, 3, 3], 20), (2, vec![5, 10, 5]));
        assert_eq!(grid(&[30, 3], 20), (2, vec![]));
        assert_eq!(grid(&[], 20), (0, vec![]));
    }
}
