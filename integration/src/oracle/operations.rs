//! The model test of file operations.

use std::ops::Range;

use farwalk_client::{Access, Builder, FileType, SetTime, Timestamp, XattrMode};

use super::{
    Form, Trial,
    dice::{Dice, NAMES},
    pair::{Actor, Pair, child},
    step::{Answer, At, CLOCK_SECONDS, Creation, Data, Flavour, Opening, SLOTS, Step},
};

const STEPS: usize = 400;
/// The trees are compared after this many steps.
const ROUND: usize = 16;

/// Does random operations to the export, through clients with and without a cache, and to a local
/// directory, and checks that the results and the trees are the same.
pub async fn compare_operations(builder: &Builder, trial: impl Into<Trial>, seed: u64) {
    let Trial(backing, form) = trial.into();
    let mut pair = Pair::new(builder, backing, form, seed).await;
    let (uids, gids) = pair.users.iter().map(|user| (user.uid(), user.gid())).unzip();
    let mut script = Script { dice: Dice::new(seed), form, uids, gids, paths: Vec::new(), dirs: Vec::new() };
    let (mut openers, mut done) = ([None; SLOTS], 0);
    pair.take(Actor::ADMIN, Step::Chmod(At::Follow("/".into()), 0o777)).await;
    for index in 0..STEPS {
        if index % ROUND == 0 {
            // The last client is left out, so that its cache holds only what its own steps brought.
            let tree = pair.compare_trees(script.dice.below(2)).await;
            script.dirs =
                tree.iter().filter(|(_, stat)| stat.kind == FileType::Dir).map(|(path, _)| path.clone()).collect();
            script.paths = tree.into_iter().skip(1).map(|(path, _)| path).collect();
        }
        let anyone = Actor { client: script.dice.below(pair.clients.len()), user: script.dice.below(pair.users.len()) };
        let slot = script.dice.below(SLOTS);
        let (actor, step) = match (script.dice.below(100), openers[slot]) {
            (0..30, Some(opener)) => (opener, script.on_open_file(slot)),
            (0..20, None) => (anyone, script.open(slot)),
            (20..70, _) => (anyone, script.on_name()),
            _ => (anyone, script.on_path()),
        };
        if pair.take(actor, step.clone()).await == Some(Ok(Answer::Done)) {
            done += 1;
            match step {
                Step::Open(..) => openers[slot] = Some(actor),
                Step::Close(_) => openers[slot] = None,
                // No walk could go on, and only the admin could mend that.
                Step::Chmod(..) | Step::Chown(..) => keep_the_root_open(&mut pair).await,
                _ => {}
            }
        }
    }
    assert!(done > STEPS / 20, "seed {seed} did only {done} things");
    for (slot, opener) in openers.into_iter().enumerate().filter_map(|(slot, opener)| Some((slot, opener?))) {
        pair.take(opener, Step::Stat(At::Open(slot))).await;
        pair.take(opener, Step::ReadAt(slot, 0..1 << 20)).await;
        pair.take(opener, Step::Close(slot)).await;
    }
    pair.finish().await;
}

async fn keep_the_root_open(pair: &mut Pair) {
    let root = || At::Follow("/".into());
    if let Some(Ok(Answer::Stat(stat))) = pair.take(Actor::ADMIN, Step::Stat(root())).await
        && stat.mode & 0o711 != 0o711
    {
        pair.take(Actor::ADMIN, Step::Chmod(root(), 0o777)).await;
    }
}

/// Makes up steps, mostly about the files that were there at the last comparison.
struct Script {
    dice: Dice,
    form: Form,
    uids: Vec<u32>,
    gids: Vec<u32>,
    paths: Vec<String>,
    dirs: Vec<String>,
}

impl Script {
    fn new_path(&mut self) -> String {
        let path = match self.dice.below(100) {
            0 => "/".to_owned(),
            1..12 => self.dice.components(3),
            12..20 if !self.paths.is_empty() => child(&self.dice.pick(&self.paths), &self.dice.components(2)),
            _ => child(&self.dice.pick(&self.dirs), self.dice.pick(&NAMES)),
        };
        path + if self.dice.percent(5) { "/" } else { "" }
    }

    fn path(&mut self) -> String {
        if self.paths.is_empty() || self.dice.percent(25) { self.new_path() } else { self.dice.pick(&self.paths) }
    }

    fn either_path(&mut self) -> String {
        if self.dice.percent(50) { self.path() } else { self.new_path() }
    }

    /// Small numbers, and some on either side of where a volume stops storing data inline.
    fn size(&mut self) -> u64 {
        let most = self.dice.pick(&[20, 20, 5000, 140_000]);
        self.dice.below(most) as u64
    }

    fn range(&mut self) -> Range<u64> {
        let start = self.size();
        start..start + 1 + self.size()
    }

    fn data(&mut self, length: u64) -> Data {
        let pattern: Vec<_> = (0..13).map(|_| 1 + self.dice.below(255) as u8).collect();
        Data(bytes::Bytes::from(pattern.repeat(length as usize / pattern.len() + 1)).slice(..length as usize))
    }

    fn contents(&mut self) -> Data {
        let length = 1 + self.size();
        self.data(length)
    }

    fn time(&mut self) -> SetTime {
        let seconds = self.dice.below(2 * CLOCK_SECONDS as usize) as i64 - CLOCK_SECONDS;
        Timestamp::new(seconds, self.dice.below(1_000_000_000) as u32).into()
    }

    fn on_name(&mut self) -> Step {
        match self.dice.below(100) {
            0..18 => Step::Make(self.new_path(), FileType::Dir, self.dice.mode()),
            18..28 => Step::Make(self.new_path(), FileType::File, self.dice.mode()),
            28..30 => Step::Make(self.new_path(), FileType::Fifo, self.dice.mode()),
            30..38 => {
                let target = if self.dice.percent(50) { self.path() } else { self.dice.components(2) };
                // A slash at the end would reach the last component unseen by `modes`.
                let target = if target.ends_with('/') { target + "." } else { target };
                Step::Symlink { target, path: self.new_path() }
            }
            38..48 => Step::Link(At::NoFollow(self.path()), self.new_path()),
            48..60 => Step::Unlink(self.path()),
            60..68 => Step::Rmdir(self.path()),
            68..86 => Step::Rename(self.path(), self.either_path(), Flavour::Replace),
            86..92 => Step::Rename(self.path(), self.either_path(), Flavour::NoReplace),
            _ => Step::Rename(self.path(), self.path(), Flavour::Exchange),
        }
    }

    fn on_path(&mut self) -> Step {
        let path = self.path();
        match self.dice.below(100) {
            0..5 => Step::List(path),
            5..8 => Step::ReadLink(path),
            8..13 => Step::Access(path, Access::from_bits_truncate(self.dice.below(8) as u8)),
            13..20 => Step::Read(path),
            20..28 => Step::Write(self.either_path(), self.contents()),
            28..34 => Step::Append(self.either_path(), self.contents()),
            34..80 => self.on_attributes(At::Follow(path)),
            _ => self.on_attributes(At::NoFollow(path)),
        }
    }

    fn on_attributes(&mut self, at: At) -> Step {
        let names: &[_] =
            if self.form == Form::Root { &["user.a", "user.b", "trusted.a"] } else { &["user.a", "user.b"] };
        let (name, may_be_a_link) = (self.dice.pick(names).to_owned(), matches!(at, At::NoFollow(_)));
        match self.dice.below(100) {
            0..20 if !may_be_a_link => Step::Chmod(at, self.dice.mode()),
            20..30 if !may_be_a_link => Step::Truncate(at, self.size()),
            30..42 => {
                let (uid, gid) = (Some(self.dice.pick(&self.uids)), Some(self.dice.pick(&self.gids)));
                let (uid, gid) = self.dice.pick(&[(uid, gid), (uid, None), (None, gid)]);
                Step::Chown(at, uid, gid)
            }
            42..66 => {
                let (then, now) = (Some(self.time()), Some(SetTime::Now));
                let (atime, mtime) =
                    self.dice.pick(&[(then, then), (then, then), (None, then), (then, None), (now, now), (None, now)]);
                Step::SetTimes(at, atime, mtime)
            }
            66..80 => {
                let (length, modes) = (self.dice.below(40), [XattrMode::Any, XattrMode::Create, XattrMode::Replace]);
                Step::SetXattr(at, name, self.data(length as u64), self.dice.pick(&modes))
            }
            80..85 => Step::GetXattr(at, name),
            85..88 => Step::ListXattrs(at),
            88..94 => Step::RemoveXattr(at, name),
            _ => Step::Stat(at),
        }
    }

    fn open(&mut self, slot: usize) -> Step {
        use Creation::*;
        let creation = self.dice.pick(&[Never, Never, Never, IfAbsent, IfAbsent, Exclusive, Unnamed]);
        let write = creation == Unnamed || self.dice.percent(80);
        let how = Opening {
            read: !write || self.dice.percent(80),
            write,
            append: write && self.dice.percent(20),
            truncate: write && creation != Unnamed && self.dice.percent(20),
            no_follow: self.dice.percent(15),
            creation,
            mode: self.dice.mode(),
        };
        let path = match creation {
            Unnamed if self.dice.percent(80) => self.dice.pick(&self.dirs),
            Never => self.path(),
            _ => self.either_path(),
        };
        Step::Open(slot, path, how)
    }

    fn on_open_file(&mut self, slot: usize) -> Step {
        match self.dice.below(100) {
            0..24 => Step::WriteAt(slot, self.size(), self.contents()),
            24..40 => Step::ReadAt(slot, self.range()),
            40..44 => Step::Allocate(slot, self.range()),
            44..54 => Step::Punch(slot, self.range()),
            54..59 => Step::Link(At::Open(slot), self.new_path()),
            59..68 => Step::Stat(At::Open(slot)),
            68..90 => self.on_attributes(At::Open(slot)),
            _ => Step::Close(slot),
        }
    }
}
