//! What a lookup prints.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

use farwalk_client::{Error, Escaped, Found, Result, Step};

use crate::{
    accounts::Accounts,
    console::Console,
    failure::{Failure, Outcome},
    json::Object,
    modes,
};

pub(super) struct Report<'a> {
    console: &'a mut Console,
    accounts: Accounts,
}

impl<'a> Report<'a> {
    pub(super) fn new(console: &'a mut Console) -> Self {
        Self { console, accounts: Accounts::default() }
    }

    pub(super) fn flush(&mut self) -> Outcome {
        self.console.flush()
    }

    /// A lost connection is no answer about a path, and ends the command.
    #[inline]
    fn count(&mut self, result: &Result<Found>) -> Outcome {
        match result {
            Err(error) if Failure::ends_connection(error) => return Err(error.clone().into()),
            Err(_) => self.console.note_failure(),
            Ok(_) => {}
        }
        Ok(())
    }

    #[inline]
    pub(super) fn result(&mut self, path: &[u8], result: &Result<Found>) -> Outcome {
        self.count(result)?;
        match result {
            _ if self.console.json => self.console.record(|record| describe(record, path, result)),
            Ok(found) => self.sentence(path, found),
            Err(error) => {
                let path = if path.is_empty() { "'': " } else { "" };
                self.console.warn(&Failure::new(format_args!("{path}{error}{}", whiteout_note(error.is_whiteout()))))
            }
        }
    }

    fn sentence(&mut self, path: &[u8], found: &Found) -> Outcome {
        let console = self.console.name(OsStr::from_bytes(path)).text(": ");
        if let Some(node) = found.node() {
            console.text(node.kind.name());
            node.link_target().inspect(|target| _ = console.text(" to ").name(target));
            console.text(format_args!(", inode {}, size {}, mode {:04o}", node.ino, node.size, node.mode.bits()));
            console.text(format_args!(", owner {}:{}", node.uid, node.gid));
        } else {
            console.text("absent, and may be made").text(whiteout_note(found.is_whiteout()));
        }
        if let Some(parent) = found.parent() {
            console.text("; '").name(found.name()).text(format_args!("' in inode {}", parent.ino));
        }
        console.end_line()
    }

    pub(super) fn trace(&mut self, path: &[u8], steps: &[Step], result: &Result<Found>) -> Outcome {
        self.count(result)?;
        if !self.console.json {
            return self.draw(path, steps, result);
        }
        self.console.record(|record| {
            describe(record, path, result);
            record.objects("steps", steps, |record, step| {
                record.number("depth", step.depth).bytes("name", step.name.as_bytes());
                record.flag("found", step.node.is_some());
                step.node.as_ref().inspect(|node| _ = record.details(node));
            });
        })
    }

    /// Draws a walk as `namei -l` does: a line for each step, and a link's target further in.
    fn draw(&mut self, path: &[u8], steps: &[Step], result: &Result<Found>) -> Outcome {
        let Self { console, accounts } = self;
        let mut owners =
            |step: &Step| step.node.as_ref().map(|node| (accounts.user(node.uid), accounts.group(node.gid)));
        let owners: Vec<_> = steps.iter().map(|step| owners(step).unwrap_or_default()).collect();
        let user_width = owners.iter().map(|(user, _)| user.len()).max().unwrap_or(0);
        let group_width = owners.iter().map(|(_, group)| group.len()).max().unwrap_or(0);
        let margin = |console: &mut Console, mode: &str, user: &str, group: &str, depth: usize| {
            console.text(format_args!("{mode:10} {user:user_width$} {group:group_width$} {}", "  ".repeat(depth)));
        };

        console.text("f: ").name(OsStr::from_bytes(path)).end_line()?;
        for (index, (step, (user, group))) in steps.iter().zip(&owners).enumerate() {
            match &step.node {
                Some(node) => {
                    margin(console, &modes::letters(node), user, group, step.depth);
                    console.colored_name(&step.name, node);
                    node.link_target().inspect(|target| _ = console.text(" -> ").name(target));
                    console.end_line()?;
                }
                // The try under the emulation root ended here.
                None if index + 1 < steps.len() => {
                    margin(console, "", "", "", step.depth);
                    console.name(&step.name).text(" - absent; trying the ordinary root").end_line()?;
                }
                None => {}
            }
        }
        let (name, verdict) = match result {
            Ok(found) if found.node().is_some() => return Ok(()),
            Ok(found) => (Some(found.name()), format!("absent, and may be made{}", whiteout_note(found.is_whiteout()))),
            Err(error) => (error.component(), reason(error)),
        };
        let blamed = steps.iter().rfind(|step| Some(&*step.name) == name).or(steps.last());
        margin(console, "", "", "", blamed.map_or(0, |step| step.depth));
        name.inspect(|name| _ = console.name(name).text(" - "));
        console.text(verdict).end_line()
    }
}

fn whiteout_note(is_whiteout: bool) -> &'static str {
    if is_whiteout { " (a whiteout is there)" } else { "" }
}

fn reason(error: &Error) -> String {
    let detail = error.detail().map(|detail| format!(" ({})", Escaped::prose(detail))).unwrap_or_default();
    format!("{}{detail}{}", error.errno(), whiteout_note(error.is_whiteout()))
}

#[inline]
fn describe(record: &mut Object<'_>, path: &[u8], result: &Result<Found>) {
    let is_whiteout = match result {
        Ok(found) => {
            record.bytes("path", path).flag("found", found.node().is_some());
            if let Some(node) = found.node() {
                record.summary(node);
            }
            if let Some(parent) = found.parent() {
                record.bytes("name", found.name().as_bytes()).object("parent", |record| _ = record.summary(parent));
            }
            found.is_whiteout()
        }
        Err(error) => {
            record.failure(path, error.errno().name(), error.component().map(OsStr::as_bytes));
            error.is_whiteout()
        }
    };
    if is_whiteout {
        record.flag("whiteout", true);
    }
}
